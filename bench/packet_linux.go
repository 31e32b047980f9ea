package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
)

// A linuxCase is a packetCase that is loaded in Linux.
type linuxCase struct {
	packetCase
	collection *ebpf.Collection
	reader     *ringbuf.Reader
	err        error // from filling the maps
}

// loadInLinux loads the case so that each run first undoes a rewrite, which may be the zero one.
func (p packetCase) loadInLinux(s *session, r rewrite) (*linuxCase, error) {
	spec, err := p.linuxSpec()
	if err != nil {
		return nil, err
	}
	r.undoIn(spec.Programs[p.program], len(p.packet))
	c := &linuxCase{packetCase: p}
	if c.collection, err = s.loadInLinux(p.name, spec); err != nil {
		return nil, err
	}
	if p.ring != "" {
		if c.reader, err = ringbuf.NewReader(c.collection.Maps[p.ring]); err != nil {
			return nil, err
		}
		s.later(c.reader.Close)
	}
	for _, t := range p.tailCalls {
		c.put(t.table, encode(t.slot), c.collection.Programs[t.program])
	}
	if p.fill != nil {
		p.fill(c)
	}
	return c, c.err
}

func (c *linuxCase) put(table string, key []byte, value any) {
	if err := c.collection.Maps[table].Put(key, value); err != nil {
		c.err = errors.Join(c.err, fmt.Errorf("%s: %w", table, err))
	}
}

// run test-runs the program so many times on one buffer.
func (c *linuxCase) run(repeat uint32) (outcome, error) {
	const growth = 256
	options := &ebpf.RunOptions{Data: c.packet, DataOut: make([]byte, len(c.packet)+growth), Repeat: repeat}
	program := c.collection.Programs[c.program]
	verdict, err := program.Run(options)
	if err == nil && program.Type() == ebpf.SocketFilter {
		// Linux gives back zeros for the link header, which the filter was not shown.
		copy(options.DataOut, c.packet[:ethernetSize])
	}
	return outcome{verdict, options.DataOut}, err
}

func (c *linuxCase) loop() loop {
	l := testRunLoop(c.collection.Programs[c.program], c.packet, c.verdict)
	if c.ring == "" {
		return l
	}
	return inParts(l, ringRecords/testRunStretch, c.drain)
}

func (c *linuxCase) drain() error {
	// Records that were submitted without a wake-up are read only once the deadline has passed.
	c.reader.SetDeadline(time.Now())
	var record ringbuf.Record
	for c.reader.AvailableBytes() > 0 {
		if err := c.reader.ReadInto(&record); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
	return nil
}

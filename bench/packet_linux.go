package main

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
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

func (p packetCase) loadInLinux(s *session) (*linuxCase, error) {
	elf, err := p.object()
	if err != nil {
		return nil, err
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(elf))
	if err != nil {
		return nil, err
	}
	needed := map[string]bool{p.program: true}
	for _, m := range spec.Maps {
		m.Pinning = ebpf.PinNone
		for _, entry := range m.Contents {
			if name, ok := entry.Value.(string); ok && m.Type == ebpf.ProgramArray {
				needed[name] = true
			}
		}
	}
	maps.DeleteFunc(spec.Programs, func(name string, _ *ebpf.ProgramSpec) bool { return !needed[name] })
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

// run test-runs the program once.
func (c *linuxCase) run() (outcome, error) {
	const growth = 256
	options := &ebpf.RunOptions{Data: c.packet, DataOut: make([]byte, len(c.packet)+growth)}
	verdict, err := c.collection.Programs[c.program].Run(options)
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

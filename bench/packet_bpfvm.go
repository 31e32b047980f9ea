package main

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// batchSize is NAPI's budget: the most packets that a driver hands over at once.
const batchSize = 64

// A bpfvmCase is a packetCase that is loaded in bpfvm.
type bpfvmCase struct {
	packetCase
	collection *linux.Collection
	rewrite    rewrite // what each timed run must first undo
	err        error   // from filling the maps
}

func (p packetCase) load(s *session, engine bpfvm.Engine) (*bpfvmCase, error) {
	elf, err := p.object()
	if err != nil {
		return nil, err
	}
	spec, err := bpfvm.Parse(elf)
	if err != nil {
		return nil, err
	}
	collection, err := linux.Load(spec, &linux.Options{
		Engine: engine, Programs: p.programs(), Type: p.programType, Globals: p.globals, CPUs: cpus(), PerfMap: s.hold > 0,
	})
	if err != nil {
		return nil, err
	}
	s.later(collection.Close)
	c := &bpfvmCase{packetCase: p, collection: collection}
	for _, t := range p.tailCalls {
		c.put(t.table, encode(t.slot), collection.Programs[t.program])
	}
	if p.fill != nil {
		p.fill(c)
	}
	return c, c.err
}

func (c *bpfvmCase) put(table string, key []byte, value any) {
	m, err := c.collection.Map(table)
	if err == nil {
		err = m.Put(key, value)
	}
	c.err = errors.Join(c.err, err)
}

func (c *bpfvmCase) newRunner(cpu int) (*linux.Runner, error) {
	program, err := c.collection.Program(c.program)
	if err != nil {
		return nil, err
	}
	return program.NewRunner(&linux.RunOptions{CPU: cpu, Headroom: c.headroom, SkipLinkHeader: program.Type() == ebpf.SocketFilter})
}

// newInput returns a copy of the packet after its headroom, on cache lines of its own.
func (c *bpfvmCase) newInput() []byte {
	const line = 128
	size := c.headroom + len(c.packet)
	input := make([]byte, (size+line-1)/line*line)[:size:size]
	copy(input[c.headroom:], c.packet)
	return input
}

func (c *bpfvmCase) newBatch() [][]byte {
	inputs := make([][]byte, batchSize)
	for i := range inputs {
		inputs[i] = c.newInput()
	}
	return inputs
}

// singleLoop makes one call for each packet.
func (c *bpfvmCase) singleLoop(cpu int) (loop, error) {
	runner, err := c.newRunner(cpu)
	input, want := c.newInput(), uint64(c.verdict)
	at, original := c.headroom+c.rewrite.offset, c.rewrite.original
	return c.draining(1, func(n int) (time.Duration, error) {
		start := time.Now()
		for range n {
			if len(original) > 0 {
				copy(input[at:], original)
			}
			if result, err := runner.Run(input); err != nil {
				return 0, err
			} else if result.Value != want {
				return 0, wrong(result.Value, want, nil)
			}
		}
		return time.Since(start), nil
	}), err
}

// batchLoop makes one call for each batchSize packets, which is its operation.
func (c *bpfvmCase) batchLoop() (loop, error) {
	runner, err := c.newRunner(0)
	inputs, want := c.newBatch(), uint64(c.verdict)
	at, original := c.headroom+c.rewrite.offset, c.rewrite.original
	return c.draining(batchSize, func(n int) (time.Duration, error) {
		start := time.Now()
		for range n {
			if len(original) > 0 {
				for _, input := range inputs {
					copy(input[at:], original)
				}
			}
			results, err := runner.RunBatch(inputs)
			if err != nil {
				return 0, err
			}
			for i := range results {
				if results[i].Value != want {
					return 0, wrong(results[i].Value, want, nil)
				}
			}
		}
		return time.Since(start), nil
	}), err
}

// allocations counts those of one run, and not those of reading the ring, which has room for these few.
func (c *bpfvmCase) allocations() (float64, error) {
	undrained := *c
	undrained.ring = ""
	l, err := undrained.singleLoop(0)
	if err != nil {
		return 0, err
	}
	return allocationsOf(l), nil
}

// draining keeps the case's ring from filling under a loop that adds so many records in each operation.
func (c *bpfvmCase) draining(records int, l loop) loop {
	if c.ring == "" {
		return l
	}
	ring := c.collection.Maps[c.ring]
	return inParts(l, ringRecords/records, func() error {
		for range ring.Events() {
			continue
		}
		return nil
	})
}

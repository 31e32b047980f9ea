package packettest

import (
	"bytes"
	"context"

	"github.com/bpfvm/bpfvm/linux"
)

// A Way is how packets are given to a program. Results must not depend on it.
type Way string

// The ways.
const (
	OneRunner    Way = "on one Runner"
	FreshRuns    Way = "with Program.Run"
	Cancellable  Way = "with Runner.RunContext"
	WithHeadroom Way = "with headroom"
	InBatches    Way = "with Runner.RunBatch"
)

// ways starts with the one that the others are compared with.
var ways = []Way{OneRunner, FreshRuns, Cancellable, WithHeadroom, InBatches}

// runPackets runs a round's packets, and reports each in order before its result is reused.
func (h *host) runPackets(way Way, round Round, report func(buffer, *linux.Result, error)) error {
	program := h.programs[h.Programs[0].Name]
	options := &linux.RunOptions{Context: h.Context, Meta: h.Meta, SkipLinkHeader: h.SkipLinkHeader, CPU: round.CPU}
	if way == WithHeadroom {
		options.Headroom = []int{1, 20, 256}[h.Seed/8%3]
	}
	runner, err := h.runner(program, options)
	if err != nil {
		return err
	}
	if way == InBatches {
		runBatches(runner, round.Packets, report)
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	for _, packet := range round.Packets {
		var result *linux.Result
		b := newBuffer(append(bytes.Repeat([]byte{0x5a}, options.Headroom), packet...))
		switch way {
		case OneRunner, WithHeadroom:
			result, err = runner.Run(b.input())
		case FreshRuns:
			result, err = program.Run(b.input(), options)
		case Cancellable:
			result, err = runner.RunContext(ctx, b.input())
		}
		report(b, result, err)
	}
	return nil
}

// runBatches starts a new batch after each fault.
func runBatches(runner *linux.Runner, packets [][]byte, report func(buffer, *linux.Result, error)) {
	buffers, inputs := make([]buffer, len(packets)), make([][]byte, len(packets))
	for i, packet := range packets {
		buffers[i] = newBuffer(packet)
		inputs[i] = buffers[i].input()
	}
	for done := 0; done < len(packets); done++ {
		results, err := runner.RunBatch(inputs[done:])
		for i := range results {
			report(buffers[done+i], &results[i], nil)
		}
		if done += len(results); err != nil {
			report(buffers[done], nil, err)
		}
	}
}

// runner returns the one Runner of a CPU, which lasts from round to round.
func (h *host) runner(program *linux.Program, options *linux.RunOptions) (*linux.Runner, error) {
	if h.runners[options.CPU] == nil {
		runner, err := program.NewRunner(options)
		if err != nil {
			return nil, err
		}
		if h.runners[options.CPU] = runner; h.trace != nil {
			runner.SetTrace(h.trace)
		}
	}
	return h.runners[options.CPU], nil
}

// A buffer is an input between two guards, which are not the run's to touch.
type buffer []byte

var guard = bytes.Repeat([]byte{0xa5}, 64)

func newBuffer(input []byte) buffer { return bytes.Join([][]byte{guard, input, guard}, nil) }

// input has the second guard as spare capacity, as a slice of a larger buffer does.
func (b buffer) input() []byte { return b[len(guard) : len(b)-len(guard)] }

func (b buffer) intact() bool { return bytes.HasPrefix(b, guard) && bytes.HasSuffix(b, guard) }

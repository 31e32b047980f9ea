package typedtest

import (
	"bytes"
	"context"

	"github.com/bpfvm/bpfvm/linux"
)

// A Way is how packets are given to a program. Results must not depend on it.
type Way string

// The ways.
const (
	OneRunner   Way = "on one Runner"
	FreshRuns   Way = "with Program.Run"
	Cancellable Way = "with Runner.RunContext"
)

// ways starts with the one that the others are compared with.
var ways = []Way{OneRunner, FreshRuns, Cancellable}

// runPackets runs a round's packets, and reports each in order before its result is reused.
func (h *host) runPackets(way Way, round Round, report func(buffer, *linux.Result, error)) error {
	program := h.programs[h.Programs[0].Name]
	options := &linux.RunOptions{Context: h.Context, Meta: h.Meta, SkipLinkHeader: h.SkipLinkHeader, CPU: round.CPU}
	runner, err := h.runner(program, options)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	for _, packet := range round.Packets {
		var result *linux.Result
		b := newBuffer(packet)
		switch way {
		case OneRunner:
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

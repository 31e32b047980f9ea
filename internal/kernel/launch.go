package kernel

import (
	"context"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/compiler"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// This file takes a run from its input to its Result.

// A Result is what a run leaves behind. The public type, which is laid out alike, explains it.
type Result struct {
	Value      uint64
	Data, Meta []byte
	Context    []byte
	Redirects  []Redirect
	Tunnel     *Tunnel
}

// A phase is where a Run stands.
type phase uint8

const (
	idle phase = iota
	running
	// poised is idle and direct, with nothing left of the last run. It lasts through a run that stays in native code.
	poised
)

var errRunning = errors.New("the Runner is in a run: use one for each goroutine, and Program.Run from a helper")

// RunContext is Run, but stops with a fault once ctx is done.
func (r *Run) RunContext(ctx context.Context, input []byte) (*Result, error) {
	if r.phase == running || ctx.Err() != nil {
		return r.runGenerally(input, func(input []byte) (uint64, error) { return r.runner.RunContext(ctx, input) })
	}
	r.machine.Watch(ctx)
	defer r.machine.Unwatch()
	return r.Run(input)
}

// Run runs the program on a packet or a context. The result is good until the next run.
//
// It does for the usual packet what runGenerally does for any input, less every
// step that can wait until the code has returned to Go, which it seldom does.
func (r *Run) Run(input []byte) (*Result, error) {
	entry := r.door.Load()
	if entry == nil || r.phase != poised || uint64(len(input)-r.setup.Headroom) > sandbox.MaxRegionSize {
		return r.poiseAndRun(input)
	}
	if r.family != XDP || entry.ReadsTable {
		return r.runAttached(entry, input)
	}
	packet := input[r.setup.Headroom:]
	r.describeXDP(len(packet))
	if entry.Start(r.machine.Show(packet)); r.machine.Site != sandbox.Finished {
		r.tailCalls, r.packet.frame, r.packet.end = 0, input, len(input)
		r.machine.Reattach(r.packet.input())
		return r.serve(entry)
	}
	r.result.Value, r.result.Data = uint64(uint32(r.machine.Registers[0])), input[r.setup.Headroom:]
	return &r.result, nil
}

func (r *Run) runAttached(entry *compiler.Entry, input []byte) (*Result, error) {
	packet := input[r.setup.Headroom:]
	r.tailCalls, r.packet.frame, r.packet.end, r.result.Data = 0, input, len(input), packet
	if r.family == XDP {
		r.describeXDP(len(packet))
	} else {
		packet = r.beginSKB(packet)
	}
	r.machine.Reattach(packet)
	if entry.Start(r.machine.Show(packet)); r.machine.Site != sandbox.Finished {
		return r.serve(entry)
	}
	if r.eventful || r.lock != nil || len(r.reservations) > 0 {
		return r.end(r.machine.Registers[0], nil)
	}
	r.result.Value = uint64(uint32(r.machine.Registers[0]))
	return &r.result, nil
}

func (r *Run) serve(entry *compiler.Entry) (*Result, error) {
	r.phase, r.machine.Running = running, true
	return r.end(r.finish(entry, r.machine))
}

func (r *Run) poiseAndRun(input []byte) (*Result, error) {
	entry := r.door.Load()
	if entry == nil || r.phase == running || !r.direct || uint64(len(input)-r.setup.Headroom) > sandbox.MaxRegionSize {
		return r.runGenerally(input, r.runner.Run)
	}
	r.reset()
	r.phase = poised
	return r.runAttached(entry, input)
}

func (r *Run) runGenerally(input []byte, run func([]byte) (uint64, error)) (*Result, error) {
	switch {
	case r.phase == running:
		return nil, errRunning
	case len(input) < r.setup.Headroom:
		return nil, fmt.Errorf("the input has %d bytes, which is less than its headroom of %d", len(input), r.setup.Headroom)
	}
	r.reset()
	r.machine.Detach()
	r.phase, r.tailCalls, r.packet.frame, r.packet.end = running, 0, input, len(input)
	switch r.family {
	case XDP:
		input = r.beginXDP()
	case SKB:
		input = r.beginSKB(r.packet.data())
	case ContextOnly:
		if len(input) == 0 {
			input = r.setup.Context
		}
		r.loadContext(input)
		r.packet, input = packet{}, r.memory.fresh()
	}
	return r.end(run(input))
}

// end makes the result. However the run ended, it gives back whatever the program still holds.
func (r *Run) end(r0 uint64, err error) (*Result, error) {
	r.phase = idle
	r.unlock()
	for _, pending := range r.reservations {
		pending.stream.Discard(pending.position)
	}
	if r.reservations = r.reservations[:0]; err != nil {
		return nil, err
	}
	if r.kind != ebpf.UnspecifiedProgram {
		r0 = uint64(uint32(r0))
	}
	if r.destination.by != 0 && r0 == r.redirectVerdict() {
		r.confirmDestination()
	}
	r.result.Value = r0
	r.result.Data, r.result.Meta = r.packet.whole()
	return &r.result, nil
}

// reset clears what the last run may have left, apart from what every run sets.
func (r *Run) reset() {
	p, room := &r.packet, r.setup.Headroom
	p.low, p.lead, p.start, r.moves = room, room, room, xdpMoves{}
	r.eventful, r.destination.by, r.clonedBytes = false, 0, 0
	r.result.Meta, r.result.Redirects, r.result.Tunnel = nil, r.result.Redirects[:0], r.setup.Tunnel
}

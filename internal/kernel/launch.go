package kernel

import (
	"context"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/compiler"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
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
	// poised is idle, with nothing left of the last run, and nothing in the setup
	// to keep compiled code from being entered on a packet directly.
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
		r.phase, r.tailCalls, r.packet.frame, r.packet.end = running, 0, input, len(input)
		r.machine.Attach(r.packet.input())
		return r.end(r.finish(entry, r.machine))
	}
	r.result.Value, r.result.Data = uint64(uint32(r.machine.Registers[0])), input[r.setup.Headroom:]
	return &r.result, nil
}

func (r *Run) runAttached(entry *compiler.Entry, input []byte) (*Result, error) {
	m, packet := r.machine, input[r.setup.Headroom:]
	r.phase, r.tailCalls, r.packet.frame, r.packet.end = running, 0, input, len(input)
	if r.family == XDP {
		r.describeXDP(len(packet))
	} else {
		packet = r.beginSKB(packet)
	}
	m.Attach(packet)
	if entry.Start(m.Show(packet)); m.Site != sandbox.Finished {
		return r.end(r.finish(entry, m))
	}
	if m.Detach(); r.eventful || r.lock != nil || len(r.reservations) > 0 {
		return r.end(m.Registers[0], nil)
	}
	r.phase, r.result.Value, r.result.Data = poised, uint64(uint32(m.Registers[0])), r.packet.frame[r.setup.Headroom:]
	return &r.result, nil
}

func (r *Run) poiseAndRun(input []byte) (*Result, error) {
	entry, s := r.door.Load(), &r.setup
	if entry == nil || r.phase != idle || uint64(len(input)-s.Headroom) > sandbox.MaxRegionSize || len(s.Meta) > 0 || r.machine.Observer != nil ||
		r.Order != isa.LittleEndian || r.family != SKB && (r.family != XDP || len(r.context) != xdpSize) {
		return r.runGenerally(input, r.runner.Run)
	}
	r.reset()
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

package kernel

import (
	"context"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// This file takes a run from its input to its Result.

// A Result is what a run leaves behind. The public type, which is laid out alike, explains it.
type Result struct {
	Value      uint64
	Data, Meta []byte
	Context    []byte
	Redirects  []Redirect
	Tunnel     *Tunnel
	Effects    []Effect
	Output     []byte
}

// A phase is where a Run stands.
type phase uint8

const (
	idle phase = iota
	running
	// clean is idle and direct, with nothing left of the last run. It lasts through a run that stays in native code.
	clean
)

var errRunning = errors.New("the Runner is in a run: use one for each goroutine, and Program.Run from a helper")

// RunContext is Run, but stops with a fault once ctx is done.
func (r *Run) RunContext(ctx context.Context, input []byte) (*Result, error) {
	if r.phase == running || ctx.Err() != nil {
		return r.runGenerally(ctx, input)
	}
	r.machine.Watch(ctx)
	defer r.machine.Unwatch()
	return r.Run(input, &r.Result)
}

// Run runs the program on a packet or a context. If the run stays clean, it sets the Value and
// the Data of verdict, and returns that. Otherwise it returns r's own Result, which verdict may be.
//
// It does for the usual packet what runGenerally does for any input, less every
// step that can wait until the code has returned to Go, which it seldom does.
func (r *Run) Run(input []byte, verdict *Result) (*Result, error) {
	entry, room := r.entry.Load(), r.setup.Headroom
	if entry == nil || r.phase != clean && (r.phase == running || !r.direct) || uint(room) > uint(len(input)) || uint64(len(input)) > sandbox.MaxRegionSize {
		return r.runGenerally(context.Background(), input)
	}
	if r.phase != clean {
		r.reset()
		r.phase = clean
	}
	packet := input[room:]
	if verdict.Data = packet; r.xdp == nil {
		r.packet.frame, r.packet.end = input, len(input)
		return r.runSKB(entry, verdict)
	}
	m := r.machine
	if r.describeXDP(len(packet)); entry.ReadsTable {
		r.packet.frame, r.packet.end = input, len(input)
		m.Reattach(packet)
	}
	if entry.Start(m.Show(packet)); m.Site != sandbox.Finished {
		return r.serve(entry, input)
	}
	if r.needsEnd() {
		return r.end(m.Registers[0], nil)
	}
	verdict.Value = uint64(uint32(m.Registers[0]))
	return verdict, nil
}

func (r *Run) runSKB(entry *compiler.Entry, verdict *Result) (*Result, error) {
	m, frame, packet := r.machine, r.packet.frame, r.beginSKB(verdict.Data)
	m.Reattach(packet)
	if entry.Start(m.Show(packet)); m.Site != sandbox.Finished {
		return r.serve(entry, frame)
	}
	if r.needsEnd() {
		return r.end(m.Registers[0], nil)
	}
	verdict.Value = uint64(uint32(m.Registers[0]))
	return verdict, nil
}

// needsEnd reports whether native code has left more than a verdict and the packet's bytes.
func (r *Run) needsEnd() bool { return r.dirty || r.lock != nil || len(r.reservations) > 0 }

// serve completes a run that has returned to Go.
func (r *Run) serve(entry *compiler.Entry, input []byte) (*Result, error) {
	if !entry.ReadsTable {
		r.packet.frame, r.packet.end = input, len(input)
		r.machine.Reattach(r.packet.input())
	}
	r.phase, r.machine.Running = running, true
	return r.end(r.finish(entry, r.machine))
}

func (r *Run) runGenerally(ctx context.Context, input []byte) (*Result, error) {
	switch {
	case r.phase == running:
		return nil, errRunning
	case len(input) < r.setup.Headroom:
		return nil, fmt.Errorf("the input has %d bytes, which is less than its headroom of %d", len(input), r.setup.Headroom)
	}
	r.reset()
	r.machine.Detach()
	r.phase, r.packet.frame, r.packet.end = running, input, len(input)
	switch r.family {
	case abi.XDP:
		input = r.beginXDP()
	case abi.SKB:
		input = r.beginSKB(r.packet.data())
	case abi.ContextOnly:
		input = r.beginContext(input)
	}
	if ctx.Done() == nil {
		return r.end(r.runner.Run(input)) // which keeps to any context that is being watched
	}
	return r.end(r.runner.RunContext(ctx, input))
}

// end makes the result. However the run ended, it gives back whatever the program still holds.
func (r *Run) end(r0 uint64, err error) (*Result, error) {
	r.phase = idle
	r.unlock()
	for _, pending := range r.reservations {
		pending.stream.Discard(pending.position)
	}
	if r.reservations = r.reservations[:0]; r.hasState {
		r0 = r.conclude(r0)
	}
	if err != nil {
		return nil, err
	}
	if r.program.Type != ebpf.UnspecifiedProgram {
		r0 = uint64(uint32(r0))
	}
	if r.destination.by != 0 && r0 == r.redirectVerdict() {
		r.confirmDestination()
	}
	r.confirmTunnel()
	r.Result.Value = r0
	r.Result.Data, r.Result.Meta = r.packet.whole()
	return &r.Result, nil
}

// conclude is the part of end for a run with transient state. It returns r0, which an exception replaces.
func (r *Run) conclude(r0 uint64) uint64 {
	state := &r.transient
	if state.owned != nil {
		state.dropOwned()
	}
	if state.thrown != nil {
		r0 = *state.thrown
	}
	r.confirmSocket(uint64(uint32(r0)))
	return r0
}

// reset clears what the last run may have left, apart from what every run sets.
func (r *Run) reset() {
	p, room := &r.packet, r.setup.Headroom
	p.low, p.lead, p.start, r.moves = room, room, room, xdpMoves{}
	if r.dirty, r.destination.by = false, 0; r.hasState {
		r.forget()
	}
	r.tunnelFlags, r.Result.Effects = 0, r.Result.Effects[:0]
	r.Result.Meta, r.Result.Redirects, r.Result.Tunnel = nil, r.Result.Redirects[:0], r.setup.Tunnel
}

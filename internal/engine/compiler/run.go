package compiler

import (
	"math/bits"
	"runtime"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/execmem"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// Code is a compiled module. Its memory is released once it is unreachable.
type Code struct {
	memory *execmem.Block
	base   uintptr
	image  *native.Image
	// Scratch is how many bytes it needs in each machine.
	Scratch int
	size    int
	entries []Entry
	served  func() // or nil
}

// generalSlack is for the spill slots that CompileGeneral may need beyond Compile's.
const generalSlack = 1024

func install(from *compilation, image *native.Image, layout *sandbox.Layout) (*Code, error) {
	memory, err := execmem.New(image.Code)
	if err != nil {
		return nil, err
	}
	plan := from.plan
	c := &Code{
		memory: memory, base: memory.Address(), image: image, size: len(image.Code), served: from.Served,
		Scratch: plan.Frames + layout.Depth*plan.FrameSize - plan.Control, entries: make([]Entry, len(image.Roots)),
	}
	for i, root := range image.Roots {
		target := from.targets[i]
		target.Body, target.FirstDynamicSlot = uint64(c.base)+uint64(root.Body), uint64(layout.FirstDynamicSlot())
		c.entries[i] = Entry{target, c, c.base + uintptr(root.Start), plan.ReadsTable, !plan.ReadsTable && target.Context == nil}
	}
	if slices.ContainsFunc(from.targets, func(t sandbox.Target) bool { return t.Context != nil }) {
		c.Scratch += generalSlack
	}
	if image.Code = nil; from.jumps {
		layout.Jumps = true
	}
	return c, nil
}

// Entry returns that of one of the program's Entries.
func (c *Code) Entry(index int) *Entry { return &c.entries[index] }

// Finish completes a run that has returned to Go, on whichever machines it jumps to.
func (c *Code) Finish(m *sandbox.Machine) (r0 uint64, err error) {
	for last := m; ; {
		last.Engine = c
		r0, err = c.finish(last, 0)
		last.Engine = nil // an idle machine must not keep the code alive
		if last.Site != sandbox.HandedOver {
			m.Rejoin(last, err != nil)
			return r0, err
		}
		next, entry := last.Follow()
		last, c = next, (*Entry)(entry).Code
	}
}

// Call implements sandbox.Engine.
func (c *Code) Call(m *sandbox.Machine, entry int) (uint64, error) {
	m.Registers[0] = 0
	clear(m.Registers[6:10])
	depth := m.Depth
	native.ControlOf(m).Target = uint64(c.base) + uint64(c.image.Callees[entry])
	enter(c.base+uintptr(c.image.Invoke), m.State)
	return c.finish(m, depth)
}

// finish serves the code until the function that was entered at depth returns.
func (c *Code) finish(m *sandbox.Machine, depth uint64) (uint64, error) {
	var s stop
	if c.serve(m, &s); s.err == nil {
		return m.Registers[0], nil
	}
	// The call stack is the inlined calls at each site, then the site that called its function.
	site := &c.image.Sites[s.site]
	for m.Depth = s.depth; ; m.Depth -= uint64(site.Frame.Depth + 1) {
		m.Unwind(int(site.Index))
		for frame := site.Frame; frame.Caller != nil; frame = frame.Caller {
			m.Unwind(frame.CallAt)
		}
		if m.Depth == depth {
			return 0, s.err
		}
		site = &c.image.Sites[native.ControlOf(m).Calls[m.Depth]]
	}
}

// A stop is where the code last returned to Go, and what went wrong there.
type stop struct {
	site  uint64
	depth uint64 // of the function that holds the site
	err   error
}

func (c *Code) serve(m *sandbox.Machine, s *stop) {
	defer m.Recover(&s.err)
	state, sites := m.State, c.image.Sites
	for at := state.Site; at > sandbox.HandedOver; at = state.Site {
		var err error
		state.Site = sandbox.Finished
		if m.Adopt(); c.served != nil {
			c.served()
		}
		site, depth := &sites[at], state.Depth
		resume := uintptr(site.Resume)
		for frames := site.Unmapped; frames != 0; frames &= frames - 1 {
			m.MapFrame(int(depth) + bits.TrailingZeros8(frames))
		}
		switch s.site, s.depth = at, depth; site.Op {
		case ir.CallOut:
			state.Depth = depth + uint64(site.Frame.Depth)
			if service, index := ir.SplitService(site.Aux); service <= ir.ServeConfined {
				state.Registers[0], err = m.CallHelper(m.Layout.Helpers[index])
			} else {
				state.Registers[0], err = callOut(m, site)
			}
			state.Depth = depth
		case ir.Trap:
			err = trap(m, site)
		default:
			control := native.ControlOf(m)
			err = c.suspended(m, s, control)
			control.Target, resume = uint64(c.base+resume), uintptr(c.image.Restore)
		}
		if err != nil {
			s.err = err
			return
		}
		for frames := site.Unmapped; frames != 0; frames &= frames - 1 {
			m.LeaveFrame(int(depth) + bits.TrailingZeros8(frames))
		}
		enter(c.base+resume, state)
	}
	m.Adopt()
	runtime.KeepAlive(c)
}

func callOut(m *sandbox.Machine, site *native.Site) (uint64, error) {
	if err := m.Settle(); err != nil {
		return 0, err
	}
	r := &m.Registers
	service, argument := ir.SplitService(site.Aux)
	if service == ir.ServeAddress {
		return m.CallAddress(r[0])
	}
	form := m.Layout.Object.Code[site.Index].Form()
	switch size := uint64(form.Width.Bytes()); {
	case service == ir.ServeAtomic:
		return m.Atomic(form.Op, form.Width, r[1], r[2], r[3])
	case form.Op == isa.LoadPacket:
		return m.LoadPacket(uint32(r[1]), size, sandbox.Probe(argument))
	default:
		return m.Load(r[1], size, sandbox.Probe(argument))
	}
}

func trap(m *sandbox.Machine, site *native.Site) error {
	if err := m.Settle(); err != nil {
		return err
	}
	if service, _ := ir.SplitService(site.Aux); service == ir.ServeHalt {
		return sandbox.ErrHalt
	}
	return sandbox.ErrTooDeep
}

// suspended deals with a check that has failed, changing the saved registers if the code can go on.
func (c *Code) suspended(m *sandbox.Machine, s *stop, control *native.Control) error {
	site, operand := &c.image.Sites[s.site], new(uint64)
	if r, ok := site.Operand.Reg(); ok {
		operand = &control.Saved[r]
	}
	if site.Op == ir.SpendFuel {
		m.Fuel = int64(*operand)
		err := m.Refuel()
		*operand = uint64(m.Fuel)
		return err
	}
	slot, address := sandbox.Slot(site.Aux), *operand+site.Aux
	if site.Op == ir.Speculate {
		address = *operand + slot.Start()
	}
	for range site.Neighbours {
		s.site++
		neighbour := &c.image.Sites[s.site]
		if _, err := m.Bytes(address+neighbour.Aux, uint64(neighbour.Width.Bytes()), neighbour.Access); err != nil {
			return err
		}
	}
	size := uint64(site.Width.Bytes())
	if site.Neighbours > 0 {
		size = 1
	}
	memory, err := m.Bytes(address, size, site.Access)
	switch {
	case err != nil:
		return err
	case site.Op == ir.Guard:
		panic("compiler: a guard refused an access that the sandbox allows")
	}
	*operand = uint64(sandbox.HostAddress(memory) - m.HostOf(slot))
	return nil
}

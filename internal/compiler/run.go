package compiler

import (
	"runtime"

	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/compiler/native"
	"github.com/bpfvm/bpfvm/internal/execmem"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// Code is a compiled module. Its memory is released once it is unreachable.
type Code struct {
	memory *execmem.Block
	base   uintptr
	roots  []uintptr
	image  *native.Image
	// Scratch is how many bytes it needs in each machine.
	Scratch int
	// readsTable is set if it may look for the input in the region table.
	readsTable bool
	size       int
}

func install(plan *native.Plan, image *native.Image, depth int) (*Code, error) {
	memory, err := execmem.New(image.Code)
	if err != nil {
		return nil, err
	}
	c := &Code{
		memory: memory, base: memory.Address(), image: image, size: len(image.Code),
		Scratch: plan.Frames + depth*plan.FrameSize - plan.Control, readsTable: plan.ReadsTable,
	}
	for _, offset := range image.Roots {
		c.roots = append(c.roots, c.base+uintptr(offset))
	}
	image.Code = nil
	return c, nil
}

// Run runs one of the program's Entries on a machine that has begun a run.
func (c *Code) Run(m *sandbox.Machine, index int) (uint64, error) {
	site := enter(c.roots[index], m.State)
	if runtime.KeepAlive(c); site == native.Finished {
		return m.Registers[0], nil
	}
	return c.Finish(m, site)
}

// A Shortcut starts a program on a machine that has only been primed.
type Shortcut struct {
	Code  *Code
	entry uintptr
}

// Shortcut returns nil if the code needs more than that.
func (c *Code) Shortcut(index int) *Shortcut {
	if c.readsTable {
		return nil
	}
	return &Shortcut{c, c.roots[index]}
}

// Enter returns 0 if the program has finished and left its result in r0. Otherwise
// attach the input and pass the number to Finish. That the caller may yet do so is
// what keeps the code and the input alive meanwhile.
func (s *Shortcut) Enter(m *sandbox.Machine) uint32 { return enter(s.entry, m.State) }

// Finish completes a run that has returned to Go at a site.
func (c *Code) Finish(m *sandbox.Machine, site uint32) (uint64, error) {
	m.Engine = c
	r0, err := c.finish(m, site, 0)
	m.Engine = nil // an idle machine must not keep the code alive
	return r0, err
}

// Call implements sandbox.Engine.
func (c *Code) Call(m *sandbox.Machine, entry int) (uint64, error) {
	m.Registers[0] = 0
	clear(m.Registers[6:10])
	depth := m.Depth
	native.ControlOf(m).Target = uint64(c.base) + uint64(c.image.Callees[entry])
	return c.finish(m, enter(c.base+uintptr(c.image.Invoke), m.State), depth)
}

// finish serves the code until the function that was entered at depth returns.
func (c *Code) finish(m *sandbox.Machine, first uint32, depth uint64) (uint64, error) {
	var s stop
	if c.serve(m, first, &s); s.err == nil {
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
	site  uint32
	depth uint64 // of the function that holds the site
	err   error
}

func (c *Code) serve(m *sandbox.Machine, at uint32, s *stop) {
	defer m.Recover(&s.err)
	state, sites := m.State, c.image.Sites
	for at != native.Finished {
		var err error
		site, depth := &sites[at], state.Depth
		resume := uintptr(site.Resume)
		switch s.site, s.depth = at, depth; site.Op {
		case ir.CallOut:
			state.Depth = depth + uint64(site.Frame.Depth)
			switch service, index := ir.SplitService(site.Aux); service {
			case ir.ServeHelper, ir.ServeFind:
				state.Registers[0], err = m.CallHelper(m.Layout.Helpers[index])
			default:
				state.Registers[0], err = callOut(m, site, service)
			}
			state.Depth = depth
		case ir.Trap:
			err = trap(m, site)
		default:
			control := native.ControlOf(m)
			err = suspended(m, site, control)
			control.Target, resume = uint64(c.base+resume), uintptr(c.image.Restore)
		}
		if err != nil {
			s.err = err
			return
		}
		at = enter(c.base+resume, state)
	}
	runtime.KeepAlive(c)
}

func callOut(m *sandbox.Machine, site *native.Site, service ir.Service) (uint64, error) {
	if err := m.Settle(); err != nil {
		return 0, err
	}
	r := &m.Registers
	if service == ir.ServeAddress {
		return m.CallAddress(r[0])
	}
	form := m.Layout.Object.Code[site.Index].Form()
	return m.Atomic(form.Op, form.Width, r[1], r[2], r[3])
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
func suspended(m *sandbox.Machine, site *native.Site, control *native.Control) error {
	operand := new(uint64)
	if r, ok := site.Operand.Reg(); ok {
		operand = &control.Saved[r]
	}
	if site.Op == ir.Tick {
		m.Fuel = int64(*operand)
		err := m.Refuel()
		*operand = uint64(m.Fuel)
		return err
	}
	slot, address := sandbox.Slot(site.Aux), *operand+site.Aux
	if site.Op == ir.Steer {
		address = *operand + slot.Start()
	}
	memory, err := m.Bytes(address, uint64(site.Width.Bytes()), site.Access)
	switch {
	case err != nil:
		return err
	case site.Op == ir.Guard:
		panic("compiler: a guard refused an access that the sandbox allows")
	}
	*operand = uint64(sandbox.HostAddress(memory) - m.HostOf(slot))
	return nil
}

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
	image  *native.Image
	// Scratch is how many bytes it needs in each machine.
	Scratch int
}

func install(image *native.Image, scratch int) (*Code, error) {
	memory, err := execmem.New(image.Code)
	if err != nil {
		return nil, err
	}
	image.Code = nil
	return &Code{memory, memory.Address(), image, scratch}, nil
}

// enter runs generated code from an offset until it returns to Go, and says where it did.
func (c *Code) enter(m *sandbox.Machine, offset int) *native.Site {
	site := enter(c.base+uintptr(offset), m.State)
	runtime.KeepAlive(c.memory)
	return &c.image.Sites[site]
}

// Run runs one of the program's Entries on a machine that has begun a run.
func (c *Code) Run(m *sandbox.Machine, index int) (uint64, error) {
	site := c.enter(m, c.image.Roots[index])
	if site.Op == ir.Return && m.Fuel >= 0 {
		return m.Registers[0], nil
	}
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
	return c.finish(m, c.enter(m, c.image.Invoke), depth)
}

// finish serves the code until the function that was entered at depth returns.
func (c *Code) finish(m *sandbox.Machine, site *native.Site, depth uint64) (uint64, error) {
	stop := stop{site: site}
	if c.serve(m, &stop); stop.err == nil {
		return m.Registers[0], nil
	}
	// The call stack is the inlined calls at each site, then the site that called its function.
	for site, m.Depth = stop.site, stop.depth; ; m.Depth -= uint64(site.Frame.Depth + 1) {
		_ = m.Unwind(int(site.Index), nil)
		for frame := site.Frame; frame.Caller != nil; frame = frame.Caller {
			_ = m.Unwind(frame.CallAt, nil)
		}
		if m.Depth == depth {
			return 0, stop.err
		}
		site = &c.image.Sites[native.ControlOf(m).Calls[m.Depth]]
	}
}

// A stop is where the code last returned to Go, and what went wrong there.
type stop struct {
	site  *native.Site
	depth uint64 // of the function that holds the site
	err   error
}

func (c *Code) serve(m *sandbox.Machine, s *stop) {
	defer m.Recover(&s.err)
	for {
		site, resume := s.site, int(s.site.Resume)
		switch s.depth = m.Depth; site.Op {
		case ir.CallOut:
			m.Depth += uint64(site.Frame.Depth)
			m.Registers[0], s.err = callOut(m, site)
			m.Depth = s.depth
		case ir.Return:
			s.err = m.Settle()
			return
		case ir.Trap:
			s.err = trap(m, site)
		default:
			control := native.ControlOf(m)
			s.err = suspended(m, site, control)
			control.Target, resume = uint64(c.base)+uint64(resume), c.image.Restore
		}
		if s.err != nil {
			return
		}
		s.site = c.enter(m, resume)
	}
}

func callOut(m *sandbox.Machine, site *native.Site) (uint64, error) {
	service, argument := ir.SplitService(site.Aux)
	if service == ir.ServeHelper {
		return m.CallHelper(m.Layout.Helpers[argument])
	}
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

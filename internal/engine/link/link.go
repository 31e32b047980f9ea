package link

import (
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// maxReach bounds the sizes of all functions together. It exceeds the size of the
// code only where functions share instructions, which could otherwise be quadratic.
const maxReach = 2 * object.MaxInstructions

// A Host resolves what code refers to, and adds it to the layout.
type Host interface {
	// Address returns what a wide instruction loads, given its two immediates.
	Address(op isa.Op, imm, next int32) (uint64, error)
	// Helper returns the index in the layout of the helper that a call names.
	Helper(op isa.Op, imm int32) (int, error)
	// AnyHelper makes every helper that has a number available to callx.
	AnyHelper()
}

// A Marker is a Layout's Platform whose host answers some loads.
type Marker interface {
	// Mark sets the Probe of those loads, in a program that is otherwise complete.
	Mark(*Program)
}

type linker struct {
	*Program
	code    []isa.Instruction
	host    Host
	pending []int   // entries of functions that are yet to be walked
	seenBy  []int32 // for each instruction, one more than the last entry that reached it
	reach   int
	body    []int32 // kept for its memory
}

// Link resolves the code that can be reached from entries and from the layout's
// callbacks, and completes the layout. The object's code must be valid.
func Link(layout *sandbox.Layout, entries []int, host Host) (*Program, error) {
	code := layout.Object.Code
	l := &linker{
		Program: &Program{Layout: layout, Code: make([]Instruction, len(code)), Entries: entries, Functions: map[int]*Function{}},
		code:    code, host: host, pending: slices.Clone(entries), seenBy: make([]int32, len(code)), body: make([]int32, 0, len(code)),
	}
	for entry := range layout.Callbacks {
		l.pending = append(l.pending, entry)
	}
	// The order decides addresses, which must not vary from load to load.
	slices.Sort(l.pending)
	for i := 0; i < len(l.pending); i++ {
		if entry := l.pending[i]; l.Functions[entry] == nil {
			if err := l.walk(entry); err != nil {
				return nil, err
			}
		}
	}
	for entry := range layout.Callbacks {
		layout.Callbacks[entry] = l.Functions[entry].Frame
	}
	l.MovesInput = slices.ContainsFunc(layout.Helpers, func(h *sandbox.Helper) bool { return h.MovesInput || h.TailCalls })
	layout.Depth = l.depth()
	if marker, ok := layout.Platform.(Marker); ok {
		marker.Mark(l.Program)
	}
	return l.Program, nil
}

func (l *linker) walk(entry int) error {
	if entry < 0 || entry >= len(l.code) || l.code[entry].Form() == nil {
		return fmt.Errorf("a function starts at instruction %d, but no instruction starts there", entry)
	}
	f, body := &Function{Entry: entry}, l.body[:0]
	l.Functions[entry] = f
	for stack := []int{entry}; len(stack) > 0; {
		at := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if l.seenBy[at] == int32(entry+1) {
			continue
		}
		if l.seenBy[at] == 0 {
			if err := l.decode(at); err != nil {
				return &isa.Error{Index: at, Reason: err.Error()}
			}
		}
		l.seenBy[at] = int32(entry + 1)
		if l.reach++; l.reach > maxReach {
			return fmt.Errorf("functions run into each other so much that together they exceed %d instructions", maxReach)
		}
		ins := &l.Code[at]
		body = append(body, int32(at))
		l.noteFrameUse(&f.Frame, at)
		if ins.Op == isa.CallLocal {
			f.Callees = append(f.Callees, int(ins.Target))
			l.pending = append(l.pending, int(ins.Target))
		}
		if ins.Jumps() {
			stack = append(stack, int(ins.Target))
		}
		if ins.FallsThrough() {
			stack = append(stack, ins.Next(at))
		}
	}
	f.Body, l.body = slices.Clone(body), body
	slices.Sort(f.Body)
	return nil
}

func (l *linker) noteFrameUse(frame *sandbox.Frame, at int) {
	ins := &l.Code[at]
	storesR10 := ins.Op == isa.Store && ins.HasSrc && ins.Src == isa.R10
	if offset, direct := ins.FrameOffset(); direct && !storesR10 {
		frame.Size = max(frame.Size, int16(sandbox.FrameSize-offset))
	} else if ins.Reads.Has(isa.R10) {
		frame.Exposed, frame.Size = true, sandbox.FrameSize
	}
	frame.MayGoto = frame.MayGoto || ins.Op == isa.MayGoto
}

func (l *linker) decode(at int) (err error) {
	raw := l.code[at]
	form := raw.Form()
	target, _ := raw.Target(at)
	ins := &l.Code[at]
	*ins = Instruction{
		Op: form.Op, Width: form.Width, Dst: raw.Dst, Src: raw.Src, HasSrc: form.Has(isa.OperandSrc),
		Offset: raw.Offset, Imm: uint64(raw.Imm), Target: int32(target), Reads: raw.Reads(), Writes: raw.Writes(),
	}
	switch op := form.Op; {
	case op == isa.ToLittleEndian, op == isa.ToBigEndian:
		if (op == isa.ToBigEndian) == (l.Layout.Order() == isa.BigEndian) {
			ins.Op, ins.Width, ins.Imm = isa.And, max(form.Width, 32), uint64(int32(^uint64(0)>>(64-form.Width)))
		} else {
			ins.Op = isa.ByteSwap
		}
	case op == isa.CallHelper, op == isa.CallBTF:
		var index int
		index, err = l.host.Helper(op, raw.Imm)
		ins.Op, ins.Imm = isa.CallHelper, uint64(index)
	case op == isa.CallRegister:
		ins.Src, ins.HasSrc = raw.CallRegister(), true
		l.host.AnyHelper()
	case op == isa.LoadImm64:
		ins.Imm = isa.Imm64(l.code, at)
	case op == isa.LoadCodeAddress:
		ins.Op, ins.Imm = isa.LoadImm64, sandbox.CodeHandle.Handle(target)
		l.Layout.Callbacks[target] = sandbox.Frame{}
		l.pending = append(l.pending, target)
	case op.IsWide():
		ins.Op = isa.LoadImm64
		ins.Imm, err = l.host.Address(op, raw.Imm, l.code[at+1].Imm)
	}
	return err
}

// depth returns how many frames a run can need.
func (l *linker) depth() int {
	if len(l.Layout.Callbacks) > 0 {
		return sandbox.MaxDepth
	}
	depth := 0
	for level := l.Entries; len(level) > 0 && depth < sandbox.MaxDepth; depth++ {
		var next []int
		for _, entry := range level {
			next = append(next, l.Functions[entry].Callees...)
		}
		slices.Sort(next)
		level = slices.Compact(next)
	}
	return depth
}

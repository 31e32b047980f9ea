// Package pointsto finds the loads that may go through a pointer to the host's own objects, and the stores to a field of the context.
//
// It is a forward data-flow analysis of registers and stack words, which follows each call
// into its callee. No safety rests on it: a load that it misses faults.
package pointsto

import (
	"maps"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// Rules say where a platform's pointers come from.
type Rules interface {
	// Constant returns what the wide instruction at an index loads.
	Constant(at int) Kind
	// Field returns what a load finds in the context of the program at entry. offset is negative if it is not known.
	Field(entry int, offset int64, width isa.Width) Kind
	// Convert may change a store that always goes to one offset in the context, as the program at entry has that.
	Convert(entry int, offset int64, store *link.Instruction)
	// Word returns what a 64-bit load finds in Memory.
	Word() Kind
	// Call describes a call of a helper. m is the map in r1, if that is known.
	Call(helper string, m *sandbox.Map) Call
}

// A Call is what a helper returns, and what it passes to a function that it calls back before that.
type Call struct {
	Result Kind
	// Callback holds the function, unless it is r0.
	Callback isa.Register
	Params   []Param
}

// A Param is the helper's own argument in a register, or if that is r0 something of a kind.
type Param struct {
	Register isa.Register
	Kind     Kind
}

// A guest chooses how many chains of calls there are, so work is bounded. A unit is one
// instruction, or 64 bytes of what is known.
const (
	baseAllowance, allowancePerSlot = 1 << 22, 1 << 7
	stateCost, frameCost            = 4, 16
)

type analysis struct {
	*link.Program
	rules    Rules
	cfgs     link.CFGs
	sections map[sandbox.Slot]*object.Ref // those whose address has been seen
	called   map[int]bool                 // by entry
	bases    []Kind                       // for each load or store, what it may go through
	targets  map[int]target               // for each store that has gone to the context
	entry    int                          // of the program in hand

	allowance int
	// lost is set once a call has not been followed, and found once one of the host's pointers has been used or given.
	lost, found bool
}

// A target is where a store goes.
type target struct {
	address value
	entry   int // of a program that reaches it
}

// Mark sets the Probe of each load that may go through a Typed or an Untyped pointer.
//
// Where it is in doubt it chooses an UntypedProbe, which reaches the host's objects but lets
// null fault: a fault that Linux would not have is seen, and a missing one is not.
func Mark(p *link.Program, rules Rules) {
	a := &analysis{
		Program: p, rules: rules, cfgs: link.CFGs{}, sections: map[sandbox.Slot]*object.Ref{}, called: map[int]bool{}, targets: map[int]target{},
		bases: make([]Kind, len(p.Code)), allowance: baseAllowance + allowancePerSlot*len(p.Code),
	}
	a.programs()
	inDoubt := a.lost && a.found || a.allowance < 0
	for at, base := range a.bases {
		ins := &p.Code[at]
		switch _, direct := ins.FrameOffset(); {
		case direct, ins.Op != isa.Load && ins.Op != isa.LoadSX:
		case base&(hosts|Memory) == Typed:
			ins.Probe = sandbox.TypedProbe
		case base&hosts != 0, inDoubt:
			ins.Probe = sandbox.UntypedProbe
		}
	}
	for at, to := range a.targets {
		if a.bases[at] == inContext && to.address.known == exact && a.allowance >= 0 {
			rules.Convert(to.entry, int64(to.address.n-sandbox.ContextSlot.Start()), &p.Code[at])
		}
	}
}

func (a *analysis) programs() {
	first := value{kind: Memory}
	if a.Layout.ContextInR1 {
		first = value{inContext, exact, sandbox.ContextSlot.Start()}
	}
	for _, a.entry = range a.Entries {
		a.start(a.entry, first)
	}
	// The rest are called later, as a timer's handler is, with pointers into maps.
	for _, entry := range slices.Sorted(maps.Keys(a.Layout.Callbacks)) {
		if !a.called[entry] {
			a.start(entry, slices.Repeat([]value{{kind: Memory | Number}}, 5)...)
		}
	}
}

func (a *analysis) start(entry int, args ...value) {
	var s state
	s.setArguments(args)
	a.function(entry, 0, s)
}

// setArguments leaves nothing else in the registers.
func (s *state) setArguments(args []value) {
	for r := range s.registers {
		s.registers[r] = number
	}
	copy(s.registers[isa.R1:isa.R6], args)
}

// function returns the state in which the function at entry exits, less its frame.
func (a *analysis) function(entry, depth int, s state) (exit state) {
	if a.allowance < 0 {
		return exit
	}
	g := a.cfgs.Of(a.Program, a.Functions[entry])
	a.called[entry], a.allowance = true, a.allowance-stateCost*len(g.Blocks)
	s.frames[depth], s.registers[isa.R10] = &blankFrame, value{inFrame << depth, exact, sandbox.FramePointer(depth)}
	before, changed := make([]state, len(g.Blocks)), make([]bool, len(g.Blocks))
	before[g.Order[0]], changed[g.Order[0]] = s, true
	for again := true; again && a.allowance >= 0; a.allowance -= len(g.Blocks) {
		again = false
		for _, i := range g.Order {
			if !changed[i] {
				continue
			}
			block := &g.Blocks[i]
			if s, changed[i] = before[i].share(), false; !a.block(block, depth, &s) {
				continue
			}
			for _, next := range block.Next {
				if next >= 0 && a.merge(&before[next], &s) {
					changed[next], again = true, again || g.Blocks[next].Looped
				}
			}
			if a.Code[block.Last].Op == isa.Exit {
				a.merge(&exit, &s)
			}
		}
	}
	if depth > 0 {
		exit.frames[depth] = nil
	}
	return exit
}

// block takes s through a block, and reports whether it comes out.
func (a *analysis) block(block *link.Block, depth int, s *state) bool {
	for at := int(block.Start); at <= int(block.Last) && s.reached(); at = a.Code[at].Next(at) {
		if a.allowance--; a.allowance < 0 {
			return false
		}
		a.instruction(at, depth, s)
	}
	return s.reached()
}

func (a *analysis) instruction(at, depth int, s *state) {
	ins, r := &a.Code[at], &s.registers
	operand := constant(ins.Imm)
	if ins.HasSrc {
		operand = r[ins.Src]
	}
	switch op, whole := ins.Op, ins.Width == 64; {
	case op == isa.LoadImm64:
		r[ins.Dst] = a.constant(at)
	case op == isa.Mov && whole:
		r[ins.Dst] = operand
	case op == isa.Mov && !ins.HasSrc:
		r[ins.Dst] = constant(uint64(uint32(ins.Imm)))
	case op == isa.Add && whole:
		r[ins.Dst] = r[ins.Dst].plus(operand)
	case op == isa.Sub && whole:
		r[ins.Dst] = r[ins.Dst].minus(operand)
	case op == isa.Load, op == isa.LoadSX:
		a.bases[at] |= r[ins.Src].kind
		r[ins.Dst] = a.load(s, r[ins.Src].plus(constant(uint64(ins.Offset))), ins.Width)
	case op == isa.Store:
		if !whole {
			operand = number
		}
		address := r[ins.Dst].plus(constant(uint64(ins.Offset)))
		a.noteStore(at, address)
		a.spill(s, address, operand)
	case op == isa.CallLocal:
		a.callLocal(int(ins.Target), depth, s)
	case op == isa.CallHelper:
		a.callHelper(a.Layout.Helpers[ins.Imm], depth, s)
	case op == isa.CallRegister:
		a.callRegister(operand, depth, s)
	case op == isa.LoadPacket:
		s.setResult(Number)
	default:
		for i := range isa.R10 {
			if ins.Writes.Has(i) {
				r[i] = number
			}
		}
	}
}

func (a *analysis) noteStore(at int, address value) {
	if a.bases[at] |= address.kind; address.kind != inContext {
		return
	}
	if earlier, ok := a.targets[at]; ok {
		address = address.or(earlier.address)
	}
	a.targets[at] = target{address, a.entry}
}

func (a *analysis) constant(at int) value {
	address, o := a.Code[at].Imm, a.Layout.Object
	if ref, ok := o.RefAt(at); ok && o.Refs[ref].Kind == object.Data {
		a.sections[sandbox.NearestSlot(address)] = &o.Refs[ref]
	}
	return value{a.rules.Constant(at), exact, address}
}

func (a *analysis) load(s *state, address value, width isa.Width) (v value) {
	if width == 64 {
		v = a.fill(s, address)
		if v.kind |= address.kind & Typed; address.kind&Memory != 0 {
			v = a.global(address, v.kind|a.rules.Word())
		}
	}
	if address.kind&inContext != 0 {
		offset := int64(-1)
		if address.known == exact {
			offset = int64(address.n - sandbox.ContextSlot.Start())
		}
		v = value{kind: v.kind | a.rules.Field(a.entry, offset, width)}
	}
	if a.found = a.found || (address.kind|v.kind)&hosts != 0; v.kind == 0 {
		return number
	}
	return v
}

// global returns a word of some kind, with what it starts as if address is in a data section.
func (a *analysis) global(address value, kind Kind) value {
	slot := sandbox.NearestSlot(address.n)
	section, offset := a.sections[slot], address.n-slot.Start()
	if address.known != exact || section == nil || offset >= uint64(len(section.Contents)) {
		return value{kind: kind}
	}
	return value{kind, initial, sandbox.Decode(section.Bytes(int(offset), 8), a.Layout.Order())}
}

func (s *state) setResult(kind Kind) {
	s.registers[isa.R0] = value{kind: kind}
	for r := isa.R1; r <= isa.R5; r++ {
		s.registers[r] = number
	}
}

func (a *analysis) callLocal(entry, depth int, s *state) {
	if depth+1 == maxDepth {
		a.lost = true
		s.setResult(Number)
		return
	}
	exit := a.function(entry, depth+1, s.share())
	copy(exit.registers[isa.R6:], s.registers[isa.R6:])
	*s = exit
}

func (a *analysis) callRegister(target value, depth int, s *state) {
	if helper := a.Layout.HelperAt(target.n); helper != nil && target.known != unknown {
		a.callHelper(helper, depth, s)
	} else if entry, ok := a.Layout.CallbackAt(target.n); ok {
		a.callLocal(entry, depth, s)
	} else {
		a.lost = true
		s.setResult(Number)
	}
}

func (a *analysis) callHelper(helper *sandbox.Helper, depth int, s *state) {
	var m *sandbox.Map
	if index, ok := sandbox.MapHandle.Index(s.registers[isa.R1].n); ok && index < len(a.Layout.Maps) {
		m = &a.Layout.Maps[index]
	}
	call := a.rules.Call(helper.Name, m)
	if call.Callback != isa.R0 {
		a.callBack(call, depth, s)
	}
	a.found = a.found || call.Result&hosts != 0
	s.setResult(call.Result)
}

// callBack adds to the frames of s whatever any number of calls of a callback may leave there.
func (a *analysis) callBack(call Call, depth int, s *state) {
	entry, ok := a.Layout.CallbackAt(s.registers[call.Callback].n)
	if !ok {
		a.lost = true
		return
	}
	args := make([]value, len(call.Params))
	for i, param := range call.Params {
		if args[i].kind = param.Kind; param.Register != isa.R0 {
			args[i] = s.registers[param.Register]
		}
	}
	for {
		after := s.share()
		after.setArguments(args)
		if a.callLocal(entry, depth, &after); !after.reached() || !a.mergeFrames(s, &after) {
			return
		}
	}
}

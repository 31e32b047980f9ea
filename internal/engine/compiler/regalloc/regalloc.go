// Package regalloc gives each value a register, for any target.
//
// It walks the blocks once, in order, keeping track of what each register holds.
// When it needs one more, it evicts the value whose next use is furthest away. A
// block where paths meet picks its own contents, for a loop those that the loop
// uses first, and each edge into it moves values to match. This follows Braun and
// Hack, "Register Spilling and Live-Range Splitting for SSA-Form Programs" (2009).
package regalloc

import (
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// A Reg is a target's number for one of its registers.
type Reg uint8

// MaxRegs is more than any Reg.
const MaxRegs = 32

// A Set is a set of registers.
type Set uint32

// SetOf returns the set of regs.
func SetOf(regs ...Reg) (s Set) {
	for _, r := range regs {
		s |= 1 << r
	}
	return s
}

// Has reports whether r is in s.
func (s Set) Has(r Reg) bool { return s>>r&1 != 0 }

func (s Set) first() Reg { return Reg(bits.TrailingZeros32(uint32(s))) }
func (s Set) count() int { return bits.OnesCount32(uint32(s)) }

// All yields the registers in s.
func (s Set) All(yield func(Reg) bool) {
	for s != 0 && yield(s.first()) {
		s &= s - 1
	}
}

// A Loc is where an operand is: in a register, in a spill slot, or one of the constants.
type Loc int32

const (
	// Inline is a floating value that the instruction itself encodes.
	Inline Loc = -1 - iota
	// Scratch is a place of the target's own, which only moves use.
	Scratch
)

func inSlot(slot int32) Loc { return Loc(MaxRegs + slot) }

// Reg returns the register, if l is one.
func (l Loc) Reg() (Reg, bool) { return Reg(l), l >= 0 && l < MaxRegs }

// Slot returns the spill slot, if l is one.
func (l Loc) Slot() (int, bool) { return int(l - MaxRegs), l.isSlot() }

func (l Loc) isSlot() bool { return l >= MaxRegs }

// Args is a set of a value's arguments: bit i stands for Args[i].
type Args uint8

// The sets of one argument.
const (
	First Args = 1 << iota
	Second
	Third
	Fourth
)

// Has reports whether argument i is in the set.
func (a Args) Has(i int) bool { return a>>i&1 != 0 }

// A Demand is what a target needs in order to emit a value.
type Demand struct {
	// Inline arguments are floating, and need no register. Spilled ones may be read from their slot.
	Inline, Spilled Args
	// Late arguments are read after the result or a clobbered register has been written.
	Late Args
	// Reuses holds arguments whose register it is cheapest for the result to take.
	Reuses Args
	// Temp asks for one more register to work in.
	Temp     bool
	Clobbers Set
	// Result, unless empty, holds the one register that the result must be in.
	Result Set
}

// An Inst is a value with its operands in place, or else a move.
type Inst struct {
	// Value is nil in a move, unless the source is Inline.
	Value        *ir.Value
	Args         [4]Loc // in a move, to and then from
	Result, Temp Reg
	IsMove       bool
}

// An Allocation is a function ready to be emitted.
type Allocation struct {
	Func *ir.Func
	// Blocks holds the instructions of each block, by Index. The last is its End.
	Blocks [][]Inst
	Slots  int
}

type allocator struct {
	f        *ir.Func
	usable   Set
	demandOf func(*ir.Value) Demand
	*lifetimes
	slots slots

	registers
	block *ir.Block
	now   int32 // the position of the value in hand
	insts []Inst
	// homes holds the registers of the current loop's phis, which other values avoid.
	homes Set

	atStart, atEnd []*registers // by block, for those at either end of an edge to a merge
	usedAtStart    []Set        // by block
	code           [][]Inst

	// These are kept for their memory.
	discarded []*registers
	moves     []transfer
}

// registers is what the registers hold at some point. A live value that is in none
// is in its spill slot, or else can be materialised again.
type registers struct {
	holds [MaxRegs]*ir.Value
	used  Set
	saved Set // those whose value is in its slot as well
}

// Allocate assigns the usable registers to the values of f, which must have no critical edges.
func Allocate(f *ir.Func, usable Set, demandOf func(*ir.Value) Demand) *Allocation {
	materialize(f, demandOf)
	n := len(f.Blocks)
	a := &allocator{
		f: f, usable: usable, demandOf: demandOf, lifetimes: findLifetimes(f),
		atStart: make([]*registers, n), atEnd: make([]*registers, n), usedAtStart: make([]Set, n), code: make([][]Inst, n),
	}
	for _, b := range f.Blocks {
		a.allocateBlock(b)
	}
	for _, b := range f.Blocks {
		a.hoistMoves(b)
	}
	infoPool.Put(a.info)
	return &Allocation{f, a.code, len(a.slots.freeAfter)}
}

func (a *allocator) allocateBlock(b *ir.Block) {
	a.block, a.now = b, a.start[b.Index]
	a.enter(b)
	a.usedAtStart[b.Index] = a.used
	a.markLiveOut(b)
	a.expect(len(b.Values))
	for _, v := range b.Values {
		a.now++
		a.allocate(v)
	}
	a.now++
	a.allocate(b.End)
	a.code[b.Index] = a.takeInsts()
	if len(b.Succs) > 0 {
		a.atEnd[b.Index] = a.snapshot()
	}
	if len(b.Succs) == 1 && b.Retreats(b.Succs[0].Block) {
		a.connect(b)
	}
}

// takeInsts returns the instructions added since it was last called. Blocks share large slices.
func (a *allocator) takeInsts() []Inst {
	taken := slices.Clip(a.insts)
	a.insts = a.insts[len(a.insts):]
	return taken
}

// expect makes room for the instructions of so many values, and their moves.
func (a *allocator) expect(values int) {
	room := func(values int) int { return values*3/2 + 16 }
	if cap(a.insts) < room(values) {
		a.insts = make([]Inst, 0, room(max(values, min(a.f.NumValues(), 2048))))
	}
}

func (a *allocator) allocate(v *ir.Value) {
	if v.Op.IsCall() {
		for r := range a.used.All {
			a.evict(r)
		}
	}
	d, inst := a.demandOf(v), Inst{Value: v}
	a.vacate(v, d)
	pinned, late := a.regsOf(v.Args), Set(0)
	for i, arg := range v.Args {
		switch _, held := a.regOf(arg); {
		case d.Inline.Has(i):
			inst.Args[i] = Inline
		case !held && d.Spilled.Has(i) && arg.Op != ir.Materialize && !slices.ContainsFunc(inst.Args[:i], Loc.isSlot):
			// An instruction has one operand in memory at most.
			inst.Args[i] = inSlot(a.info[arg.ID].slot)
		default:
			r := a.load(arg, pinned|d.Clobbers)
			if inst.Args[i], pinned = Loc(r), pinned|1<<r; d.Late.Has(i) {
				late |= 1 << r
			}
		}
	}
	if d.Temp {
		inst.Temp = a.obtain(a.usable&^(pinned|d.Clobbers), nil)
		late |= 1 << inst.Temp
	}
	for r := range pinned.All {
		if !a.liveAfter(a.holds[r], a.now) {
			a.release(r)
		}
	}
	if v.Op.HasResult() {
		inst.Result = a.resultFor(v, &inst, d, late)
		if a.liveAfter(v, a.now) {
			a.assign(inst.Result, v, false)
			a.settleHome(v, inst.Result)
		}
	}
	a.insts = append(a.insts, inst)
}

// vacate empties the registers that v clobbers, but for arguments that it is the last to need.
func (a *allocator) vacate(v *ir.Value, d Demand) {
	arguments := a.regsOf(v.Args)
	for r := range (d.Clobbers & a.used).All {
		held, late := a.holds[r], false
		for i, arg := range v.Args {
			late = late || arg == held && d.Late.Has(i)
		}
		if arguments.Has(r) && !late && !a.liveAfter(held, a.now) {
			continue
		}
		free := a.free() &^ d.Clobbers
		if free == 0 {
			a.evict(r)
			continue
		}
		to, saved := a.choose(free, held), a.saved.Has(r)
		a.move(Loc(to), Loc(r), nil)
		a.release(r)
		a.assign(to, held, saved)
	}
}

func (a *allocator) resultFor(v *ir.Value, inst *Inst, d Demand, late Set) Reg {
	if d.Result != 0 {
		return d.Result.first()
	}
	allowed := a.usable &^ (late | d.Clobbers)
	// Going home now costs at most the move that an edge would otherwise make.
	if home := a.familyOf(v).home & allowed &^ a.used; home != 0 && a.info[v.ID].feedsPhi {
		return home.first()
	}
	var reusable Set
	for i := range v.Args {
		if r, ok := inst.Args[i].Reg(); ok && d.Reuses.Has(i) && !a.used.Has(r) {
			reusable |= 1 << r & allowed
		}
	}
	if reusable != 0 {
		return a.choose(reusable, v)
	}
	return a.obtain(allowed, v)
}

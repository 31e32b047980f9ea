package regalloc

import (
	"cmp"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// enter decides what the registers hold at the start of b, and has the edges that
// have been walked so far bring that about.
func (a *allocator) enter(b *ir.Block) {
	a.registers = registers{}
	if len(b.Preds) == 0 {
		return
	}
	main := mainEdge(b)
	before := a.atEnd[main.Index]
	for _, id := range a.liveIn[b.Index] {
		a.info[id].liveInto = b.Index
	}
	for r := range before.used.All {
		if v := before.holds[r]; a.info[v.ID].liveInto == b.Index {
			a.assign(r, v, before.saved.Has(r))
		}
	}
	if b.IsHeader() {
		a.enterLoop(b, main)
	} else if len(b.Preds) > 1 {
		a.placePhis(b.Phis, main)
	}
	if len(b.Preds) > 1 {
		a.finishMerge(b)
	} else if !slices.ContainsFunc(main.Succs, func(succ ir.Edge) bool { return succ.Index > b.Index }) {
		a.discard(&a.atEnd[main.Index])
	}
	a.homes = 0
	if b.Loop != nil {
		header := a.atStart[b.Loop.Header.Index]
		for r := range header.used.All {
			if v := header.holds[r]; v.Block == b.Loop.Header {
				a.homes |= 1 << r
			}
		}
	}
}

// mainEdge returns the edge into b that is to need the fewest moves.
func mainEdge(b *ir.Block) (main ir.Edge) {
	rank := func(e ir.Edge) int {
		if e.Cold {
			return -1
		}
		return e.LoopDepth()
	}
	for _, pred := range b.Preds {
		if !pred.Retreats(b) && (main.Block == nil || cmp.Or(rank(pred)-rank(main), int(pred.Index-main.Index)) > 0) {
			main = pred
		}
	}
	return main
}

// placePhis gives phis free registers: if possible, those that their arguments come in along main.
func (a *allocator) placePhis(phis []*ir.Value, main ir.Edge) {
	before, index := a.atEnd[main.Index], main.Succs[main.Back].Back
	for _, phi := range phis {
		if r, ok := before.find(phi.Args[index]); ok && !a.used.Has(r) {
			a.assign(r, phi, false)
		}
	}
	for _, phi := range phis {
		if _, placed := a.regOf(phi); !placed && a.free() != 0 {
			a.assign(a.choose(a.free(), phi), phi, false)
		}
	}
}

// enterLoop fills the registers with what the loop needs soonest, so that loads
// and stores happen before the loop rather than in it.
func (a *allocator) enterLoop(header *ir.Block, main ir.Edge) {
	loop, room := a.loops[header.Loop], a.usable.count()
	horizon := min(a.end[header.Loop.Last], loop.firstCall)
	var needed []*ir.Value
	idle := 0
	for v := range a.liveAt(header) {
		if a.nextUse(v, a.now) <= horizon {
			needed = append(needed, v)
		} else {
			idle++
		}
	}
	// spare is how many registers the loop can do without.
	spare := room - (loop.pressure - idle)
	isInvariant := func(v *ir.Value) bool { return v.Block != header }
	if spare < 0 && header.Loop.Height == 0 {
		// What never changes can stay in memory at no cost but its loads, so give up
		// those with the fewest rather than evict and reload on every iteration.
		invariants := needed[len(slices.DeleteFunc(slices.Clone(needed), isInvariant)):]
		slices.SortStableFunc(invariants, func(x, y *ir.Value) int { return a.usesUpTo(y, a.now, horizon) - a.usesUpTo(x, a.now, horizon) })
		needed = needed[:len(needed)-min(-spare, len(invariants))]
	}
	if horizon == loop.firstCall {
		spare = -1
	}
	slices.SortStableFunc(needed, func(x, y *ir.Value) int { return cmp.Compare(a.nextUse(x, a.now), a.nextUse(y, a.now)) })
	needed = needed[:min(len(needed), room)]
	kept := spare
	for r := range a.used.All {
		if !slices.Contains(needed, a.holds[r]) {
			if kept--; kept < 0 {
				a.release(r)
			}
		}
	}
	a.placePhis(slices.DeleteFunc(slices.Clone(needed), isInvariant), main)
	for _, v := range needed {
		if _, placed := a.regOf(v); !placed && a.free() != 0 {
			a.assign(a.choose(a.free(), v), v, v.Op != ir.Materialize)
		}
	}
	for r := range a.used.All {
		if v := a.holds[r]; v.Block == header {
			a.familyOf(v).home = 1 << r
		} else if spare < 0 && v.Op != ir.Materialize {
			a.saved |= 1 << r // once, here, in case the loop evicts it
		}
	}
}

func (a *allocator) finishMerge(b *ir.Block) {
	for r := range a.used.All {
		if v := a.holds[r]; v.Block == b {
			a.settleHome(v, r)
		}
	}
	// Rather than store on some edges, forget that the others have.
	for _, pred := range b.Preds {
		if before := a.atEnd[pred.Index]; !b.IsHeader() && before != nil && !pred.Cold {
			for held := range (before.used &^ before.saved).All {
				if r, ok := a.regOf(before.holds[held]); ok {
					a.saved &^= 1 << r
				}
			}
		}
	}
	// Slots are handed out at the current position, so back edges must find them ready.
	for v := range a.liveAt(b) {
		if r, held := a.regOf(v); !held || a.saved.Has(r) {
			a.outside(v)
		}
	}
	a.atStart[b.Index] = a.snapshot()
	looped := false
	for _, pred := range b.Preds {
		if pred.Retreats(b) {
			looped = true
		} else {
			a.connect(pred.Block)
		}
	}
	if !looped {
		a.discard(&a.atStart[b.Index])
	}
}

// A transfer is one of a set of moves that happen at once.
type transfer struct {
	to, from Loc
	floating *ir.Value
	readers  int // how many moves have yet to read to
}

// connect adds to the end of pred the moves that its only successor expects.
func (a *allocator) connect(pred *ir.Block) {
	succ := pred.Succs[0]
	before, after := a.atEnd[pred.Index], a.atStart[succ.Index]
	for r := range before.used.All {
		a.info[before.holds[r].ID].wasIn = r
	}
	for r := range after.used.All {
		a.info[after.holds[r].ID].goesTo = r
	}
	moves := a.moves[:0]
	bring := func(v, source *ir.Value) {
		var from Loc
		var floating *ir.Value
		r, to := a.info[source.ID].wasIn, a.info[v.ID].goesTo
		held, wanted := before.holds[r] == source, after.holds[to] == v
		stored := !held || before.saved.Has(r)
		if from = Loc(r); !held {
			from, floating = a.outside(source)
		}
		if wanted && Loc(to) != from {
			moves = append(moves, transfer{to: Loc(to), from: from, floating: floating})
		}
		if v.Op == ir.Materialize || wanted && !after.saved.Has(to) {
			return
		}
		if slot := a.slotOf(v); !stored || floating != nil || slot != a.slotOf(source) {
			moves = append(moves, transfer{to: slot, from: from, floating: floating})
		}
	}
	for _, phi := range succ.Phis {
		bring(phi, phi.Args[succ.Back])
	}
	for _, id := range a.liveIn[succ.Index] {
		bring(a.info[id].value, a.info[id].value)
	}
	if a.moves = moves; len(moves) > 0 {
		code := a.code[pred.Index]
		a.expect(len(code) + len(moves))
		a.insts = append(a.insts, code[:len(code)-1]...)
		a.sequence(moves, a.usable&^(before.used|after.used))
		a.insts = append(a.insts, code[len(code)-1])
		a.code[pred.Index] = a.takeInsts()
	}
	a.discard(&a.atEnd[pred.Index])
}

// maxHoistedMoves is how many moves cost less than the jump that an edge's own block needs.
const maxHoistedMoves = 3

// hoistMoves does the moves of one of b's edges before its branch, if the other way
// does not need the registers that they overwrite.
func (a *allocator) hoistMoves(b *ir.Block) {
	code := a.code[b.Index]
	branch := code[len(code)-1]
	for i, succ := range b.Succs {
		moves := a.code[succ.Index]
		moves, jump := moves[:len(moves)-1], moves[len(moves)-1:]
		if len(b.Succs) != 2 || succ.End.Op != ir.Jump || succ.Cold || len(moves) == 0 || len(moves) > maxHoistedMoves ||
			succ.Succs[0].LoopDepth() < b.LoopDepth() {
			continue
		}
		needed := a.usedAtStart[b.Succs[1-i].Index]
		for _, operand := range branch.Args[:2] {
			if r, ok := operand.Reg(); ok {
				needed |= 1 << r
			}
		}
		if !slices.ContainsFunc(moves, func(m Inst) bool {
			r, ok := m.Args[0].Reg()
			return !m.IsMove || !ok || needed.Has(r)
		}) {
			a.code[b.Index], a.code[succ.Index] = append(slices.Concat(code[:len(code)-1], moves), branch), jump
			return
		}
	}
}

// sequence orders moves so that none overwrites what another has yet to read.
func (a *allocator) sequence(moves []transfer, free Set) {
	count := func(from Loc, change int) {
		for i := range moves {
			if moves[i].to == from {
				moves[i].readers += change
			}
		}
	}
	for _, m := range moves {
		count(m.from, 1)
	}
	for len(moves) > 0 {
		if ready := slices.IndexFunc(moves, func(m transfer) bool { return m.readers == 0 }); ready >= 0 {
			m := moves[ready]
			a.move(m.to, m.from, m.floating)
			moves = slices.Delete(moves, ready, ready+1)
			count(m.from, -1)
			continue
		}
		// Only cycles are left. Break one by setting a value aside.
		aside, from := Scratch, moves[0].from
		if free != 0 {
			aside = Loc(free.first())
		}
		a.move(aside, from, nil)
		for i := range moves {
			if moves[i].from == from {
				moves[i].from = aside
				count(from, -1)
			}
		}
	}
}

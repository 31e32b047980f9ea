package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// These limits add up to the slack that Options.Budget documents.
const (
	// maxUnchecked is how many instructions may run before a check is forced.
	maxUnchecked = 1 << 13
	// maxPrepaid is how many a loop of known length may run with no check inside.
	maxPrepaid = 1 << 15
)

// budget replaces the Counts with as little arithmetic on the fuel as it can.
//
// Along each path the compiler keeps the sum of the Counts itself, and subtracts
// it only where a cycle closes or a call is made. Where paths meet, it goes on
// with the least of their sums, so a run is never charged for what it did not do.
// It makes up the difference only on a path that would otherwise have had more
// instructions go uncounted than counted.
func budget(f *ir.Func) bool {
	f.SplitCriticalEdges()
	p := &payer{Cursor: ir.Cursor{Func: f}, atStart: map[*ir.Block]account{}, atEnd: make([]account, len(f.Blocks))}
	for loop, quiet := range loopsWithout(f, isMetered) {
		loop.Header.Short = quiet
	}
	p.counted = loopsWithoutBlock(f, closesOpenCycle)
	var old []*ir.Value
	for _, b := range f.Blocks {
		old, b.Values = append(old[:0], b.Values...), b.Values[:0]
		p.enter(b)
		for _, v := range old {
			p.value(v)
		}
		p.leave(b)
	}
	return true
}

// An account is the state of the budget at some point.
type account struct {
	// fuel is nil while the word in State is up to date. What is really left is that less owed.
	fuel *ir.Value
	owed int64
	// credit is how many more instructions may go uncounted.
	credit int64
	// unchecked is the most instructions that can have run beyond what was last checked.
	unchecked int64
	// lastCheck is the index of the latest block on the way here that has a check or a call.
	lastCheck int32
}

type payer struct {
	ir.Cursor
	account
	atStart map[*ir.Block]account // of those where a cycle closes
	atEnd   []account             // by block
	counted map[*ir.Loop]bool     // those that hold no cycle of unknown length, not even their own
	cyclic  bool                  // whether a cycle has been entered so far
	// pending is a Charge that waits for the Counts after it, which may give enough credit.
	pending *ir.Value
}

// isMetered reports whether v runs the guest's code, or may. A loop with no such value is a native body's, and ends soon.
func isMetered(v *ir.Value) bool {
	return v.Op == ir.Count || v.Op == ir.Charge || v.Op == ir.Poll || v.Op.IsCall()
}

// closesCycle reports whether the edge between two blocks closes one that must be paid for.
func closesCycle(from, to *ir.Block) bool {
	return from.Retreats(to) && (!to.Short || !to.Loop.Contains(from))
}

// closesOpenCycle reports whether b closes a cycle of unknown length. Such a cycle may lie
// off every forward path to the latch of a loop around it, where no account sees it.
func closesOpenCycle(b *ir.Block) bool {
	return slices.ContainsFunc(b.Succs, func(succ ir.Edge) bool { return closesCycle(b, succ.Block) && !closesCountedLoop(b, succ.Block) })
}

// closesCountedLoop reports whether edge is the one way back to a header whose trips are known.
func closesCountedLoop(edge, header *ir.Block) bool {
	return header.Trips > 0 && header.IsHeader() && len(header.Preds) == 2 && edge.IsEdge && exits(edge.Preds[0].Block, header.Loop)
}

func (p *payer) enter(b *ir.Block) {
	p.Block, p.Pos = b, b.End.Pos
	var preds []ir.Edge
	looped := false
	for _, pred := range b.Preds {
		if looped = looped || closesCycle(pred.Block, b); !pred.Retreats(b) {
			preds = append(preds, pred)
		}
	}
	switch p.cyclic = p.cyclic || looped; {
	case len(preds) == 0:
		p.account = account{lastCheck: -1}
	case len(b.Preds) == 1:
		p.account = p.atEnd[preds[0].Index]
		p.leaveLoop(preds[0].Block, b)
	default:
		p.merge(b, preds, looped)
	}
	if looped {
		p.atStart[b] = p.account
	}
}

// merge lets the paths that are expected to run choose the account. The cold ones adapt to it.
func (p *payer) merge(b *ir.Block, preds []ir.Edge, looped bool) {
	warm := slices.DeleteFunc(slices.Clone(preds), func(e ir.Edge) bool { return e.Cold })
	if len(warm) == 0 {
		warm = preds
	}
	merged, differ := p.atEnd[warm[0].Index], looped
	for _, pred := range warm[1:] {
		a := &p.atEnd[pred.Index]
		merged.owed, differ = min(merged.owed, a.owed), differ || a.fuel != merged.fuel
	}
	for _, pred := range preds {
		a, aside := &p.atEnd[pred.Index], pred.Cold && len(warm) < len(preds)
		// What is lost was taken for counted, and now is not, so it weighs twice.
		if lost := a.owed - merged.owed; lost >= 0 && 2*lost <= a.credit && (!aside || lost == 0) {
			a.credit -= 2 * lost
		} else {
			p.Block = pred.Block
			a.fuel, differ = p.Plus(p.load(a), uint64(-lost)), differ || !aside
		}
		differ = differ || merged.fuel != nil && a.fuel != merged.fuel
		merged.credit, merged.unchecked = min(merged.credit, a.credit), max(merged.unchecked, a.unchecked)
		merged.lastCheck = max(merged.lastCheck, a.lastCheck)
	}
	if differ {
		merged.fuel = p.NewPhi(b)
		for range b.Preds {
			merged.fuel.Args = append(merged.fuel.Args, merged.fuel)
		}
	}
	for _, pred := range preds {
		switch a := &p.atEnd[pred.Index]; {
		case differ:
			p.Block = pred.Block
			merged.fuel.Args[pred.Succs[pred.Back].Back] = p.load(a)
		case a.fuel != merged.fuel:
			p.Block = pred.Block
			p.Put(ir.FuelWord, a.fuel)
		}
	}
	if looped {
		merged.credit = 0
	}
	p.Block, p.account = b, merged
}

// load returns a's fuel as a value.
func (p *payer) load(a *account) *ir.Value {
	if a.fuel == nil {
		a.fuel = p.Get(ir.FuelWord)
	}
	return a.fuel
}

// spend pays and checks, so that what is owed afterwards is left.
func (p *payer) spend(left int64) {
	p.fuel = p.EmitAux(ir.SpendFuel, 64, uint64(p.owed-left), p.load(&p.account))
	p.owed, p.unchecked, p.lastCheck = left, 2*max(left, 0), p.Block.Index
}

// addUnchecked notes that n more instructions may have run, and forces a check if that is too many.
func (p *payer) addUnchecked(n int64) {
	if p.unchecked += n; p.unchecked > maxUnchecked {
		p.spend(0)
	}
}

// settle writes the fuel back for other code to use. Go checks it for itself.
func (p *payer) settle(check bool) {
	if check {
		p.spend(0)
	}
	if p.fuel != nil || p.owed != 0 {
		p.Put(ir.FuelWord, p.Plus(p.load(&p.account), uint64(-p.owed)))
	}
	p.account = account{credit: p.credit, lastCheck: p.Block.Index}
}

func (p *payer) value(v *ir.Value) {
	p.Pos = v.Pos
	switch {
	case v.Op == ir.Count:
		p.owed += int64(v.Aux)
		p.credit += int64(v.Aux) - int64(v.Uncounted)
		p.addUnchecked(int64(v.Aux) + int64(v.Uncounted))
		return
	case v.Op == ir.Charge:
		p.charge()
		p.pending = v
		return
	case v.Op == ir.Poll:
		p.charge()
		p.spend(0)
		return
	case v.Op.IsCall():
		p.charge()
		p.settle(v.Op == ir.Call)
	}
	p.Append(v)
}

// charge pays the pending Charge, unless the most that it can be may go uncounted.
func (p *payer) charge() {
	if p.pending == nil {
		return
	}
	n, most := p.pending.Args[0], int64(p.pending.Aux)
	if p.pending = nil; most <= p.credit {
		p.credit -= most
	} else {
		p.fuel = p.Emit(ir.Sub, 64, p.load(&p.account), n)
	}
	p.addUnchecked(most)
}

func (p *payer) leave(b *ir.Block) {
	p.Pos = b.End.Pos
	p.charge()
	switch {
	case b.End.Op == ir.TailJump:
		p.Store(64, p.Plus(b.End.Args[1], uint64(ir.FuelWord)), p.Plus(p.load(&p.account), uint64(-p.owed)))
	case len(b.Succs) == 0:
		// A program that has come straight from its start cannot have run out, unless it is
		// the target of a tail call. Then what it owes is left for its caller's next check.
		brief := p.Root && p.lastCheck < 0 && p.unchecked <= p.Program.Layout.FirstFuel() && !p.cyclic
		p.settle(b.End.Op == ir.Return && !brief)
	case len(b.Succs) == 1 && closesCycle(b, b.Succs[0].Block):
		header := b.Succs[0]
		// A bare back edge was paid for by its latch.
		if start := p.atStart[header.Block]; len(b.Preds) != 1 || backEdge(b.Preds[0].Block) != b {
			p.spend(start.owed)
		}
		phis := header.Phis
		phis[len(phis)-1].Args[header.Back] = p.load(&p.account)
	case backEdge(b) != nil && !p.prepaid(b):
		// Paying before the branch leaves the back edge empty, so it needs no jump of its own.
		p.spend(p.atStart[backEdge(b).Succs[0].Block].owed)
	}
	p.atEnd[b.Index] = p.account
}

// backEdge returns a successor of the branch b that does nothing but close a cycle.
func backEdge(b *ir.Block) *ir.Block {
	for _, succ := range b.Succs {
		if len(b.Succs) == 2 && succ.IsEdge && b.Retreats(succ.Succs[0].Block) && closesCycle(succ.Block, succ.Succs[0].Block) {
			return succ.Block
		}
	}
	return nil
}

// prepaid reports whether latch ends a short loop of known length with no check inside.
func (p *payer) prepaid(latch *ir.Block) bool {
	edge := backEdge(latch)
	header := edge.Succs[0].Block
	start := p.atStart[header]
	return closesCountedLoop(edge, header) && p.counted[header.Loop] &&
		p.lastCheck < header.Index && (p.unchecked-start.unchecked)*int64(header.Trips) <= maxPrepaid
}

// leaveLoop charges for all but the last iteration of a prepaid loop, on the way out.
func (p *payer) leaveLoop(from, to *ir.Block) {
	if edge := backEdge(from); edge == nil || edge == to || !p.prepaid(from) {
		return
	}
	header := backEdge(from).Succs[0]
	start, iterations := p.atStart[header.Block], int64(header.Trips-1)
	p.owed += iterations * (p.owed - start.owed)
	p.addUnchecked(iterations * (p.unchecked - start.unchecked))
}

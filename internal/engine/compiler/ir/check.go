package ir

import (
	"fmt"
	"maps"
	"slices"
)

// Check returns an error if f breaks an invariant that passes rely on. Tests call it after each pass.
func (f *Func) Check() error {
	f.Analyze()
	place := make(map[*Value]int)
	for _, b := range f.Blocks {
		for _, v := range b.Phis {
			place[v] = -1
		}
		for i, v := range b.Values {
			if _, twice := place[v]; twice {
				return fmt.Errorf("%v is listed twice", v)
			}
			place[v] = i
		}
		place[b.End] = len(b.Values)
	}
	if len(f.Blocks[0].Preds) > 0 {
		return fmt.Errorf("the entry has predecessors")
	}
	uses := make(map[*Value]int32)
	for v := range place {
		for _, arg := range v.Args {
			uses[arg]++
		}
	}
	for _, b := range f.Blocks {
		if err := f.checkEdges(b); err != nil {
			return fmt.Errorf("%v: %w", b, err)
		}
		for v := range b.All {
			if err := v.check(b, place); err != nil {
				return fmt.Errorf("%v: %s: %w", b, v.Long(), err)
			}
		}
	}
	taken := make([]bool, f.NumIDs())
	for _, v := range slices.AppendSeq(slices.Clone(f.floating), maps.Keys(place)) {
		if v.Op.HasResult() && (v.ID == 0 || taken[v.ID]) {
			return fmt.Errorf("%s: it has no ID of its own", v.Long())
		}
		taken[v.ID] = true
		if v.Uses != uses[v] {
			return fmt.Errorf("%s: it counts %d uses, but has %d", v.Long(), v.Uses, uses[v])
		}
	}
	return nil
}

func (f *Func) checkEdges(b *Block) error {
	if b.End.Op == Switch {
		// Passes take a block with two successors for a Branch.
		if want := int(slices.Max(f.Tables[b.End.Aux])) + 1; len(b.Succs) != want || want < 3 {
			return fmt.Errorf("switches between %d successors but has %d", want, len(b.Succs))
		}
	} else if want, ends := map[Op]int{Jump: 1, Branch: 2, Return: 0, TailJump: 0, Trap: 0}[b.End.Op]; !ends || len(b.Succs) != want {
		return fmt.Errorf("ends with %v but has %d successors", b.End.Op, len(b.Succs))
	}
	for i, succ := range b.Succs {
		if succ.Preds[succ.Back] != (Edge{b, i}) {
			return fmt.Errorf("%v does not have it as a predecessor", succ.Block)
		}
	}
	for i, pred := range b.Preds {
		if pred.Succs[pred.Back] != (Edge{b, i}) {
			return fmt.Errorf("%v does not have it as a successor", pred.Block)
		}
	}
	return nil
}

func (v *Value) check(b *Block, place map[*Value]int) error {
	wantArgs := ops[v.Op].args
	if v.Op == Phi {
		wantArgs = len(b.Preds)
	}
	switch {
	case v.Op == Invalid, v.Op == Copy, v.Op.IsFloating(), (v.Op == Phi) != (place[v] < 0), (v.Op >= Jump) != (v == b.End):
		return fmt.Errorf("it does not belong here")
	case v.Block != b:
		return fmt.Errorf("it claims to be in %v", v.Block)
	case len(v.Args) != wantArgs:
		return fmt.Errorf("it should have %d arguments", wantArgs)
	case v.Op == Count && uint64(v.Uncounted) > v.Aux:
		return fmt.Errorf("it leaves too much uncounted")
	}
	for i, arg := range v.Args {
		if arg.Op.IsFloating() {
			continue
		}
		at, listed := place[arg]
		switch {
		case !listed || !arg.Op.HasResult():
			return fmt.Errorf("%v is not a result in the function", arg)
		case v.Op == Phi && !arg.Block.Dominates(b.Preds[i].Block),
			v.Op != Phi && (!arg.Block.Dominates(b) || arg.Block == b && at >= place[v]):
			return fmt.Errorf("%v is not always computed before it", arg)
		}
	}
	return nil
}

package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// This file is the part of selects that judges whether a branch is worth replacing.
//
// A misprediction costs some twenty cycles. The limits are about where a Select
// breaks even with a branch that is mispredicted one time in fifteen.
const (
	// maxSelectCost is how many operations both arms and the choices may have together.
	maxSelectCost = 8
	// chargeCost is what it adds to choose how much fuel to pay, and to pay it.
	chargeCost = 3
	// maxCarriedDelay is how many cycles an arm may add to what a loop's next iteration
	// waits for. Those overlap with nothing.
	maxCarriedDelay = 3
)

// worthReplacing judges b's branch, if replacing it takes so many extra operations.
func worthReplacing(b *ir.Block, yes, no arm, extra int) bool {
	cost := yes.cost + no.cost + extra
	if cost > maxSelectCost {
		return false
	}
	for _, phi := range yes.join.Phis {
		if phi.Args[yes.join.Back].Resolved() != phi.Args[no.join.Back].Resolved() {
			cost++
		}
	}
	switch {
	case cost > maxSelectCost:
		return false
	case b.Loop == nil || cost == 0:
		return true
	}
	return !isPredictable(b.End, b.Loop) && max(yes.carriedDelay(b.Loop), no.carriedDelay(b.Loop)) <= maxCarriedDelay
}

// isPredictable reports whether a test changes its answer at most twice while a long loop runs, and so will be predicted.
func isPredictable(test *ir.Value, loop *ir.Loop) bool {
	if trips := max(loop.Header.Trips, loop.Header.MaxTrips); trips != 0 && trips < minOpenTrips {
		return false
	}
	a, b := test.Args[0].Resolved(), test.Args[1].Resolved()
	if loop.Contains(b.Block) {
		a, b = b, a
	}
	return !loop.Contains(b.Block) && (!loop.Contains(a.Block) || ir.Negate(test.Cond) != 0 && isCounter(a, loop))
}

// carriedDelay returns how many cycles the arm takes once it has what the loop's last iteration left.
func (a arm) carriedDelay(loop *ir.Loop) (most int) {
	if a.block == nil {
		return 0
	}
	var waiting []*ir.Value
	var delays []int
	for _, v := range a.block.Values {
		if !v.Op.IsPure() {
			continue
		}
		delay := -1
		for _, arg := range v.Args {
			if i := slices.Index(waiting, arg.Resolved()); i >= 0 {
				delay = max(delay, delays[i])
			} else if isCarried(arg, loop, learnDepth) {
				delay = max(delay, 0)
			}
		}
		if delay >= 0 {
			delay += latency(v)
			waiting, delays, most = append(waiting, v), append(delays, delay), max(most, delay)
		}
	}
	return most
}

// isCarried reports whether v seems to wait for the loop's last iteration, other than for its counter.
func isCarried(v *ir.Value, loop *ir.Loop, depth int) bool {
	if v = v.Resolved(); !loop.Contains(v.Block) {
		return false
	}
	if v.Op == ir.Phi {
		return !isCounter(v, loop)
	}
	return depth > 0 && slices.ContainsFunc(v.Args, func(arg *ir.Value) bool { return isCarried(arg, loop, depth-1) })
}

// latency returns about how many cycles a cheap operation takes.
func latency(v *ir.Value) int {
	switch v.Op {
	case ir.Mul, ir.MulHigh, ir.SMulHigh, ir.MulFold, ir.OnesCount, ir.LeadingZeros, ir.TrailingZeros:
		return 3
	}
	return 1
}

// Package amd64 is the back end for x86-64.
package amd64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

// Backend implements native.Backend. Its fields say which extensions it may use.
type Backend struct {
	BMI2, MOVBE, POPCNT, AVX bool
	// ZeroCounts is LZCNT and TZCNT.
	ZeroCounts bool
}

const (
	stateReg = r15
	// frameReg points to the spill slots of a function that is not a root.
	frameReg = rbp
)

var allocatable = regalloc.Set(0xffff) &^ regalloc.SetOf(rsp, stateReg)

// Registers implements native.Backend.
func (Backend) Registers() (regalloc.Set, regalloc.Reg) { return allocatable, frameReg }

const first, second, third, fourth = regalloc.First, regalloc.Second, regalloc.Third, regalloc.Fourth

// isImmediate reports whether an instruction of some width can hold v as its immediate.
func isImmediate(v *ir.Value, width isa.Width) bool {
	return v.Op == ir.Const && (width < 64 || ir.FitsInt32(v.Aux))
}

// isSource reports whether v can be an instruction's second operand as it is.
func isSource(v *ir.Value, width isa.Width) bool {
	return isImmediate(v, width) || v.Op == ir.Invariant || v.Op == ir.State
}

func when(cond bool, args regalloc.Args) regalloc.Args {
	if cond {
		return args
	}
	return 0
}

// Demand implements native.Backend.
func (b Backend) Demand(v *ir.Value) (d regalloc.Demand) {
	switch v.Op {
	case ir.Add, ir.Sub, ir.Mul, ir.And, ir.Or, ir.Xor:
		return arithmeticDemand(v)
	case ir.Shl, ir.Shr, ir.Sar:
		switch d.Reuses = first; {
		case v.Args[1].Op == ir.Const:
			d.Inline = second
		case b.BMI2:
			d.Reuses = 0
		default:
			d.Clobbers, d.Late = regalloc.SetOf(rcx), first
		}
	case ir.Rotate:
		d.Reuses, d.Spilled = when(!b.BMI2, first), first
	case ir.Neg, ir.Swap, ir.OnesCount, ir.SpendFuel:
		d.Reuses, d.Spilled = first, first
	case ir.LeadingZeros, ir.TrailingZeros:
		d.Reuses, d.Spilled, d.Temp = first, first, !b.ZeroCounts
	case ir.SignExtend:
		d.Spilled = first
	case ir.Div, ir.SDiv:
		d = regalloc.Demand{Spilled: first, Late: second, Clobbers: regalloc.SetOf(rax, rdx), Result: regalloc.SetOf(rax)}
	case ir.Mod, ir.SMod:
		d = regalloc.Demand{Spilled: first, Late: second, Clobbers: regalloc.SetOf(rax, rdx), Result: regalloc.SetOf(rdx)}
	case ir.MulHigh, ir.SMulHigh, ir.MulFold:
		d = regalloc.Demand{Inline: when(v.Args[1].Op == ir.Const, second), Late: first, Clobbers: regalloc.SetOf(rax, rdx), Result: regalloc.SetOf(rdx)}
	case ir.Select:
		d = comparisonDemand(v, v.Width)
		if isFlag(v) {
			d.Inline |= third | fourth
		} else {
			d.Reuses, d.Spilled = third|fourth, 0
		}
	case ir.Branch:
		return comparisonDemand(v, v.Width)
	case ir.Switch:
		d.Temp = true
	case ir.TailJump:
		d.Inline = when(v.Args[1].Op == ir.State, second)
	case ir.Guard:
		return comparisonDemand(v, 64)
	case ir.Speculate:
		d = regalloc.Demand{Inline: when(isSource(v.Args[1], 64), second), Spilled: second, Late: second, Reuses: first}
	case ir.Load, ir.LoadStable, ir.Address, ir.Store, ir.Update, ir.WithLoad:
		d.Inline = when(v.Args[0].Op == ir.State || v.Args[0].Is(0), first) | when(v.Args[1].Is(0), second) |
			when(!v.Op.HasResult() && isImmediate(v.Args[2], v.Width), third)
		if v.Op == ir.WithLoad {
			d.Late, d.Reuses = first|second, third
		}
	case ir.Atomic:
		return atomicDemand(v)
	}
	return d
}

func arithmeticDemand(v *ir.Value) regalloc.Demand {
	d := regalloc.Demand{Spilled: first | second, Reuses: first | second}
	if mask, ok := v.Args[1].Const(); isSource(v.Args[1], v.Width) || v.Op == ir.And && ok && mask <= ir.Mask(32) {
		d.Inline = second
	}
	switch {
	case v.Op == ir.Sub:
		d.Reuses, d.Late = first, second
	case v.Op == ir.Add && v.Args[0].Op == ir.State:
		d.Inline |= first
	}
	return d
}

func comparisonDemand(v *ir.Value, width isa.Width) regalloc.Demand {
	a, b := v.Args[0], v.Args[1]
	switch {
	case isImmediate(b, width):
		return regalloc.Demand{Inline: second | when(a.Op == ir.Invariant, first), Spilled: first}
	case isSource(b, width):
		return regalloc.Demand{Inline: second}
	case a.Op == ir.Invariant:
		return regalloc.Demand{Inline: first}
	}
	return regalloc.Demand{Spilled: first | second}
}

// isFlag reports whether the Select v chooses between 0 and 1.
func isFlag(v *ir.Value) bool {
	x, y := v.Args[2], v.Args[3]
	return x.Is(1) && y.Is(0) || x.Is(0) && y.Is(1)
}

func atomicDemand(v *ir.Value) regalloc.Demand {
	d := regalloc.Demand{Inline: when(v.Args[2].Op == ir.Const, third), Late: first, Reuses: second}
	switch v.Cond {
	case isa.AtomicFetchOr, isa.AtomicFetchAnd, isa.AtomicFetchXor, isa.AtomicCmpXchg:
		d.Late, d.Temp, d.Clobbers, d.Result = first|second, v.Cond != isa.AtomicCmpXchg, regalloc.SetOf(rax), regalloc.SetOf(rax)
	}
	return d
}

// Package arm64 is the back end for 64-bit Arm. It needs nothing beyond Armv8.0.
package arm64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

// Backend implements native.Backend. Its fields say which extensions it may use.
type Backend struct {
	LSE bool
}

const (
	// These two hold nothing from one value to the next.
	scratch        reg = 16
	addressScratch reg = 17

	stateReg reg = 26
	// frameReg points to the spill slots of a function that is not a root.
	frameReg reg = 27
	// linkReg holds the way back to Go, in every function and at every depth.
	linkReg reg = 30

	// A signal can arrive at any instruction, so these never change.
	systemReg    reg = 18
	goroutineReg reg = 28
	goFrameReg   reg = 29
)

var allocatable = ^regalloc.SetOf(scratch, addressScratch, stateReg, linkReg, systemReg, goroutineReg, goFrameReg, zr)

// Registers implements native.Backend.
func (Backend) Registers() (regalloc.Set, regalloc.Reg) { return allocatable, frameReg }

const first, second, third, fourth = regalloc.First, regalloc.Second, regalloc.Third, regalloc.Fourth

// Demand implements native.Backend. An inline constant is an immediate, or else zr.
func (b Backend) Demand(v *ir.Value) (d regalloc.Demand) {
	switch v.Op {
	case ir.Select:
		d.Inline = zeros(v) & (third | fourth)
	case ir.Speculate, ir.SpendFuel:
		d.Reuses = first
	case ir.Load, ir.LoadStable, ir.Store:
		d.Inline = zeros(v) & (second | third)
	case ir.Atomic:
		d.Inline, d.Late = zeros(v)&(second|third), first|second
		if !b.LSE {
			d.Late |= third
		}
	}
	if len(v.Args) > 0 && v.Args[0].Op == ir.State {
		d.Inline |= first
	}
	if len(v.Args) > 1 && v.Args[1].Op == ir.Const && takesImmediate(v, v.Args[1].Aux) {
		d.Inline |= second
	}
	return d
}

// zeros returns the arguments that are the constant 0.
func zeros(v *ir.Value) (args regalloc.Args) {
	for i, arg := range v.Args {
		if arg.Is(0) {
			args |= 1 << i
		}
	}
	return args
}

// takesImmediate reports whether v's instruction can hold c as its second operand.
func takesImmediate(v *ir.Value, c uint64) bool {
	switch v.Op {
	case ir.Add, ir.Sub:
		return fitsTwoAdditions(signed(c, v.Width))
	case ir.And, ir.Or, ir.Xor:
		return fitsLogical(c, v.Width) || isComplement(v)
	case ir.Shl, ir.Shr, ir.Sar:
		return true
	case ir.Branch, ir.Select, ir.Guard, ir.Speculate:
		if v.Cond == isa.JumpSet {
			return fitsLogical(c, comparedWidth(v))
		}
		return fitsArithmetic(signed(c, comparedWidth(v)))
	}
	return false
}

// comparedWidth returns at which width v compares its first two arguments. A check's own is that of its access.
func comparedWidth(v *ir.Value) isa.Width {
	if v.Op == ir.Guard || v.Op == ir.Speculate {
		return 64
	}
	return v.Width
}

func isComplement(v *ir.Value) bool {
	_, c, ok := v.WithConst(ir.Xor, v.Width)
	return ok && signed(c, v.Width) == -1
}

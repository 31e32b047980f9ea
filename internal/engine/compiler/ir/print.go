package ir

import (
	"fmt"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

func (b *Block) String() string { return fmt.Sprint("b", b.ID) }

func (v *Value) String() string {
	switch {
	case v.Op == Const && FitsInt32(v.Aux) && int64(v.Aux) < 1<<16:
		return fmt.Sprint(int64(v.Aux))
	case v.Op == Const:
		return fmt.Sprintf("%#x", v.Aux)
	case v.Op == State:
		return "state"
	case v.Op == Invariant:
		return fmt.Sprintf("state[%d]", v.Aux)
	}
	return fmt.Sprint("v", v.ID)
}

var conditionNames = map[isa.Op]string{
	isa.JumpEq: "==", isa.JumpNe: "!=", isa.JumpGt: ">", isa.JumpGe: ">=", isa.JumpLt: "<", isa.JumpLe: "<=",
	isa.JumpSGt: "s>", isa.JumpSGe: "s>=", isa.JumpSLt: "s<", isa.JumpSLe: "s<=", isa.JumpSet: "&",
}

// Long returns the whole of v's definition.
func (v *Value) Long() string {
	var text strings.Builder
	if v.Op.HasResult() {
		fmt.Fprintf(&text, "%v = ", v)
	}
	text.WriteString(v.Op.String())
	if v.Width != 0 && v.Op != Phi {
		fmt.Fprint(&text, v.Width)
	}
	if name := conditionNames[v.Cond]; name != "" {
		text.WriteString(" " + name)
	}
	for _, arg := range v.Args {
		fmt.Fprint(&text, " ", arg)
	}
	if v.Scale != 0 {
		fmt.Fprint(&text, " <<", v.Scale)
	}
	if v.Aux != 0 {
		fmt.Fprintf(&text, " [%d]", int64(v.Aux))
	}
	text.WriteString([...]string{Speculated: " speculated", Confined: " confined", Proved: " proved"}[v.Proof])
	for i, name := range [...]string{" writes", " signed", " swapped", " remaps", " small", " named", " inverted", " chased"} {
		if v.Flags&(1<<i) != 0 {
			text.WriteString(name)
		}
	}
	return text.String()
}

func (f *Func) String() string {
	var text strings.Builder
	for _, b := range f.Blocks {
		fmt.Fprintf(&text, "%v:", b)
		if len(b.Preds) > 0 {
			fmt.Fprint(&text, " from ", b.Preds)
		}
		if b.Trips != 0 {
			fmt.Fprint(&text, " trips ", b.Trips)
		}
		for v := range b.All {
			text.WriteString("\n\t" + v.Long())
		}
		if b.End.Op == Switch {
			fmt.Fprintf(&text, " by %d", f.Tables[b.End.Aux])
		}
		if len(b.Succs) > 0 {
			fmt.Fprint(&text, " to ", b.Succs)
		}
		text.WriteByte('\n')
	}
	return text.String()
}

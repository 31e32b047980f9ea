package bpfvm

import (
	"fmt"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// SetTrace has later runs call trace after each instruction, or stop doing so if it
// is nil. Traced runs are interpreted. The Step is reused, but a copy of it stays
// valid. SetTrace has no effect during a run.
func (r *Runner) SetTrace(trace func(*Step)) {
	if r.machine.Running {
		return
	}
	r.machine.Observer = nil
	if trace != nil {
		r.machine.Observer = &tracer{report: trace}
	}
}

// A Step is an instruction that has run, and what it did.
//
// A call comes before the instructions that it leads to. A helper that runs a
// callback or makes a tail call then comes again, Resumed, with its result.
type Step struct {
	Location
	// Source is the text of the line, if that is known.
	Source string
	// NewLine is set if the step starts another line or function, or returns to one.
	NewLine bool
	// Depth is how many calls of any kind are in progress.
	Depth int

	// Before and After are r0 to r10.
	Before, After [11]uint64
	// Writes has what the instruction stored, or what its helper changed.
	Writes []Write

	// Helper is the name of the one that the instruction called, if any.
	Helper string
	// Unfinished is set if a call has yet to return.
	Unfinished, Resumed bool
	// Faulted is set if the sandbox stopped the run at this instruction.
	Faulted bool

	object *object.Object
	next   int    // the index of the instruction that followed, or negative
	call   string // the helper with its arguments, or the function that was entered
	result value
}

// A Write is a change to memory. Old and New differ in length only if a helper has resized the input.
type Write struct {
	Address  uint64
	Old, New []byte

	where value
}

// A value is a number, and what it stood for at the time.
type value struct {
	number uint64
	region string // that it points into, at offset
	offset int64
	name   string // of a map, a function or an error
}

// String returns the step as "bpfvm run --trace" prints it, after a line with its source if NewLine is set.
func (s *Step) String() string {
	if s.object == nil {
		return ""
	}
	const deepest, width = 16, 36
	var out strings.Builder
	indent := strings.Repeat("  ", min(s.Depth, deepest))
	if s.NewLine && s.File != "" {
		fmt.Fprintln(&out, object.Printable(strings.TrimRight(indent+s.prefix()+strings.TrimSpace(s.Source), " ")))
	} else if s.NewLine && s.Function != "" {
		fmt.Fprintln(&out, object.Printable(indent+s.Function+":"))
	}
	lead := fmt.Sprintf("%s%6d  %-*s  ", indent, s.Instruction, width, isa.Format(s.object.Code, s.Instruction))
	effects := s.effects()
	for i, effect := range effects {
		effects[i] = object.Printable(effect)
	}
	out.WriteString(strings.TrimRight(lead+strings.Join(effects, "\n"+strings.Repeat(" ", len(lead))), " "))
	return out.String()
}

// effects describes each thing that the step did.
func (s *Step) effects() (effects []string) {
	ins := s.object.Code[s.Instruction]
	register, writesRegister := resultRegister(ins)
	switch call := s.call; {
	case s.Faulted:
		effects = append(effects, strings.TrimSpace(call+" faults"))
	case s.Unfinished && s.Helper == "":
		effects = append(effects, "enters "+call)
	case s.Unfinished:
		effects = append(effects, call+" ...")
	case s.Helper != "":
		effects = append(effects, call+" = "+s.result.format(s.object))
	case s.next < 0:
		effects = append(effects, "returns "+s.result.format(s.object))
	case writesRegister:
		effects = append(effects, fmt.Sprintf("r%d = %s", register, s.result.format(s.object)))
	case s.next != s.Instruction+1:
		effects = append(effects, fmt.Sprint("jumps to ", s.next))
	}
	for _, w := range s.Writes {
		if len(w.New) != len(w.Old) {
			effects = append(effects, fmt.Sprintf("%s = %s, now %d bytes, not %d", w.where.region, formatBytes(w.New), len(w.New), len(w.Old)))
		} else {
			effects = append(effects, fmt.Sprintf("%s = %s, was %s", w.where.pointer(s.object), formatBytes(w.New), formatBytes(w.Old)))
		}
	}
	return effects
}

// resultRegister returns the register in which an instruction leaves a result, or else r0.
func resultRegister(ins isa.Instruction) (isa.Register, bool) {
	written := ins.Writes()
	for r := isa.R0; r <= isa.R10; r++ {
		if written.Has(r) {
			return r, true
		}
	}
	return isa.R0, false
}

func formatBytes(data []byte) string {
	const shown = 32
	if len(data) > shown {
		return fmt.Sprintf("[%x]...", data[:shown])
	}
	return fmt.Sprintf("[%x]", data)
}

func (v value) format(o *object.Object) string {
	const small = 1 << 16
	switch signed := int64(v.number); {
	case v.name != "":
		return v.name
	case v.region != "" && v.number>>32 == 0:
		// The input's addresses are low enough to be mere numbers too.
		return fmt.Sprintf("%#x (%s)", v.number, v.pointer(o))
	case v.region != "":
		return v.pointer(o)
	case -small < signed && signed < 10:
		return fmt.Sprint(signed)
	case 0 < signed && signed < small:
		return fmt.Sprintf("%#x (%d)", signed, signed)
	}
	return fmt.Sprintf("%#x", v.number)
}

// pointer names an address by the global that holds it, or else by its region.
func (v value) pointer(o *object.Object) string {
	for _, g := range o.Globals {
		if within := v.offset - int64(g.Offset); o.Refs[g.Ref].Name == v.region && 0 <= within && within < int64(g.Size) {
			return fmt.Sprintf("%s%+d", g.Name, within)
		}
	}
	if v.region == "" {
		return fmt.Sprintf("%#x", v.number)
	}
	return fmt.Sprintf("%s%+d", v.region, v.offset)
}

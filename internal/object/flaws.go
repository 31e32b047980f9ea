package object

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

// A Flaw is why an instruction cannot run. Linux loads each program alone, so a
// flaw must stop only the programs that reach it.
type Flaw struct {
	Index       int    // in Code
	Instruction string // as it was, if it is not valid
	Reason, Fix string

	// Fatal stops every program that calls the function, on any path. Other flaws
	// stop only a run that gets there, since programs guard against them.
	Fatal bool
	// Unsure means that we lack something which Linux may have.
	Unsure bool
}

func (f *Flaw) Error() string { return strings.TrimSuffix(f.Reason+": "+f.Fix, ": ") }

// Refusal returns the error of a load that f stops. It wraps an [*isa.Error].
func (o *Object) Refusal(f *Flaw) error {
	return o.Locate(&isa.Error{Index: f.Index, Reason: f.Error()})
}

// Locate puts the source position, if it is known, before the error of an instruction.
func (o *Object) Locate(err error) error {
	if refusal, ok := errors.AsType[*isa.Error](err); ok {
		if line := o.LineAt(refusal.Index); line != nil && line.File != "" {
			return fmt.Errorf("%s:%d: %w", path.Base(line.File), line.Line, err)
		}
	}
	return err
}

// Poison replaces a flaw's instruction with a call that faults. o must have its own Code and Refs.
func (o *Object) Poison(f *Flaw) {
	code := o.Code[f.Index:]
	if code[0].Opcode == OpcodeWide && len(code) > 1 && code[1].Opcode == 0 {
		code[1] = isa.Instruction{Opcode: OpcodeJump}
	}
	code[0] = o.addPoison(f)
}

func (o *Object) addPoison(f *Flaw) (call isa.Instruction) {
	name := "unresolved"
	if f.Fatal {
		name = "refused"
	}
	o.Refs = append(o.Refs, Ref{Kind: Poison, Name: name, Flaw: f})
	return isa.Instruction{Opcode: OpcodeCall, Src: SrcCallBTF, Imm: int32(len(o.Refs) - 1)}
}

// Flaws holds a fatal flaw for each function that has one, or that calls or takes
// the address of a function that does. The key is the function's Start.
type Flaws map[int]*Flaw

// First returns the flaw of the first of some functions that has one, or nil.
func (flaws Flaws) First(functions []*Function) *Flaw {
	for _, f := range functions {
		if flaws[f.Start] != nil {
			return flaws[f.Start]
		}
	}
	return nil
}

// StopAll reports whether there are functions, and each has a flaw.
func (flaws Flaws) StopAll(functions []*Function) bool {
	return len(functions) > 0 && !slices.ContainsFunc(functions, func(f *Function) bool { return flaws[f.Start] == nil })
}

// Isolate validates the code. It returns the fatal flaws, and an object with valid
// code, in which each function that has one faults at once. It does not change o.
func (o *Object) Isolate() (*Object, Flaws, error) {
	if len(o.Code) == 0 && len(o.Functions) == 0 {
		// It has only maps or data, and whatever takes valid code expects an instruction.
		o = o.Clone()
		o.Code = []isa.Instruction{{Opcode: OpcodeExit}}
	}
	flaws, err := o.poisoned(), isa.Validate(o.Code)
	for i := 0; err != nil && i < len(o.Functions); i++ {
		if f := &o.Functions[i]; flaws[f.Start] == nil {
			if flaw := o.validate(f); flaw != nil {
				flaws[f.Start] = flaw
			}
		}
	}
	if len(flaws) == 0 {
		return o, nil, err
	}
	o.spread(flaws)
	isolated, exit := o.Clone(), isa.Instruction{Opcode: OpcodeExit}
	for _, f := range o.Functions {
		if flaw := flaws[f.Start]; flaw != nil {
			call := isolated.addPoison(flaw)
			for at := f.Start; at < f.End; at++ {
				isolated.Code[at] = call
			}
			if f.End > f.Start+1 {
				isolated.Code[f.End-1] = exit
			} else if f.End == len(isolated.Code) {
				isolated.Code = append(isolated.Code, exit)
			}
		}
	}
	return isolated, flaws, isa.Validate(isolated.Code)
}

// poisoned returns the first fatal flaw that has been recorded in each function.
func (o *Object) poisoned() Flaws {
	flaws := Flaws{}
	for _, ref := range slices.Backward(o.Refs) {
		if ref.Kind == Poison && ref.Flaw.Fatal {
			if f := o.FunctionAt(ref.Flaw.Index); f != nil {
				flaws[f.Start] = ref.Flaw
			}
		}
	}
	return flaws
}

// validate returns what is wrong with one function's instructions, or nil.
func (o *Object) validate(f *Function) *Flaw {
	code := slices.Clone(o.Code[f.Start:f.End])
	for i, ins := range code {
		// isa.Validate sees only this function, so a reference to another becomes one to itself.
		target, ok := ins.Target(f.Start + i)
		if other := o.FunctionAt(target); ok && refersToFunction(ins) && other != nil && other != f && o.Code[target].Opcode != 0 {
			code[i].Imm = -1
		}
	}
	invalid, ok := errors.AsType[*isa.Error](isa.Validate(code))
	if !ok {
		return nil
	}
	at := f.Start + invalid.Index
	return &Flaw{Index: at, Instruction: isa.Format(o.Code, at), Reason: invalid.Reason, Fatal: true, Unsure: strings.HasSuffix(invalid.Reason, "not yet supported")}
}

// spread passes flaws on to the functions that refer to flawed ones.
func (o *Object) spread(flaws Flaws) {
	callers := map[int][]int{}
	var pending []int
	for _, f := range o.Functions {
		if flaws[f.Start] != nil {
			pending = append(pending, f.Start)
			continue
		}
		for at := f.Start; at < f.End; at++ {
			if target, ok := o.Code[at].Target(at); ok && (target < f.Start || target >= f.End) {
				if callee := o.FunctionAt(target); callee != nil {
					callers[callee.Start] = append(callers[callee.Start], f.Start)
				}
			}
		}
	}
	for ; len(pending) > 0; pending = pending[1:] {
		for _, caller := range callers[pending[0]] {
			if flaws[caller] == nil {
				flaws[caller], pending = flaws[pending[0]], append(pending, caller)
			}
		}
	}
}

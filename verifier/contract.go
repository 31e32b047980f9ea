package verifier

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// A Contract says what a helper needs of its arguments, and promises of its result.
// The zero Contract is that of a helper that reads no argument and returns any number.
type Contract struct {
	// Name is what refusals call the helper.
	Name string
	// Args describes r1 onwards.
	Args []Arg
	// Result describes r0.
	Result Result
}

// An Arg is what a helper needs of one argument.
type Arg struct {
	Kind ArgKind
	// Size is how many bytes are Readable or Writable. If it is 0, the next argument
	// says, and must be a Length.
	Size int
	// OrNull allows a null pointer in place of Readable or Writable memory.
	OrNull bool
	// Params lists what a Callback is passed: the number of one of the helper's own
	// arguments, from 1, or 0 for any number.
	Params []int
}

// An ArgKind is a kind of argument.
type ArgKind uint8

// The kinds of argument.
const (
	Number   ArgKind = iota // not a pointer
	Anything                // a number or a pointer, which the helper does not follow
	Readable                // memory that the helper reads
	Writable                // memory that the helper may write
	Length                  // of the memory in the argument before; it may be 0
	Map                     // a map's handle
	Context                 // the context that a Platform gives the program
	Callback                // a function that the helper may call any number of times
	Release                 // memory from a Result with MustRelease, which is given back here
)

// A Result is what a helper returns: a number, or if Size is set, memory that it lends.
type Result struct {
	// Min and Max, unless both are 0, bound the number.
	Min, Max int64

	Size             int
	ReadOnly, OrNull bool
	// MustRelease makes every path pass the memory to a Release argument before it ends.
	MustRelease bool
}

// maxSize is the most memory that a contract can speak of.
const maxSize = 1<<29 - 1

// declarations holds the host's promises in the engine's form.
type declarations struct {
	inputLength         bounds.Range
	helpers, btfHelpers map[int32]*proof.Contract
	externs             map[string]*proof.Contract
}

func (o *Options) declarations() (*declarations, error) {
	var d declarations
	var errs [3]error
	d.helpers, errs[0] = translateAll(o.Helpers, "helper ")
	d.btfHelpers, errs[1] = translateAll(o.BTFHelpers, "BTF helper ")
	d.externs, errs[2] = translateAll(o.Externs, "")
	if o.Host != nil {
		addEffects(d.helpers, o.Host.Helpers)
		addEffects(d.btfHelpers, o.Host.BTFHelpers)
		addEffects(d.externs, o.Host.Externs)
	}
	longest := cmp.Or(o.MaxInput, sandbox.MaxRegionSize)
	if o.MinInput < 0 || o.MinInput > longest || longest > sandbox.MaxRegionSize {
		return nil, fmt.Errorf("the input's length cannot be from %d to %d: it must lie between 0 and %d", o.MinInput, longest, sandbox.MaxRegionSize)
	}
	d.inputLength = bounds.Signed(int64(o.MinInput), int64(longest))
	if o.Steps < 0 || o.Steps > maxSteps {
		return nil, fmt.Errorf("the cap on steps must be between 1 and %d, not %d", maxSteps, o.Steps)
	}
	return &d, errors.Join(errs[:]...)
}

// maxSteps keeps the record of a path, which grows with the steps, to some hundreds of megabytes.
const maxSteps = 100 * DefaultSteps

func addEffects[K comparable](contracts map[K]*proof.Contract, helpers map[K]bpfvm.Helper) {
	for key, c := range contracts {
		if helpers[key].MovesInput {
			c.Effects |= proof.MovesPacket
		}
		if helpers[key].TailCalls {
			c.Effects |= proof.MovesPacket | proof.TailCalls
		}
	}
}

// over returns target with the host's promises in place of its own.
func (d *declarations) over(target *proof.Target, o *object.Object) *proof.Target {
	combined := *target
	combined.InputLength = d.inputLength
	combined.Helper = func(op isa.Op, imm int32) *proof.Contract {
		declared := d.helpers[imm]
		if op == isa.CallBTF {
			if declared = d.btfHelpers[imm]; imm >= 0 && int(imm) < len(o.Refs) {
				declared = d.externs[o.Refs[imm].Name]
			}
		}
		if declared != nil {
			return declared
		}
		return target.Helper(op, imm)
	}
	return &combined
}

func translateAll[K comparable](contracts map[K]Contract, prefix string) (map[K]*proof.Contract, error) {
	translated := make(map[K]*proof.Contract, len(contracts))
	for key, c := range contracts {
		name := cmp.Or(c.Name, fmt.Sprint(prefix, key))
		contract, err := c.translate(name)
		if err != nil {
			return nil, fmt.Errorf("the contract of %s: %w", name, err)
		}
		translated[key] = contract
	}
	return translated, nil
}

func (c *Contract) translate(name string) (_ *proof.Contract, err error) {
	if len(c.Args) > 5 {
		return nil, fmt.Errorf("it has %d arguments, but a helper takes at most 5", len(c.Args))
	}
	contract := &proof.Contract{Name: name, Args: make([]proof.Arg, len(c.Args))}
	for i, arg := range c.Args {
		if contract.Args[i], err = c.translateArg(i); err == nil && arg.Kind == Callback {
			err = c.translateCallback(contract, arg)
		}
		if err != nil {
			return nil, fmt.Errorf("argument %d %w", i+1, err)
		}
	}
	switch r := c.Result; {
	case r.Min > r.Max || r.Size < 0 || r.Size > maxSize:
		return nil, fmt.Errorf("its result needs Min <= Max, and a Size from 0 to %d", maxSize)
	case r.Size == 0 && (r.OrNull || r.MustRelease || r.ReadOnly):
		return nil, errors.New("its result is described as memory, but has no Size")
	case r.Size > 0:
		lent := &proof.Type{Name: "the memory from " + name, Size: r.Size, ReadOnly: r.ReadOnly}
		contract.Result = proof.Shape{Kind: proof.Memory, Type: lent, MaybeNull: r.OrNull}
		if r.MustRelease {
			contract.Effects, lent.ReleasedBy = proof.Acquires, "the helper that releases it"
		}
	case r.Min == 0 && r.Max == 0:
		contract.Result = proof.AnyNumber()
	default:
		contract.Result = proof.NumberIn(bounds.Signed(r.Min, r.Max))
	}
	return contract, nil
}

var simpleArgs = map[ArgKind]proof.Arg{
	Number: {Kind: proof.ArgNumber}, Anything: {Kind: proof.ArgAnything}, Length: {Kind: proof.ArgSize, Flags: proof.OrZero},
	Map: {Kind: proof.ArgMap}, Context: {Kind: proof.ArgContext}, Callback: {Kind: proof.ArgCallback},
	Release: {Kind: proof.ArgRecord, Flags: proof.Releases},
}

func (a Arg) needsLength() bool { return (a.Kind == Readable || a.Kind == Writable) && a.Size == 0 }

func (c *Contract) translateArg(i int) (proof.Arg, error) {
	arg := c.Args[i]
	switch {
	case arg.Kind > Release:
		return proof.Arg{}, fmt.Errorf("has the unknown kind %d", arg.Kind)
	case arg.Kind == Length && (i == 0 || !c.Args[i-1].needsLength()):
		return proof.Arg{}, errors.New("is a Length, but does not follow memory without a Size")
	case arg.needsLength() && (i+1 == len(c.Args) || c.Args[i+1].Kind != Length):
		return proof.Arg{}, errors.New("is memory without a Size, so a Length must follow it")
	case arg.Size < 0 || arg.Size > maxSize:
		return proof.Arg{}, fmt.Errorf("needs a Size from 0 to %d", maxSize)
	case arg.Kind != Readable && arg.Kind != Writable:
		return simpleArgs[arg.Kind], nil
	}
	memory := proof.Arg{Kind: proof.ArgMemory, Flags: proof.OrPacket}
	if arg.Size > 0 {
		memory.Type = &proof.Type{Name: "the argument", Size: arg.Size}
	}
	if arg.Kind == Writable {
		memory.Flags |= proof.Written
	}
	if arg.OrNull {
		memory.Flags |= proof.OrNull
	}
	return memory, nil
}

func (c *Contract) translateCallback(contract *proof.Contract, arg Arg) error {
	if contract.Callback != nil || len(arg.Params) > 5 {
		return errors.New("must be the only Callback, and have at most 5 Params")
	}
	contract.Callback = &proof.Callback{Returns: proof.AnyResult}
	for _, n := range arg.Params {
		if n < 0 || n > len(c.Args) {
			return fmt.Errorf("passes on argument %d, which does not exist", n)
		}
		contract.Callback.Params = append(contract.Callback.Params, proof.Param{Register: isa.Register(n), Shape: proof.AnyNumber()})
	}
	return nil
}

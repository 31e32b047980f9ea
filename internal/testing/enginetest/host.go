package enginetest

import (
	"errors"
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

// A subject is a program in the form that can be loaded.
type subject struct {
	*progen.Program
	object *object.Object
}

func newSubject(p *progen.Program) (*subject, error) {
	code, err := asm.Assemble(p.String())
	if err != nil {
		return nil, err
	}
	o := object.FromCode(code, isa.LittleEndian)
	if p.BigEndian {
		o.ByteOrder = isa.BigEndian
	}
	constants := make([]byte, progen.DataSize)
	fill(constants, p.Seed, 0, o.ByteOrder)
	progen.AddTables(constants)
	o.Refs = []object.Ref{
		progen.DataRef: {Kind: object.Data, Name: ".data", Size: progen.DataSize},
		progen.ConstantRef: {
			Kind: object.Data, Name: ".rodata", Size: progen.DataSize, Contents: constants, ReadOnly: true,
			Pointers: []object.Pointer{{Offset: progen.DataSize - 8, Ref: progen.DataRef}},
		},
		progen.ArrayRef:   {Kind: object.Map, Name: "array"},
		progen.TableRef:   {Kind: object.Map, Name: "table"},
		progen.MixRef:     {Kind: object.ExternFunction, Name: "mix"},
		progen.HashRef:    {Kind: object.Map, Name: "hash"},
		progen.IndexedRef: {Kind: object.Map, Name: "indexed"},
	}
	if p.Entries {
		addEntries(o)
	}
	return &subject{p, o}, isa.Validate(code)
}

// addEntries makes a program of each function that is called.
func addEntries(o *object.Object) {
	var starts []int
	for at, ins := range o.Code {
		if target, ok := ins.Target(at); ok && ins.Form().Op == isa.CallLocal && target > 0 {
			starts = append(starts, target)
		}
	}
	slices.Sort(starts)
	for _, start := range slices.Compact(starts) {
		o.Functions[len(o.Functions)-1].End = start
		o.Functions = append(o.Functions, object.Function{Name: fmt.Sprint("at", start), Start: start, End: len(o.Code), Program: true})
	}
}

// successor is a program of another module, for tail calls. By the input's
// length it returns, faults, finishes in a packet load, or moves the input.
var successor = asm.MustAssemble(fmt.Sprintf(`
	r0 = *(u8 *)skb[2]
	r6 = r0
	r1 = %d
	r2 = *(u64 *)(r1 + 16)
	r6 += r2
	if r6 & 3 goto done
	r1 = 40
	call %d
done:
	r0 = r6
	exit`, bpfvm.InputAddress, progen.MoveInput))

// A host is a loaded subject, and all that progen says it may use.
type host struct {
	*subject
	modules  []*bpfvm.Module
	programs []*bpfvm.Program // the subject's, and then the successor if there is one
	runners  []*bpfvm.Runner  // of the subject's programs

	variable, readOnly, array *buffer
	indexed                   *indexedMap

	// The rest belongs to the run in progress.
	trial
	context     *buffer
	lentBuffers [progen.Buffers]*buffer
	buffers     []*buffer
	calls       []helperCall
	charged     uint64
	tailCalls   int
}

func newHost(s *subject, c Configuration, budget uint64) (*host, error) {
	skew := int(s.Seed % 11 % 8)
	h := &host{
		subject:  s,
		variable: newBuffer("variable", progen.VariableSize, skew),
		readOnly: newBuffer("read-only variable", progen.VariableSize, 0),
		array:    newBuffer("array", progen.ArrayEntries*progen.ArrayStride*progen.ArrayCPUs, skew&4),
	}
	var err error
	if h.indexed, err = newIndexedMap(s.Seed); err != nil {
		return nil, err
	}
	helpers := h.helpers()
	options := bpfvm.Options{
		Budget: budget, ContextInR1: s.ContextInR1, ReadOnlyInput: s.ReadOnlyInput, Helpers: helpers,
		BTFHelpers: map[int32]bpfvm.Helper{progen.MixBTF: helpers[progen.Mix]},
		Externs:    map[string]bpfvm.Helper{"mix": helpers[progen.Mix]},
		Maps: []*bpfvm.Map{
			{Name: "array", FD: progen.ArrayFD, Values: h.array.data, Entries: progen.ArrayEntries, Stride: progen.ArrayStride},
			{Name: "table"},
			{Name: "hash", KeySize: progen.HashKeySize, Find: h.find},
			h.indexed.describe(),
		},
		Variables: []bpfvm.Variable{
			{ID: progen.Variable, Data: h.variable.data},
			{ID: progen.ReadOnlyVariable, Data: h.readOnly.data, ReadOnly: true},
		},
	}
	specs := []*bpfvm.Spec{s.spec()}
	if s.MovesInput {
		specs = append(specs, bpfvm.NewSpec(successor, s.object.ByteOrder))
	}
	for _, spec := range specs {
		module, err := c.Load(spec, options)
		if err != nil {
			return nil, err
		}
		h.modules = append(h.modules, module)
		for _, name := range spec.Programs() {
			program, err := module.Program(name)
			if err != nil {
				return nil, err
			}
			h.programs = append(h.programs, program)
		}
	}
	h.runners = make([]*bpfvm.Runner, len(s.object.Functions))
	return h, nil
}

// find is the Find of progen.HashRef. Every byte of the key counts.
func (h *host) find(key []byte, cpu int) []byte {
	entry := int(key[0]) + 2*int(key[1]) + 3*int(key[2]) + int(key[3]) + cpu
	if entry%7 >= progen.ArrayEntries {
		return nil
	}
	return h.array.data[entry%7*progen.ArrayStride:][:progen.ArrayStride]
}

func (h *host) close() {
	for _, module := range h.modules {
		module.Close()
	}
}

// A trial is all that decides one run. Memory is filled anew for each, but the
// Runner is kept, so that anything which a run leaves in it shows in the next.
type trial struct {
	seed    uint64
	length  int
	skew    int // of host addresses
	cpu     uint32
	program int
}

func (t trial) String() string {
	return fmt.Sprintf("program %d on %d bytes (contents %d, skew %d, lane %d)", t.program, t.length, t.seed, t.skew, t.cpu)
}

// give fills b, and has it checked when the run ends.
func (h *host) give(b *buffer) *buffer {
	h.buffers = append(h.buffers, b)
	fill(b.data, h.seed, uint64(len(h.buffers)), h.object.ByteOrder)
	return b
}

// describeInput puts the input's bounds in the context.
func (h *host) describeInput(length int) {
	sandbox.Encode(h.context.data[:4], bpfvm.InputAddress, h.object.ByteOrder)
	sandbox.Encode(h.context.data[4:8], bpfvm.InputAddress+uint64(length), h.object.ByteOrder)
}

// run runs a trial, with a trace if that is not nil.
func (h *host) run(t trial, trace func(*bpfvm.Step)) (*outcome, error) {
	h.trial, h.buffers, h.calls, h.charged, h.tailCalls, h.lentBuffers = t, nil, nil, 0, 0, [progen.Buffers]*buffer{}
	input := h.give(newBuffer("input", t.length, t.skew))
	h.context = h.give(newBuffer("context", progen.ContextSize, t.skew&4))
	h.describeInput(t.length)
	h.give(h.variable)
	h.give(h.readOnly)
	h.give(h.array)
	h.indexed.refill(t.seed)
	data, constants := make([]byte, progen.DataSize), make([]byte, progen.DataSize)
	fill(data, t.seed, 0, h.object.ByteOrder)
	dataSection, err1 := h.modules[0].Global(".data")
	constantSection, err2 := h.modules[0].Global(".rodata")
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	if err := dataSection.Set(data); err != nil {
		return nil, err
	}

	if h.runners[t.program] == nil {
		h.runners[t.program] = h.programs[t.program].NewRunner()
		h.runners[t.program].SetHost(h)
	}
	runner := h.runners[t.program]
	runner.SetContextData(h.context.data)
	runner.SetLane(t.cpu)
	runner.SetTrace(trace)
	result := &outcome{}
	result.r0, result.err = runner.Run(input.data)

	result.calls, result.memory = h.calls, []snapshot{{".data", data}, {".rodata", constants}, {"indexed", h.indexed.contents()}}
	problems := []error{dataSection.Get(data), constantSection.Get(constants)}
	for _, b := range h.buffers {
		result.memory = append(result.memory, snapshot{b.name, slices.Clone(b.data)})
		problems = append(problems, b.checkGuards())
	}
	return result, errors.Join(problems...)
}

package kernel

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// This file builds a context from the names of its fields, and from the arguments of what is traced.

// Traces reports whether p watches a function or an event, rather than traffic.
func (p *Program) Traces() bool { return (tracers | structOps).Has(p.Type) }

// seesResult reports whether the function's result follows its arguments in the context.
func (p *Program) seesResult() bool {
	return p.At(ebpf.AttachTraceFExit, ebpf.AttachModifyReturn, ebpf.AttachLSMMac, ebpf.AttachLSMCgroup, abi.AttachFunctionSession)
}

func (p *Program) seesOnlyResult() bool {
	return strings.HasPrefix(p.hook(), "kret") || p.hook() == "uretprobe" || p.isSystemCallEvent() && strings.Contains(p.Target, "sys_exit")
}

// takesArguments reports whether the context is just the words of a function's arguments.
func (p *Program) takesArguments() bool {
	return p.Traces() && !(kprobe | perfEvent | syscall | 1<<ebpf.TracePoint).Has(p.Type) && !p.At(ebpf.AttachTraceIter)
}

// hook returns the word that the section's name starts with.
func (p *Program) hook() string {
	name := strings.TrimPrefix(p.Function.Section, "?")
	return name[:strings.IndexAny(name+"/", "/.")]
}

// wrapsSystemCall reports whether the traced function's one argument is the process's registers.
func (p *Program) wrapsSystemCall() bool {
	return p.hook() == "ksyscall" || p.Type == ebpf.Kprobe && slices.ContainsFunc([]string{"__x64_sys_", "__arm64_sys_"}, func(prefix string) bool {
		return strings.HasPrefix(p.Target, prefix)
	})
}

func (p *Program) isSystemCallEvent() bool {
	return p.Type == ebpf.TracePoint && (strings.HasPrefix(p.Target, "syscalls/") || strings.HasPrefix(p.Target, "raw_syscalls/"))
}

// watchesProcess reports whether what p is given points into the process.
func (p *Program) watchesProcess() bool {
	return p.wrapsSystemCall() || p.isSystemCallEvent() || slices.Contains([]string{"uprobe", "uretprobe", "usdt"}, p.hook())
}

// buildContext replaces the setup's Context with what its Fields, Args and Return make.
func (r *Run) buildContext() (err error) {
	p, s := r.program, &r.setup
	if s.Fields != nil {
		if s.Context, err = r.buildFields(); err != nil {
			return err
		}
	}
	if s.Args == nil && s.Return == nil {
		return nil
	}
	s.Context = append(slices.Clone(s.Context), make([]byte, max(blankContextSize-len(s.Context), 0))...)
	switch r.memory.TakesText = true; {
	case s.Return == nil && p.seesOnlyResult():
		return fmt.Errorf("%s runs after its function has returned, so it needs a result rather than arguments", p.Name())
	case p.Type == ebpf.Kprobe:
		return r.buildRegisters()
	case p.isSystemCallEvent():
		const first = 2 // after the common fields and the call's number
		return errors.Join(r.buildWords(first, s.Args, nil), r.buildResult(first, nil))
	case p.Type == ebpf.TracePoint, !p.Traces(), p.Type == ebpf.PerfEvent, p.At(ebpf.AttachTraceIter):
		return fmt.Errorf("%s is not given a function's arguments: set the fields of its context instead", p.Name())
	case s.Return != nil && !p.seesResult():
		return fmt.Errorf("%s runs before its function returns, so it is given no result", p.Name())
	}
	params, result := r.signature()
	if r.arguments = max(len(s.Args), len(params)); result != nil && len(s.Args) > len(params) {
		return fmt.Errorf("args: %s takes %d, not %d", p.Target, len(params), len(s.Args))
	}
	return errors.Join(r.buildWords(0, s.Args, params), r.buildResult(r.arguments, result))
}

// signature returns the type of each word of the traced function's arguments, and of its result, as far as the kernel's types say.
func (r *Run) signature() (params []btf.Type, result btf.Type) {
	if r.KernelTypes == nil || r.program.watchesProcess() {
		return nil, nil
	}
	prototype, err := r.program.Prototype(r.KernelTypes)
	if err != nil {
		return nil, nil
	}
	for _, param := range prototype.Params {
		if size, _ := btf.Sizeof(param.Type); size > 8 {
			params = append(params, nil, nil)
		} else {
			params = append(params, param.Type)
		}
	}
	return params, prototype.Return
}

// buildWord stores an argument or a result in a register, or in a word of the context.
func (r *Run) buildWord(path string, value any, t btf.Type, word []byte) error {
	if value == nil {
		return nil
	}
	if _, isPointer := btf.As[*btf.Pointer](t); !isPointer {
		if enum, ok := btf.As[*btf.Enum](t); ok {
			t = &btf.Enum{Name: enum.Name, Size: 8, Signed: enum.Signed, Values: enum.Values}
		} else if _, isNumber := btf.As[*btf.Int](t); isNumber && marshal.SizeFor(nil, t) < 8 { // too small to be an address
			n, err := marshal.Word(value)
			r.Order.Binary().PutUint64(word, n)
			return marshal.ErrorAt(path, err)
		} else {
			t = memory.Word
		}
	}
	return r.memory.Encode(path, value, t, word[:8], r.program.watchesProcess())
}

func (r *Run) buildArguments(args []any, params []btf.Type, most int, word func(i int) []byte) error {
	if len(args) > most {
		return fmt.Errorf("args: the program can be given %d, not %d", most, len(args))
	}
	params = append(params, make([]btf.Type, len(args))...)
	for i, value := range args {
		if err := r.buildWord(fmt.Sprintf("args[%d]", i), value, params[i], word(i)); err != nil {
			return err
		}
	}
	return nil
}

// maxArguments is how many words Linux passes to a program.
const maxArguments = 12

func (r *Run) buildWords(first int, args []any, params []btf.Type) error {
	return r.buildArguments(args, params, maxArguments, func(i int) []byte { return r.setup.Context[8*(first+i):] })
}

func (r *Run) buildResult(index int, t btf.Type) error {
	return r.buildWord("return", r.setup.Return, t, r.setup.Context[8*min(index, maxArguments):])
}

// A convention says where in struct pt_regs a machine has the things of a call.
type convention struct {
	arguments, systemCall []int
	result, pc, size      int
}

// convention returns that of the machine that the object was built for, as its struct pt_regs tells. By default it is x86-64.
func (s *System) convention() (convention, error) {
	layout := s.types.Named("pt_regs")
	if marshal.HasField(layout, "orig_x0") || marshal.HasField(s.types.Named("user_pt_regs"), "regs") {
		const originalX0 = 272
		return convention{[]int{0, 8, 16, 24, 32, 40, 48, 56}, []int{0, 8, 16, 24, 32, 40, originalX0}, 0, 256, 336}, nil
	}
	known := marshal.Members(layout) == nil
	at := func(name string, usual int) int {
		for _, spelling := range []string{name, "r" + name} {
			if _, offset, ok := marshal.FieldAt(layout, spelling); ok && offset+8 <= blankContextSize {
				known = true
				return offset
			}
		}
		return usual
	}
	di, si, dx, r8, r9 := at("di", 112), at("si", 104), at("dx", 96), at("r8", 72), at("r9", 64)
	c := convention{[]int{di, si, dx, at("cx", 88), r8, r9}, []int{di, si, dx, at("r10", 56), r8, r9}, at("ax", 80), at("ip", 128), blankContextSize}
	if !known {
		return c, errors.New("args: the object's struct pt_regs is not x86-64's or arm64's, so set the registers by name in the context")
	}
	return c, nil
}

func (r *Run) buildRegisters() error {
	c, err := r.convention()
	if err != nil {
		return err
	}
	s, order := &r.setup, r.Order.Binary()
	params, result := r.signature()
	registers, offsets := s.Context, c.arguments
	if r.program.wrapsSystemCall() {
		registers, offsets = make([]byte, c.size), c.systemCall[:6]
		if r.userRegisters, err = r.memory.Place("args", registers, nil, false); err != nil {
			return err
		}
		registers = r.memory.From(r.userRegisters)
		order.PutUint64(s.Context[c.arguments[0]:], r.userRegisters)
	}
	err = r.buildArguments(s.Args, params, len(offsets), func(i int) []byte { return registers[offsets[i]:] })
	if len(c.systemCall) > 6 {
		copy(registers[c.systemCall[6]:][:8], registers)
	}
	if order.Uint64(s.Context[c.pc:]) == 0 {
		order.PutUint64(s.Context[c.pc:], r.functionAddress())
	}
	if err == nil && r.program.hook() == "usdt" && s.Args != nil {
		err = r.describeUSDT(offsets[:len(s.Args)])
	}
	return errors.Join(err, r.buildWord("return", s.Return, result, s.Context[c.result:]))
}

// describeUSDT says which registers the arguments are in, as libbpf does in a map when it attaches. The cookie is the key.
func (r *Run) describeUSDT(offsets []int) error {
	const inRegister = 1
	m := r.mapNamed("__bpf_usdt_specs")
	if m == nil || m.Array == nil || m.KeySize != 4 {
		return nil
	}
	args := []any{}
	for _, offset := range offsets {
		args = append(args, marshal.Optional{"arg_type": inRegister, "reg_off": offset, "arg_bitshift": 0})
	}
	key, spec := r.key32(uint32(r.setup.Cookie)), make([]byte, m.EntrySize())
	if m.Table.Read(key, spec) != abi.OK {
		return fmt.Errorf("the cookie of a USDT program is an index of %s, so it must be under %d", m.Spec.Name, m.MaxEntries)
	}
	err := marshal.FromJSON(m.Spec.Name, map[string]any{"args": args, "arg_cnt": len(args)}, m.Spec.Value, spec, r.Order)
	if err == nil {
		_, err = outcome(m.Table.Update(key, spec, mapstore.AllCPUs, 0))
	}
	return err
}

func (r *Run) mapNamed(name string) *Map {
	for _, bound := range r.machine.Layout.Maps {
		if m, _ := bound.Host.(*bpfvm.Map).Host.(*Map); m != nil && m.Spec.Name == name {
			return m
		}
	}
	return nil
}

// contextType returns the struct that the program takes, or nil.
func (r *Run) contextType() btf.Type {
	p := r.program
	own, _ := r.manifest.ContextType(p.Function).(*btf.Struct)
	switch known := p.context; {
	case known != nil && !p.Traces() && (own == nil || own.Name != known.Name):
		return known.BTF()
	case own == nil && p.Type == ebpf.Kprobe:
		return r.types.Named("pt_regs")
	case own == nil:
		return nil
	}
	return own
}

// dataLocation starts the name of a tracepoint's field that says where some text follows the others.
const dataLocation = "__data_loc_"

func (r *Run) buildFields() ([]byte, error) {
	value, t := r.setup.Fields, r.contextType()
	fields, _ := value.(map[string]any)
	if _, isList := value.([]any); isList {
		t = nil
	}
	if _, isObject, _ := memory.AsObject(value, nil); fields != nil && t == nil && !isObject && r.program.takesArguments() {
		return nil, fmt.Errorf("context: %s is given a function's arguments, not a struct: list them as its args", r.program.Name())
	}
	var located []byte
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if text, ok := fields[name].(string); ok && strings.HasPrefix(name, dataLocation) && t != nil {
			if located == nil {
				fields = maps.Clone(fields)
			}
			fields[name], value = (len(text)+1)<<16|(marshal.SizeFor(nil, r.types.Complete(t))+len(located)), fields
			located = append(append(located, text...), 0)
		}
	}
	data, err := r.memory.Bytes("context", value, t, r.program.watchesProcess())
	return append(data, located...), err
}

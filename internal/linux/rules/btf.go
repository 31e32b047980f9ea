package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/linux/loader/core"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// These bound walks through types, which a damaged object can make circular.
const maxNesting, maxMembers = 16, 1 << 16

// reservedStructs are the members of a value that only helpers may touch.
var reservedStructs = []string{
	"bpf_spin_lock", "bpf_res_spin_lock", "bpf_timer", "bpf_wq", "bpf_task_work", "bpf_list_head", "bpf_list_node", "bpf_rb_root", "bpf_rb_node", "bpf_refcount",
}

var reservedArgs = map[string]proof.ArgKind{"bpf_spin_lock": proof.ArgLock, "bpf_timer": proof.ArgTimer}

// reservedIn lists the reserved parts of a value of type t, which may be nil, that lies at an offset.
func reservedIn(t btf.Type, offset int) (parts []proof.Reserved) {
	members := []btf.Member{{Type: t}}
	for i := 0; t != nil && i < len(members) && len(members) < maxMembers; i++ {
		at := offset + int(members[i].Offset.Bytes())
		switch t := btf.UnderlyingType(members[i].Type).(type) {
		case *btf.Struct:
			if slices.Contains(reservedStructs, t.Name) {
				parts = append(parts, proof.Reserved{Name: "struct " + t.Name, Offset: at, Size: int(t.Size), For: reservedArgs[t.Name]})
				continue
			}
			for _, member := range t.Members {
				members = append(members, btf.Member{Type: member.Type, Offset: members[i].Offset + member.Offset})
			}
		case *btf.Pointer:
			if tag, ok := t.Target.(*btf.TypeTag); ok && strings.Contains(tag.Value, "kptr") {
				parts = append(parts, proof.Reserved{Name: "kernel pointer", Offset: at, Size: 8, Unmodelled: true})
			}
		}
	}
	return parts
}

func (r *rules) reservedInSection(ref int, section *btf.Datasec) (parts []proof.Reserved) {
	for _, info := range section.Vars {
		v, ok := info.Type.(*btf.Var)
		if !ok || len(reservedIn(v.Type, 0)) == 0 {
			continue
		}
		// The symbol table has the offset, which BTF leaves to the loader.
		if i := slices.IndexFunc(r.Object.Globals, func(g object.Global) bool { return g.Ref == ref && g.Name == v.Name }); i >= 0 {
			parts = append(parts, reservedIn(v.Type, r.Object.Globals[i].Offset)...)
		}
	}
	return parts
}

// findStruct returns the kernel's struct of a name, or without the kernel's types, the object's.
func (r *rules) findStruct(name string) *btf.Struct {
	types := r.vmlinux
	if types == nil && r.Types != nil {
		types = r.Types.Spec
	}
	if types == nil {
		return nil
	}
	candidates, _ := types.AnyTypesByName(name)
	for _, t := range candidates {
		if s, ok := t.(*btf.Struct); ok && s.Name == name {
			return s
		}
	}
	return nil
}

// registersSize returns the size of the struct that holds a machine's registers; by default x86-64's.
func (r *rules) registersSize(name string) int {
	const amd64 = 168
	if s := r.findStruct(name); s != nil {
		return max(int(s.Size), amd64)
	}
	return amd64
}

// namedStruct returns the type of a pointer into the kernel's memory, to a struct.
func (r *rules) namedStruct(name string) *proof.Type {
	if s := r.findStruct(name); s != nil {
		return r.kernelType(s, int(s.Size))
	}
	return &proof.Type{Name: "a struct " + name, Movable: true, Field: func(proof.Access) (proof.Shape, *proof.Refusal) {
		return proof.Shape{}, proof.NotModelled(core.GiveTypes, "the layout of struct %s is not known", name)
	}}
}

func (r *rules) kernelType(t btf.Type, size int) *proof.Type {
	if r.structs[t] == nil {
		name := "a struct " + t.TypeName()
		r.structs[t] = &proof.Type{Name: name, Movable: true, Field: func(a proof.Access) (proof.Shape, *proof.Refusal) {
			switch {
			case a.Write:
				return proof.Shape{}, proof.Refuse("", "write to %s, but programs can only read the kernel's memory", name)
			case a.Offset < 0 || a.Offset+a.Size > size && !endsOpen(t):
				return proof.Shape{}, proof.Refuse("read past it with bpf_probe_read_kernel or BPF_CORE_READ",
					"read at offset %d of %s, which has %d bytes", a.Offset, name, size)
			case a.Size == 8:
				return r.shapeOf(memberAt(t, a.Offset, 0)), nil
			}
			return proof.AnyNumber(), nil
		}}
	}
	return r.structs[t]
}

// endsOpen reports whether t ends in a flexible array.
func endsOpen(t btf.Type) bool {
	members := marshal.Members(t)
	if len(members) == 0 {
		return false
	}
	array, ok := btf.As[*btf.Array](members[len(members)-1].Type)
	return ok && array.Nelems == 0
}

// memberAt returns the type of the innermost member of t that starts at an offset, or nil.
func memberAt(t btf.Type, offset, depth int) btf.Type {
	t = btf.UnderlyingType(t)
	if depth > maxNesting {
		return nil
	}
	if array, ok := t.(*btf.Array); ok {
		if size, _ := btf.Sizeof(array.Type); size > 0 {
			return memberAt(array.Type, offset%size, depth+1)
		}
	}
	for _, member := range marshal.Members(t) {
		start := int(member.Offset.Bytes())
		if size, _ := btf.Sizeof(member.Type); start <= offset && offset < start+size {
			return memberAt(member.Type, offset-start, depth+1)
		}
	}
	if offset != 0 {
		return nil
	}
	return t
}

// shapeOf returns what a program gets for a value of a kernel type, which may be nil.
func (r *rules) shapeOf(t btf.Type) proof.Shape {
	if p, ok := btf.As[*btf.Pointer](t); ok {
		if tag, ok := p.Target.(*btf.TypeTag); ok && tag.Value == "user" {
			return proof.AnyNumber()
		}
		target := btf.UnderlyingType(p.Target)
		if size, err := btf.Sizeof(target); err == nil && marshal.Members(target) != nil {
			return objectOf(r.kernelType(target, size))
		}
	}
	return proof.AnyNumber()
}

// functionContext describes a program whose context is the arguments of a kernel function.
func (p *programRules) functionContext() (*proof.Type, *proof.Refusal) {
	switch {
	case p.Attach == ebpf.AttachTraceIter:
		return nil, proof.NotModelled("", "iterator programs are not modelled")
	case p.Target == "":
		return nil, proof.NotModelled(`name it in the section, in Options.AttachTargets, or under "attach_targets" in the file of --setup`,
			"the program does not say which function it attaches to")
	case p.vmlinux == nil:
		return nil, proof.NotModelled(core.GiveTypes, "the arguments of %s are known only from the kernel's types", p.Target)
	}
	proto, err := p.Prototype(p.vmlinux)
	if errors.Is(err, btf.ErrNotFound) {
		return nil, proof.NotModelled("check the name in the program's section; a module's function or another program needs its own BTF",
			"the kernel's types have no %q to attach to", p.Target)
	} else if err != nil {
		return nil, proof.NotModelled("", "%s: %v", p.Target, err)
	}
	var slots []btf.Type
	for _, param := range proto.Params {
		slots = append(slots, param.Type)
		if size, _ := btf.Sizeof(param.Type); size > 8 {
			slots = append(slots, nil)
		}
	}
	if p.At(ebpf.AttachTraceFExit, ebpf.AttachModifyReturn, ebpf.AttachLSMMac) {
		slots = append(slots, proto.Return)
	}
	arguments := &proof.Type{Name: "the arguments of " + p.Target, Field: func(a proof.Access) (proof.Shape, *proof.Refusal) {
		switch {
		case a.Write:
			return proof.Shape{}, proof.Refuse("", "the arguments of %s are read-only", p.Target)
		case a.Offset < 0 || a.Offset%8 != 0 || a.Offset/8 >= len(slots):
			return proof.Shape{}, proof.Refuse("declare the same parameters as the kernel does", "%s has no argument %d", p.Target, a.Offset/8+1)
		case p.Attach == ebpf.AttachLSMMac && a.Offset/8 == len(slots)-1:
			return proof.NumberIn(bounds.Signed(-proof.MaxErrno, 0)), nil
		case a.Size < 8:
			return proof.AnyNumber(), nil
		}
		return p.shapeOf(slots[a.Offset/8]), nil
	}}
	if _, void := proto.Return.(*btf.Void); p.Attach == ebpf.AttachLSMMac && !void {
		p.target.Returns = &proof.Returns{Min: -proof.MaxErrno, Max: 0, Width: isa.Width32}
	}
	return arguments, nil
}

// global returns the contract that BTF gives a function that is neither static nor, which to libbpf is the same, hidden.
func (p *programRules) global(index int) *proof.Contract {
	if p.Types == nil {
		return nil
	}
	f := p.Types.Funcs[index]
	if f == nil || f.Linkage != btf.GlobalFunc || p.Object.FunctionAt(index).Hidden {
		return nil
	}
	proto, ok := f.Type.(*btf.FuncProto)
	switch {
	case !ok || len(proto.Params) > 5:
		return refusing(f.Name, proof.Refuse("pass a pointer to a struct", "%s has more than 5 parameters", f.Name))
	case !isScalar(proto.Return):
		return refusing(f.Name, proof.Refuse("make it static, or return an int", "%s is not static, so it must return a number", f.Name))
	}
	contract := &proof.Contract{Name: f.Name, Result: proof.AnyNumber()}
	for i, param := range proto.Params {
		var tags []string
		if i < len(f.ParamTags) {
			tags = f.ParamTags[i]
		}
		arg, refusal := p.globalParam(param, tags)
		if refusal != nil {
			refusal.Reason = fmt.Sprintf("parameter %d of %s %s", i+1, f.Name, refusal.Reason)
			return refusing(f.Name, refusal)
		}
		contract.Args = append(contract.Args, arg)
	}
	return contract
}

func isScalar(t btf.Type) bool {
	switch btf.UnderlyingType(t).(type) {
	case *btf.Int, *btf.Enum:
		return true
	}
	return false
}

func (p *programRules) globalParam(param btf.FuncParam, tags []string) (proof.Arg, *proof.Refusal) {
	pointer, isPointer := btf.As[*btf.Pointer](param.Type)
	switch {
	case isScalar(param.Type):
		return proof.Arg{Kind: proof.ArgNumber}, nil
	case !isPointer:
		return proof.Arg{}, proof.Refuse("pass a pointer, or make the function static", "is neither a number nor a pointer")
	}
	target := btf.UnderlyingType(pointer.Target)
	switch name := target.TypeName(); {
	case slices.Contains(tags, "arg:ctx"), "a struct "+name == p.target.Context.Name, name == "sk_buff" && p.target.Context.Name == "a struct __sk_buff":
		return proof.Arg{Kind: proof.ArgContext}, nil
	case name == "bpf_dynptr", slices.ContainsFunc(tags, func(tag string) bool { return strings.HasPrefix(tag, "arg:") && tag != "arg:nonnull" }):
		return proof.Arg{}, proof.NotModelled("make the function static", "is of a kind that is not modelled")
	}
	size, err := btf.Sizeof(target)
	if err != nil {
		return proof.Arg{}, proof.Refuse("point to a complete type, or make the function static", "points to something of unknown size")
	}
	arg := proof.Arg{Kind: proof.ArgMemory, Flags: proof.Written | proof.OrPacket, Type: &proof.Type{Name: "the memory at " + param.Name, Size: size}}
	if !slices.Contains(tags, "arg:nonnull") {
		arg.Flags |= proof.OrNull
	}
	return arg, nil
}

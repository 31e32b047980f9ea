package kernel

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/pointsto"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// This file says where programs get pointers to the kernel's objects, and which of their stores Linux converts.

const (
	// firstKernelAddress starts the upper half of the address space, as on x86-64.
	firstKernelAddress = 0xffff_8000_0000_0000
	// typedContexts are the types of program for which any word of the context may be a typed pointer.
	typedContexts = tracing | lsm | structOps | 1<<ebpf.Extension | 1<<ebpf.Netfilter | 1<<ebpf.RawTracepointWritable

	kernelPointer = pointsto.Typed | pointsto.Untyped
)

// pointerRules implements pointsto.Rules.
type pointerRules struct {
	*link.Program
	types *object.Types // or nil
	// contexts has, by entry, the types of program whose context it may be given.
	contexts map[int]Types
	// socketMaps has the names of those whose values are sockets. "" stands for a map that is not known.
	socketMaps map[string]bool
	// declared has what each kfunc returns by the object's own prototype, under its name with and without its flavour.
	declared map[string]pointsto.Kind
	hasKptrs func() bool
}

// markPointerLoads marks the loads that may go through a pointer to one of the kernel's objects.
func (l *Platform) markPointerLoads(p *link.Program) {
	r := &pointerRules{
		Program: p, types: l.manifest.Types,
		contexts: map[int]Types{}, socketMaps: map[string]bool{}, declared: map[string]pointsto.Kind{},
	}
	for _, ref := range l.manifest.Object.Refs {
		if ref.Kind == object.ExternFunction && r.types != nil {
			kind := declaredResult(l.manifest.Prototype(ref))
			r.declared[ref.Name] = kind
			r.declared[l.manifest.KernelName(ref)] |= kind
		}
	}
	r.hasKptrs = sync.OnceValue(r.findKptrs)
	all := l.types()
	for entry, programs := range l.programs {
		if r.contexts[entry] = 1 << programs[0].Type; programs[0].Type == ebpf.UnspecifiedProgram {
			r.contexts[entry] = all // any of them may tail-call it
		}
	}
	for _, m := range l.manifest.Maps {
		if m != nil && givesSockets(m.Type) {
			r.socketMaps[m.Name], r.socketMaps[""] = true, true
		} else if m != nil && m.InnerMap != nil && givesSockets(m.InnerMap.Type) {
			r.socketMaps[""] = true
		}
	}
	if r.hasSource(all) || all&(tc|skSKB) != 0 && r.mayStoreShortField() {
		pointsto.Mark(p, r)
	}
}

func givesSockets(t ebpf.MapType) bool { return abi.Map(t).Has(abi.HoldsSockets) || t == ebpf.XSKMap }

// hasSource is a quick test, which spares most packet programs the analysis.
func (r *pointerRules) hasSource(types Types) bool {
	if types&typedContexts != 0 || slices.ContainsFunc(r.Layout.Helpers, func(h *sandbox.Helper) bool {
		call := r.Call(h.Name, nil)
		return call.Result&kernelPointer != 0 || slices.ContainsFunc(call.Params, func(p pointsto.Param) bool { return p.Kind&kernelPointer != 0 })
	}) {
		return true
	}
	var sockets []int64
	for f := range contextFields(types) {
		if pointeeKind(f.Points) == pointsto.Untyped {
			sockets = append(sockets, int64(f.Offset))
		}
	}
	for at := range r.Code {
		ins := &r.Code[at]
		_, direct := ins.FrameOffset()
		loadsWord := ins.Op == isa.Load && ins.Width == 64 && !direct
		// Unoptimised code adds a field's offset before it loads.
		if loadsWord && (slices.Contains(sockets, int64(ins.Offset)) || r.hasKptrs()) ||
			(ins.Op == isa.Mov || ins.Op == isa.Add) && !ins.HasSrc && slices.Contains(sockets, int64(ins.Imm)) ||
			ins.Op == isa.LoadImm64 && r.Constant(at) == pointsto.Typed {
			return true
		}
	}
	return false
}

// shortFields are those of struct __sk_buff that Linux keeps in 16 bits.
var shortFields = []int64{abi.SKBQueueMapping, abi.SKBTCIndex, abi.SKBTCClassID}

// mayStoreShortField is a quick test, as hasSource is.
func (r *pointerRules) mayStoreShortField() bool {
	return slices.ContainsFunc(r.Code, func(ins link.Instruction) bool {
		return ins.Op == isa.Store && ins.Width == 32 && slices.Contains(shortFields, int64(ins.Offset))
	})
}

// Convert implements pointsto.Rules. Linux ignores a queue that does not fit, and cuts the other fields short.
func (r *pointerRules) Convert(entry int, offset int64, store *link.Instruction) {
	if r.contexts[entry]&(tc|skSKB) == 0 || store.Width != 32 || int64(store.Offset) != offset || !slices.Contains(shortFields, offset) {
		return
	}
	if store.Width, store.Filtered = 16, offset == abi.SKBQueueMapping; r.Layout.Order() == isa.BigEndian {
		store.Offset += 2
	}
}

func (r *pointerRules) findKptrs() bool {
	if r.types == nil {
		return false
	}
	for t, err := range r.types.Spec.All() {
		if err != nil {
			return false // Loads through its kptrs, if it has any, will fault.
		}
		// There are also kptr_untrusted, percpu_kptr and the older kptr_ref.
		if tag, ok := t.(*btf.TypeTag); ok && strings.Contains(tag.Value, "kptr") {
			return true
		}
	}
	return false
}

// contextFields yields those of each of some types of program.
func contextFields(types Types) iter.Seq[abi.Field] {
	return func(yield func(abi.Field) bool) {
		for t := range types.All {
			if t.Context == nil {
				continue
			}
			for _, f := range t.Context.Fields {
				if !yield(f) {
					return
				}
			}
		}
	}
}

func pointeeKind(to abi.Pointee) pointsto.Kind {
	switch to {
	case abi.NoPointer:
		return pointsto.Number
	case abi.ToSocket, abi.ToCommonSocket, abi.ToTCPSocket:
		return pointsto.Untyped
	}
	return pointsto.Memory
}

// Constant implements pointsto.Rules.
func (r *pointerRules) Constant(at int) pointsto.Kind {
	o := r.Layout.Object
	switch ref, isRef := o.RefAt(at); {
	case r.Code[at].Imm >= firstKernelAddress, isRef && o.Refs[ref].Kind == object.Data && o.Refs[ref].Section == ".ksyms":
		return pointsto.Typed
	case o.Code[at].Form().Op == isa.LoadImm64:
		return pointsto.Number
	}
	return pointsto.Memory
}

// Field implements pointsto.Rules.
func (r *pointerRules) Field(entry int, offset int64, width isa.Width) (kind pointsto.Kind) {
	if r.contexts[entry]&typedContexts != 0 && width == 64 {
		return pointsto.Typed
	}
	for f := range contextFields(r.contexts[entry]) {
		if int64(f.Offset) == offset && f.Size == width.Bytes() {
			kind |= pointeeKind(f.Points)
		}
	}
	return cmp.Or(kind, pointsto.Number)
}

// Word implements pointsto.Rules.
func (r *pointerRules) Word() pointsto.Kind {
	if r.hasKptrs() {
		return pointsto.Typed
	}
	return pointsto.Number
}

// Call implements pointsto.Rules.
func (r *pointerRules) Call(helper string, m *sandbox.Map) pointsto.Call {
	h := Helpers()[helper]
	if h == nil {
		return pointsto.Call{Result: cmp.Or(r.declared[helper], pointsto.Number)}
	}
	call := pointsto.Call{Result: r.result(h.Result, m)}
	if helper == "bpf_find_vma" { // whose callback the verifier has no rules for
		call.Callback, call.Params = isa.R3, []pointsto.Param{{Kind: pointsto.Typed}, {Kind: pointsto.Typed}, {Register: isa.R4}}
	} else if h.Callback != nil {
		call.Callback = isa.Register(1 + slices.IndexFunc(h.Params, func(p Param) bool { return p.Kind == proof.ArgCallback }))
		for _, p := range h.Callback.Params {
			kind := shapeKind(p.Shape)
			if p.Key || p.Value {
				kind = pointsto.Memory
			}
			call.Params = append(call.Params, pointsto.Param{Register: p.Register, Kind: kind})
		}
	}
	return call
}

func shapeKind(shape proof.Shape) pointsto.Kind {
	switch {
	case shape.Kind == proof.Object:
		return pointsto.Typed
	case shape.Kind > proof.Number:
		return pointsto.Memory
	}
	return pointsto.Number
}

func (r *pointerRules) result(returned *Returned, m *sandbox.Map) pointsto.Kind {
	var name string
	if m != nil {
		name = m.Host.(*bpfvm.Map).Name
	}
	switch {
	case returned == nil:
		return pointsto.Number
	case returned.Kind == proof.Object && returned.Struct == "" && returned.To != abi.NoPointer:
		return pointsto.Untyped
	case returned.Derived == proof.FromLookup && r.socketMaps[name]:
		return pointsto.Untyped | pointsto.Memory
	case returned.Kind != proof.Object && returned.lends():
		return pointsto.Memory
	}
	return shapeKind(returned.Shape)
}

func declaredResult(kfunc *btf.FuncProto) pointsto.Kind {
	if kfunc == nil {
		return pointsto.Number
	}
	pointer, ok := btf.UnderlyingType(kfunc.Return).(*btf.Pointer)
	if !ok {
		return pointsto.Number
	}
	switch btf.UnderlyingType(pointer.Target).(type) {
	case *btf.Struct, *btf.Union, *btf.Fwd:
		return pointsto.Typed
	}
	return pointsto.Memory
}

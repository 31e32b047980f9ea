package abi

import (
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// BTF describes s for an object that does not.
func (s *Struct) BTF() *btf.Struct {
	described := &btf.Struct{Name: s.Name, Size: uint32(s.Size)}
	for _, f := range s.Fields {
		var t btf.Type = &btf.Int{Size: uint32(f.Unit)}
		if f.Size > f.Unit {
			t = &btf.Array{Type: t, Nelems: uint32(f.Size / f.Unit)}
		}
		described.Members = append(described.Members, btf.Member{Name: f.Name, Type: t, Offset: btf.Bits(8 * f.Offset)})
	}
	return described
}

// Prototype returns the type of the kernel's function or tracepoint that a program at h is given the arguments of.
func (h Hook) Prototype(kernel *btf.Spec) (*btf.FuncProto, error) {
	if h.Attach == ebpf.AttachTraceRawTp || h.Type == ebpf.RawTracepoint || h.Type == ebpf.RawTracepointWritable {
		var typedef *btf.Typedef
		if err := kernel.TypeByName("btf_trace_"+h.Target, &typedef); err != nil {
			return nil, err
		}
		if proto := pointedTo(typedef); proto != nil && len(proto.Params) > 0 {
			return &btf.FuncProto{Return: proto.Return, Params: proto.Params[1:]}, nil
		}
		return nil, btf.ErrNotFound
	}
	if table, operation, ok := strings.Cut(h.Target, ":"); ok && h.Type == ebpf.StructOps {
		var operations *btf.Struct
		if err := kernel.TypeByName(table, &operations); err != nil {
			return nil, err
		}
		for _, m := range operations.Members {
			if proto := pointedTo(m.Type); proto != nil && m.Name == operation {
				return proto, nil
			}
		}
		return nil, btf.ErrNotFound
	}
	name, function := h.Target, (*btf.Func)(nil)
	if h.Type == ebpf.LSM {
		name = "bpf_lsm_" + name
	}
	if err := kernel.TypeByName(name, &function); err != nil {
		return nil, err
	}
	if proto, ok := function.Type.(*btf.FuncProto); ok {
		return proto, nil
	}
	return nil, btf.ErrNotFound
}

func pointedTo(t btf.Type) (proto *btf.FuncProto) {
	if pointer, ok := btf.As[*btf.Pointer](t); ok {
		proto, _ = btf.As[*btf.FuncProto](pointer.Target)
	}
	return proto
}

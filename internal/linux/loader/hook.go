package loader

import (
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// hookOf goes by a function's section, or else by the type of its argument, or else by the guess.
func (m *Manifest) hookOf(f *object.Function, guess ebpf.ProgramType) abi.Hook {
	hook := abi.HookOf(f.Section)
	if context := m.ContextType(f); hook.Type == ebpf.UnspecifiedProgram && context != nil {
		hook.Type = abi.TypeTaking(context.TypeName())
	}
	if hook.Type == ebpf.UnspecifiedProgram && HasOwnSection(f) {
		hook.Type = guess
	}
	return hook
}

// typeByHelpers returns XDP or TC if the object calls the packet helpers of just one
// of them. Failing those, legacy packet loads make it a socket filter.
func (m *Manifest) typeByHelpers() ebpf.ProgramType {
	var xdp, tc bool
	for id := range DirectCalls(m.Object.Code) {
		xdp = xdp || strings.HasPrefix(object.HelperName(id), "bpf_xdp_adjust_")
		tc = tc || strings.HasPrefix(object.HelperName(id), "bpf_skb_")
	}
	switch {
	case !xdp && !tc && slices.ContainsFunc(m.Object.Code, isPacketLoad):
		return ebpf.SocketFilter
	case xdp == tc:
		return ebpf.UnspecifiedProgram
	case xdp:
		return ebpf.XDP
	}
	return ebpf.SchedCLS
}

func isPacketLoad(ins isa.Instruction) bool {
	form := ins.Form()
	return form != nil && form.Op == isa.LoadPacket
}

// ContextType returns what a function's first argument points to, or nil if BTF does not say.
func (m *Manifest) ContextType(f *object.Function) btf.Type {
	if m.Types == nil || m.Types.Funcs[f.Start] == nil {
		return nil
	}
	prototype, ok := m.Types.Funcs[f.Start].Type.(*btf.FuncProto)
	if !ok || len(prototype.Params) == 0 {
		return nil
	}
	if pointer, ok := btf.As[*btf.Pointer](prototype.Params[0].Type); ok {
		return btf.UnderlyingType(pointer.Target)
	}
	return nil
}

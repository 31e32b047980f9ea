package rules

import (
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// contract returns what a row of the table of helpers asks of a program at p's hook.
func (p *programRules) contract(h *kernel.Helper) *proof.Contract {
	c := &proof.Contract{Name: h.Name, Args: allArgs()[h].usual, Result: proof.AnyNumber(), Effects: h.AllEffects(), Callback: h.Callback}
	if h.Variant.For.Has(p.Type) {
		c.Args = allArgs()[h].variant
	}
	if r := h.Result; r != nil {
		c.Result, c.Derived = r.Shape, r.Derived
		if r.Struct != "" {
			c.Result.Type = p.namedStruct(r.Struct)
		} else if r.Kind == proof.Object {
			c.Result.Type = pointees[r.To].Type
		}
	}
	return c
}

type args struct{ usual, variant []proof.Arg }

// allArgs is made once, since a proof may come to a call a million times.
var allArgs = sync.OnceValue(func() map[*kernel.Helper]args {
	all := map[*kernel.Helper]args{}
	for _, h := range kernel.Helpers() {
		all[h] = args{argsOf(h.Params), argsOf(h.Variant.Params)}
	}
	return all
})

func argsOf(params []kernel.Param) (args []proof.Arg) {
	for _, p := range params {
		switch {
		case p.Kind == proof.ArgMap:
			p.Check = suitsMap(p.Maps, p.Changes)
		case p.Struct == kernel.AnySocket:
			p.Check = pointsTo(p.Struct, fullSocket.Name, commonSocket.Name, tcpSocket.Name, xdpSocket.Name,
				"a struct sock", "a struct sock_common", "a struct tcp_sock", "a struct tcp6_sock", "a struct udp6_sock", "a struct unix_sock",
				"a struct inet_sock", "a struct request_sock", "a struct tcp_request_sock", "a struct tcp_timewait_sock", "a struct mptcp_sock")
		case p.Struct != "":
			p.Check = pointsTo("a struct "+p.Struct, "a struct "+p.Struct)
		case p.Flags&proof.Releases != 0:
			p.Check, p.Type = pointsTo(p.Type.Name, p.Type.Name), nil
		}
		args = append(args, p.Arg)
	}
	return args
}

// pointsTo checks that a pointer is to a type with one of some names.
func pointsTo(wanted string, names ...string) func(*proof.Type) *proof.Refusal {
	return func(t *proof.Type) *proof.Refusal {
		switch {
		case slices.Contains(names, t.Name):
			return nil
		case t.Movable:
			return proof.NotModelled("", "the verifier cannot tell whether %s starts with %s", t.Name, wanted)
		}
		return proof.Refuse("pass the pointer that you were given for it", "it must point to %s, but points to %s", wanted, t.Name)
	}
}

// unavailable returns nil if the program may call h, and otherwise says where that can be called.
func (p *programRules) unavailable(h *kernel.Helper) *proof.Refusal {
	var fix string
	switch {
	case p.Type == ebpf.UnspecifiedProgram:
		return nil
	case h.Has(kernel.Sleeps) && !p.Sleepable && p.Type != ebpf.Syscall:
		fix = "it needs a sleepable program, such as uprobe.s or fentry.s"
	case h.Only == 0 || h.Only.Has(p.Type):
		if h.At == nil || h.At(p.Hook) {
			return nil
		}
		fix = "it is only for other hooks of this type"
	case h.Name == "bpf_probe_read" || h.Name == "bpf_probe_read_str":
		fix = "use bpf_probe_read_kernel or bpf_probe_read_user"
	default:
		var types []string
		for t := range h.Only.All {
			types = append(types, t.NameWhere(h.At))
		}
		fix = "check the program's section; the helper is for " + strings.Join(types, ", ")
	}
	return proof.Refuse(fix, "%s programs cannot call %s", p.target.Name, h.Name)
}

// knownKfunc returns the row of a kfunc that the verifier has rules for, or nil.
func knownKfunc(name string) *kernel.Helper {
	if _, numbered := object.HelperID(name); !numbered {
		if h := kernel.Helpers()[name]; h != nil && !h.Has(kernel.Unverified) {
			return h
		}
	}
	return nil
}

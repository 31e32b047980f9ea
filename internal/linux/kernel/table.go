package kernel

import (
	"fmt"
	"slices"
	"sync"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// The table has a row for each of Linux's helpers, and for each kfunc that we know. To add
// one, write its function, name it in its row, and run go generate for docs/helpers.md.

//go:generate go test -run TestReferenceIsFresh -update

// A subject is a part of the table, and a section of that page.
type subject struct {
	Title, Note string
	Helpers     []Helper
}

var table = slices.Concat(coreHelpers, networkHelpers, tracingHelpers)

// Helpers returns the rows by name. Do not change them.
var Helpers = sync.OnceValue(func() map[string]*Helper {
	all := map[string]*Helper{}
	for _, s := range table {
		for i := range s.Helpers {
			all[s.Helpers[i].Name] = &s.Helpers[i]
		}
	}
	return all
})

// Builtins returns those that we implement, as the root package takes them. Do not change the map.
var Builtins = sync.OnceValue(func() map[string]bpfvm.Helper {
	all := map[string]bpfvm.Helper{}
	for name, h := range Helpers() {
		if h.IsBuiltIn() {
			all[name] = bpfvm.Helper{
				Name: name, Func: h.guarded(h.function()), MovesInput: h.Has(resizes), TailCalls: h.Effects&proof.TailCalls != 0, LooksUp: h.Result == found,
			}
		}
	}
	return all
})

// Serves reports whether an object calls any of Linux's helpers, or any other function that we supply.
func Serves(o *object.Object) bool {
	for id := range loader.DirectCalls(o.Code) {
		if object.HelperName(id) != "" {
			return true
		}
	}
	return slices.ContainsFunc(o.Refs, func(r object.Ref) bool { return r.Kind == object.ExternFunction && Helpers()[r.Name].IsBuiltIn() })
}

// mapParam returns the position of the parameter that is a map.
func (h *Helper) mapParam() int {
	return slices.IndexFunc(h.Params, func(p Param) bool { return p.Kind == proof.ArgMap })
}

func (h *Helper) function() Func {
	if h.OnMap == nil {
		return h.Func
	}
	arg := h.mapParam()
	return func(call *bpfvm.Call) (uint64, error) {
		m, err := MapArg(call, arg)
		switch {
		case err != nil:
			return 0, err
		case !slices.Contains(h.Params[arg].Maps, m.Spec.Type):
			return 0, m.unsuitable()
		}
		return h.OnMap(call, m)
	}
}

// packets reports which kinds of packet a helper works on. It is neither for one that needs none.
func (h *Helper) packets() (onXDP, onSKB bool) {
	for t := range h.Only.All {
		onXDP, onSKB = onXDP || t.Family == abi.XDP, onSKB || t.Family == abi.SKB
	}
	needed := h.Has(onPacket | resizes)
	return onXDP && needed, onSKB && needed
}

// guarded keeps a helper that works on a packet from programs that lack its kind of packet.
func (h *Helper) guarded(function Func) Func {
	if !h.Has(onPacket | resizes) {
		return function
	}
	onXDP, onSKB := h.packets()
	return func(call *bpfvm.Call) (uint64, error) {
		switch p := runOf(call).program; {
		case p.Family == abi.XDP && onXDP, p.Family == abi.SKB && onSKB:
			return function(call)
		case p.Type == 0:
			return 0, fmt.Errorf("%s has no type, and so no packet: say what type it is", p.Name())
		default:
			return 0, fmt.Errorf("a program of type %s cannot call this helper", abi.Program(p.Type).Name())
		}
	}
}

package kernel

import (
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

var table = slices.Concat(coreHelpers, networkHelpers, connectionHelpers, tracingHelpers)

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
			all[name] = h.bind()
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

// mapParam returns the position of the parameter that is a map, or -1.
func (h *Helper) mapParam() int {
	return slices.IndexFunc(h.Params, func(p Param) bool { return p.Kind == proof.ArgMap })
}

// families is a set of them.
type families uint8

func (s families) has(f abi.Family) bool { return s>>f&1 != 0 }

// packets returns the families whose packets a helper works on, if it needs one.
func (h *Helper) packets() (all families) {
	if !h.Has(onPacket | resizes) {
		return 0
	}
	for t := range h.Only.All {
		if t.Family.HasPacket() {
			all |= 1 << t.Family
		}
	}
	if all == 0 { // It is only for programs that have Data, and no Family has this bit.
		return 1 << 7
	}
	return all
}

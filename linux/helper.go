package linux

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
)

// A HelperFunc is the body of a helper or a kfunc, as in [bpfvm.Helper].
type HelperFunc = func(*bpfvm.Call) (uint64, error)

// ErrMissingHelper is what a fault wraps when a program calls a helper or a kfunc
// that neither this package nor [Options.Helpers] supplies.
var ErrMissingHelper = errors.New("this function is not built in")

// Builtin returns this package's helper or kfunc with a name, or nil. A function
// that [Options.Helpers] gives for the same name may pass its Call on to it.
func Builtin(name string) HelperFunc { return kernel.Builtins()[name].Func }

// MapArg returns the map that a helper has been given as [bpfvm.Call.Arg](i).
func MapArg(call *bpfvm.Call, i int) (*Map, error) { return publicMap(kernel.MapArg(call, i)) }

// resolveKfuncs settles which externs are functions, and which of their flavours count.
func (o *Options) resolveKfuncs(m *loader.Manifest) {
	for i := range m.Object.Refs {
		// Without BTF, a function whose address is all that is used looks like a variable.
		if ref := &m.Object.Refs[i]; ref.Kind == object.ExternVariable && o.Helpers[ref.Name] != nil && ref.Section == "" {
			ref.Kind = object.ExternFunction
		}
	}
	m.SetKfuncs(func(name string) (int, bool) {
		if h := kernel.Helpers()[name]; h.IsBuiltIn() {
			return len(h.Params), true
		}
		return 0, false
	})
}

// bindHelpers supplies every function that the code names, so that lacking one does not stop the load.
func bindHelpers(host *bpfvm.Options, m *loader.Manifest, options *Options) error {
	replacements := options.Helpers
	host.Helpers, host.Externs = map[int32]bpfvm.Helper{}, map[string]bpfvm.Helper{}
	for _, id := range m.HelpersCalled() {
		host.Helpers[id] = helperNamed(loader.HelperName(id), replacements)
	}
	names := slices.Clone(object.HelperNames())
	var absent []int
	for i, ref := range m.Object.Refs {
		if ref.Kind != object.ExternFunction || ref.Name == object.Trap {
			continue
		}
		name := m.KernelName(ref)
		if replacements[ref.Name] != nil {
			name = ref.Name
		}
		host.Externs[ref.Name], names = helperNamed(name, replacements), append(names, name)
		if ref.Weak && replacements[name] == nil && Builtin(name) == nil {
			absent = append(absent, i)
		}
	}
	m.Omit(absent)
	// A name that the object could not call is harmless, unless it is a slip for one that it could.
	for _, name := range slices.Sorted(maps.Keys(replacements)) {
		if slices.Contains(names, name) || Builtin(name) != nil {
			continue
		}
		hint := usertext.Suggest(name, slices.Values(names))
		if _, ok := object.HelperID("bpf_" + name); ok {
			hint = fmt.Sprintf(" (did you mean %q?)", "bpf_"+name)
		}
		if hint != "" {
			return fmt.Errorf("there is no helper named %q%s", name, hint)
		}
	}
	return nil
}

func helperNamed(name string, replacements map[string]HelperFunc) bpfvm.Helper {
	h := kernel.Builtins()[name]
	switch {
	case replacements[name] != nil:
		h.Name, h.Func, h.LooksUp = name, replacements[name], false
	case h.Func == nil:
		return failing(name, fmt.Errorf("%w: supply it in linux.Options.Helpers, or give its result with --helper %s=VALUE", ErrMissingHelper, name))
	}
	return h
}

func failing(name string, err error) bpfvm.Helper {
	return bpfvm.Helper{Name: name, Func: func(*bpfvm.Call) (uint64, error) { return 0, err }}
}

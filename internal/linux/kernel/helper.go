package kernel

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/helpers"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
)

// A Func is the body of a helper.
type Func = func(*bpfvm.Call) (uint64, error)

type row struct {
	name, params string
	body         Func
	traits       traits
}

type traits uint8

const (
	onXDP traits = 1 << iota // with onSKB, the only families that may call it
	onSKB
	movesPacket
	tailCalls
	looksUpArrays
	lends   // its result is null, a handle or a pointer to memory that it has found
	formats // it follows any argument that its format says is a pointer
)

// A Kind says what an argument is, so that it can be shown.
type Kind string

// The kinds of argument.
const (
	KindContext  Kind = "context"
	KindMap      Kind = "map"
	KindKey      Kind = "key"   // points to a key of the map before it
	KindValue    Kind = "value" // points to a value of the map before it
	KindIn       Kind = "in"    // points to as many bytes as the next argument says
	KindOut      Kind = "out"   // likewise, and the helper fills them
	KindInOut    Kind = "inout" // likewise, and it reads them first
	KindString   Kind = "string"
	KindFunction Kind = "function"
	KindPointer  Kind = "pointer"
	KindInt      Kind = "int"  // 32 bits
	KindUint     Kind = "uint" // 32 bits
	KindFlags    Kind = "flags"
	KindWord     Kind = "word" // 64 bits that are best read in hex
)

// A Param is one of a helper's arguments.
type Param struct {
	Name string
	Kind Kind
}

// A Helper is a helper or a kfunc that we implement.
type Helper struct {
	bpfvm.Helper
	Params []Param
	traits traits
}

// Helpers returns them all, by name. Do not change the map.
var Helpers = sync.OnceValue(func() map[string]Helper {
	all := make(map[string]Helper, len(table))
	for _, row := range table {
		h := Helper{traits: row.traits, Helper: bpfvm.Helper{
			Name: row.name, Func: row.guarded(),
			MovesInput: row.traits&movesPacket != 0, TailCalls: row.traits&tailCalls != 0, LooksUp: row.traits&looksUpArrays != 0,
		}}
		for param := range strings.FieldsSeq(row.params) {
			name, kind, ok := strings.Cut(param, ":")
			if !ok {
				kind = name
			}
			h.Params = append(h.Params, Param{name, Kind(kind)})
		}
		all[row.name] = h
	}
	return all
})

// Serves reports whether an object calls any of Linux's helpers, or any other function that we supply.
func Serves(o *object.Object) bool {
	for id := range loader.DirectCalls(o.Code) {
		if helpers.Name(id) != "" {
			return true
		}
	}
	return slices.ContainsFunc(o.Refs, func(r object.Ref) bool { return r.Kind == object.ExternFunction && Helpers()[r.Name].Func != nil })
}

// guarded keeps a helper that works on a packet from programs that lack its kind of packet.
func (h row) guarded() Func {
	if h.traits&(onXDP|onSKB) == 0 {
		return h.body
	}
	return func(call *bpfvm.Call) (uint64, error) {
		switch p := runOf(call).program; {
		case p.Family == XDP && h.traits&onXDP != 0, p.Family == SKB && h.traits&onSKB != 0:
			return h.body(call)
		case p.Type == 0:
			return 0, fmt.Errorf("%s has no type, and so no packet: say what type it is", p.Name())
		default:
			return 0, fmt.Errorf("a program of type %s cannot call this helper", loader.TypeName(p.Type))
		}
	}
}

// Describe returns a call as C would write it, with what its arguments point to.
// It shows a helper that we lack without them.
func Describe(name string, call *bpfvm.Call) string {
	return describe(name, call, func(address uint64) string { return fmt.Sprintf("%#x", address) })
}

func describe(name string, call *bpfvm.Call, pointer func(uint64) string) string {
	const shown = 64
	h, ok := Helpers()[name]
	if !ok {
		return name + "(...)"
	}
	var m *Map
	args := make([]string, len(h.Params))
	for i, param := range h.Params {
		value := fmt.Sprintf("%#x", call.Arg(i))
		contents := func(size uint64) {
			if data, err := call.Readable(call.Arg(i), min(size, shown)); err == nil && size > 0 {
				if value = fmt.Sprintf("[%x]", data); size > shown {
					value += "..."
				}
			}
		}
		switch kind := param.Kind; {
		case kind == KindContext:
			args[i] = "ctx"
			continue
		case kind == KindMap:
			if m, _ = MapArg(call, i); m != nil {
				value = m.Spec.Name
			}
		case kind == KindKey && m != nil:
			contents(uint64(m.KeySize))
		case kind == KindValue && m != nil:
			contents(uint64(m.ValueSize))
		case kind == KindIn, kind == KindInOut:
			contents(uint64(uint32(call.Arg(i + 1))))
		case kind == KindString:
			if text, err := call.CString(call.Arg(i), shown); err == nil {
				value = fmt.Sprintf("%q", text)
			}
		case kind == KindPointer, kind == KindOut, kind == KindFunction:
			value = pointer(call.Arg(i))
		case kind == KindInt:
			value = fmt.Sprint(int32(call.Arg(i)))
		case kind == KindUint:
			value = fmt.Sprint(uint32(call.Arg(i)))
		}
		args[i] = param.Name + "=" + value
	}
	return name + "(" + strings.Join(args, ", ") + ")"
}

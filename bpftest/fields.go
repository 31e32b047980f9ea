package bpftest

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/linux"
)

// This file compares a struct with some of its fields, by name.

// wantsFields returns the fields that want gives, and the name of their type if it gives that too.
func wantsFields(want any) (fields linux.Fields, typeName string, ok bool) {
	if object, isObject := want.(linux.Object); isObject {
		want, typeName = object.Value, object.Type
	}
	fields, ok = want.(linux.Fields)
	return fields, typeName, ok
}

// named returns the object's type with a name, or nil.
func (o *Object) named(name string) btf.Type {
	if o.types == nil {
		return nil
	}
	candidates, _ := o.types.AnyTypesByName(strings.TrimPrefix(name, "struct "))
	for _, t := range candidates {
		if size, err := btf.Sizeof(t); err == nil && size > 0 {
			return t
		}
	}
	return nil
}

const howToDeclare = `declare it in C, as in linux.Object{Type: "struct { __u32 pid; char comm[16]; }", Value: fields}`

// structOf returns the struct that is named or declared, or else the only one of the object's that suits some fields and a record's size.
func (o *Object) structOf(name string, fields linux.Fields, size int) (btf.Type, error) {
	switch t := o.named(name); {
	case marshal.IsDeclaration(name):
		return marshal.Declare(name, o.named)
	case name != "" && t != nil:
		return t, nil
	case name != "" || o.types == nil:
		return nil, fmt.Errorf("the object has no BTF for %s: %s", cmp.Or(name, "it"), howToDeclare)
	}
	var whole, partial []btf.Type // by whether they have all the fields
	for t, err := range o.types.All() {
		if err != nil {
			return nil, err
		}
		if s, ok := t.(*btf.Struct); ok && couldHold(s, size) {
			names := slices.DeleteFunc(slices.Sorted(maps.Keys(fields)), func(field string) bool { return marshal.HasField(s, field) })
			if len(names) == 0 {
				whole = append(whole, s)
			} else if len(names) < len(fields) && marshal.Hint(names[0], s) != "" {
				partial = append(partial, s)
			}
		}
	}
	switch {
	case len(whole) == 1:
		return whole[0], nil
	case len(whole) > 1:
		var names []string
		for _, t := range whole {
			names = append(names, marshal.TypeName(t))
		}
		return nil, fmt.Errorf("it could be %s: name one as the Type of a linux.Object", strings.Join(names, " or "))
	case len(partial) == 1:
		return partial[0], nil // whose error names the slip
	}
	return nil, fmt.Errorf("no struct in the object's BTF has these fields and %d bytes: %s", size, howToDeclare)
}

// couldHold reports whether a record is of the size of s, or differs only in the array that s ends in.
func couldHold(s *btf.Struct, size int) bool {
	if len(s.Members) == 0 || strings.HasPrefix(s.Name, "trace_event_raw_") || strings.HasPrefix(s.Name, "syscall_trace_") { // which are contexts
		return false
	}
	last := s.Members[len(s.Members)-1]
	_, endsInArray := btf.As[*btf.Array](last.Type)
	return size == int(s.Size) || endsInArray && size >= int(last.Offset.Bytes()) && (size < int(s.Size) || marshal.IsOpen(s))
}

// compareFields checks the fields that want names, in some bytes of a type. That may be nil, or be no struct, if it is not known.
func (r *Result) compareFields(subject string, want any, t btf.Type, got []byte) {
	r.t.Helper()
	fields, name, _ := wantsFields(want)
	var err error
	if name != "" || marshal.Members(t) == nil {
		if t, err = r.object.structOf(name, fields, len(got)); err != nil {
			r.t.Errorf("%s: %v", subject, err)
			return
		}
	}
	// A record may stop short of its type's end.
	padded := append(slices.Clone(got), make([]byte, max(marshal.SizeFor(fields, t)-len(got), 0))...)
	if size := marshal.SizeFor(nil, t); !marshal.IsOpen(t) {
		padded = padded[:size]
	}
	wanted := slices.Clone(padded)
	if err := marshal.FromJSON(subject, fields, t, wanted, r.object.order); err != nil {
		r.t.Error(err)
	} else if !bytes.Equal(wanted, padded) {
		has, _ := marshal.EventToJSON(t, got, r.object.order)
		r.Errorf("%s is %s, as a %s; want it to have %v", subject, has, marshal.TypeName(t), fields)
	}
}

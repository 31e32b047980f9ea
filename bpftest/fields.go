package bpftest

import (
	"bytes"
	"errors"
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

// structOf returns the object's struct with a name, or else the only one that has some fields and could have a size.
func (o *Object) structOf(name string, fields linux.Fields, size int) (btf.Type, error) {
	if o.types == nil {
		return nil, errors.New("the object has no BTF: build it with -g")
	}
	var fitting, exact []btf.Type
	names := slices.Sorted(maps.Keys(fields))
	for t, err := range o.types.All() {
		if err != nil {
			return nil, err
		}
		s, ok := t.(*btf.Struct)
		if ok && name != "" && s.Name == strings.TrimPrefix(name, "struct ") {
			return s, nil
		} else if !ok || name != "" || slices.ContainsFunc(names, func(field string) bool { return !marshal.HasField(s, field) }) {
			continue
		}
		if fitting = append(fitting, s); int(s.Size) == size {
			exact = append(exact, s)
		}
	}
	if len(exact) == 1 {
		return exact[0], nil
	} else if len(fitting) == 1 {
		return fitting[0], nil
	}
	wanted := strings.TrimSpace(name + " {" + strings.Join(names, ", ") + "}")
	if len(fitting) > 1 {
		return nil, fmt.Errorf("%d structs in the object's BTF could be meant by %s: name one in a linux.Object", len(fitting), wanted)
	}
	return nil, fmt.Errorf("no struct in the object's BTF is %s. BTF has only those that a map or a global refers to: "+
		"add one such as `const struct event *unused;`, or compare with a Go struct", wanted)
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
		r.Errorf("%s is %s, want it to have %v", subject, has, fields)
	}
}

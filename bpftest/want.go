package bpftest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"reflect"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/linux"
)

// Errorf is [testing.T.Errorf] with the last steps of the run added, for checks of your own.
func (r *Result) Errorf(format string, args ...any) {
	r.t.Helper()
	r.t.Errorf("%s: %s%s", r.name, fmt.Sprintf(format, args...), r.history())
}

// WantValue checks r0. For a program that has a type, -1 is the same as 0xffffffff.
func (r *Result) WantValue(want int64) {
	r.t.Helper()
	got := int64(r.Value)
	if want < 0 && r.kind != ebpf.UnspecifiedProgram {
		got = int64(int32(got))
	}
	if got != want {
		r.Errorf("r0 is %d, want %d", got, want)
	}
}

// WantVerdict checks r0 by its name, such as "XDP_DROP" or "TC_ACT_OK". Those of a
// socket filter are "accept" and "reject", and of a cgroup skb program "pass" and "drop".
func (r *Result) WantVerdict(want string) {
	r.t.Helper()
	switch got := abi.Program(r.kind).Verdict(r.Value).Name; {
	case got == "":
		r.Errorf("this type of program has no named verdicts: check r0, which is %d, with WantValue", r.Value)
	case got != want:
		r.Errorf("the verdict is %s (%d), want %s", got, r.Value, want)
	}
}

// WantData checks the packet as the program left it.
func (r *Result) WantData(want []byte) {
	r.t.Helper()
	if bytes.Equal(r.Data, want) {
		return
	}
	same := 0
	for same < min(len(r.Data), len(want)) && r.Data[same] == want[same] {
		same++
	}
	r.Errorf("the packet differs from offset %d on:\n got %x %x (%d bytes)\nwant %x %x (%d bytes)",
		same, r.Data[:same], r.Data[same:], len(r.Data), want[:same], want[same:], len(want))
}

// WantEntry checks what a map holds now for a key, which must be nothing if want
// is nil. Keys and values are as for [linux.Map]. With [linux.Fields], only the fields named are
// checked. Those, or an int, are compared with the value for the run's CPU if the map is per CPU.
func (r *Result) WantEntry(name string, key, want any) {
	r.t.Helper()
	m, err := r.object.Map(name)
	if err != nil {
		r.t.Error(err)
		return
	}
	subject := fmt.Sprintf("%s[%v]", name, key)
	got, err := r.entry(m, key)
	_, _, isFields := wantsFields(want)
	_, isInt := want.(int)
	switch missing := errors.Is(err, ebpf.ErrKeyNotExist); {
	case want == nil && missing:
	case missing:
		r.Errorf("%s has no entry, want %+v", subject, want)
	case want != nil && !isFields && !isInt:
		r.compare(subject, want, func(out any) error { return m.Lookup(key, out) })
	case err != nil:
		r.Errorf("%s: %v", subject, err)
	case want == nil:
		r.Errorf("%s is %x, want no entry", subject, got)
	case isFields:
		r.compareFields(subject, want, m.Spec().Value, got)
	default:
		r.compareInt(subject, want, m.Spec().Value, got)
	}
}

// entry returns the value of a key. Of a per-CPU map it is that of the run's CPU.
func (r *Result) entry(m *linux.Map, key any) (value []byte, err error) {
	if !abi.Map(m.Type()).Has(abi.PerCPU) {
		err = m.Lookup(key, &value)
		return value, err
	}
	var values [][]byte
	if err := m.Lookup(key, &values); err != nil {
		return nil, err
	}
	return values[min(r.cpu, len(values)-1)], nil
}

// compareInt checks a number of any size. Its type may be nil.
func (r *Result) compareInt(subject string, want any, t btf.Type, got []byte) {
	r.t.Helper()
	if wanted, err := marshal.Bytes(want, len(got), r.object.order); err != nil {
		r.t.Errorf("%s: %v", subject, err)
	} else if !bytes.Equal(got, wanted) {
		r.Errorf("%s is %s, want %d", subject, marshal.ToJSON(t, got, r.object.order), want)
	}
}

// WantGlobal checks what a global holds now.
func (r *Result) WantGlobal(name string, want any) {
	r.t.Helper()
	global, err := r.object.Global(name)
	if err != nil {
		r.t.Error(err)
		return
	}
	data := make([]byte, global.Size())
	if err := global.Get(data); err != nil {
		r.t.Error(err)
	} else if _, isInt := want.(int); isInt {
		r.compareInt(name, want, nil, data)
	} else {
		r.compare(name, want, func(out any) error { return marshal.Into(out, data, r.object.order) })
	}
}

// WantEvents checks all the records that the run sent through a map. Each of want
// is a value of fixed size, a []byte, or the [linux.Fields] to check, in a
// [linux.Object] if their type needs naming, or declaring in C. With none, it checks that none was sent.
func (r *Result) WantEvents(name string, want ...any) {
	r.t.Helper()
	events, ok := r.Events[name]
	if !ok {
		r.t.Errorf("there is no ring buffer or perf event array named %q%s", name, usertext.Suggest(name, maps.Keys(r.Events)))
		return
	}
	if len(events) != len(want) {
		r.Errorf("the number of events in %s is %d, want %d", name, len(events), len(want))
	}
	for i, event := range events[:min(len(events), len(want))] {
		subject := fmt.Sprintf("event %d of %s", i, name)
		if _, _, ok := wantsFields(want[i]); ok {
			r.compareFields(subject, want[i], r.object.Maps[name].Spec().Value, event.Data)
		} else {
			r.compare(subject, want[i], func(out any) error { return marshal.Into(out, event.Data, r.object.order) })
		}
	}
}

// compare has read fill in a value like want, and compares the two.
func (r *Result) compare(subject string, want any, read func(out any) error) {
	r.t.Helper()
	wanted := reflect.Indirect(reflect.ValueOf(want))
	if !wanted.IsValid() {
		r.t.Errorf("%s cannot be compared with nil", subject)
		return
	}
	got := reflect.New(wanted.Type())
	if wanted.Kind() == reflect.Slice {
		got.Elem().Set(reflect.MakeSlice(wanted.Type(), wanted.Len(), wanted.Len()))
	}
	switch err := read(got.Interface()); {
	case errors.Is(err, ebpf.ErrKeyNotExist): // as in a Bloom filter
		r.Errorf("%s has no entry, want %+v", subject, wanted)
	case err != nil:
		r.t.Errorf("%s: %v", subject, err)
	case !reflect.DeepEqual(got.Elem().Interface(), wanted.Interface()):
		r.Errorf("%s is %+v, want %+v", subject, got.Elem(), wanted)
	}
}

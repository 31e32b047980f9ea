package core

import (
	"bytes"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// Package linux tests the answers on compiled C. These are what a compiler would not emit for this machine.

func TestEssentialName(t *testing.T) {
	for name, want := range map[string]string{
		"a___b": "a", "a___b___c": "a___b", "a___b____c": "a", "a____b": "a____b", "a___": "a___", "___a": "___a", "a__b": "a__b", "": "",
	} {
		if got := EssentialName(name); got != want {
			t.Errorf("%q: got %q, want %q", name, got, want)
		}
	}
}

func specOf(t *testing.T, types ...btf.Type) *btf.Spec {
	t.Helper()
	builder, err := btf.NewBuilder(types, nil)
	if err != nil {
		t.Fatal(err)
	}
	raw, err := builder.Marshal(nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	spec, err := btf.LoadSpecFromReader(bytes.NewReader(raw))
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func record(members ...btf.Member) *btf.Struct {
	return &btf.Struct{Name: "s", Size: 16, Members: members}
}

func TestUnusualTypes(t *testing.T) {
	word, pointer := &btf.Int{Name: "long", Size: 4}, &btf.Pointer{Target: &btf.Void{}}
	plain, bits := record(btf.Member{Name: "x", Type: word}), record(btf.Member{Name: "x", Type: word, Offset: 35, BitfieldSize: 4})
	circular := record()
	circular.Members = []btf.Member{{Type: circular}}
	// Each level doubles the number of ways to the bottom.
	vast := record()
	for range 40 {
		vast = &btf.Struct{Members: []btf.Member{{Type: vast}, {Type: vast}}}
	}
	for _, test := range []struct {
		own, kernel        btf.Type
		kind               kind
		access, code, want string // code, or the reason for a flaw
		order              isa.ByteOrder
	}{
		{record(btf.Member{Name: "x", Type: pointer}), record(btf.Member{Name: "y", Type: word}, btf.Member{Name: "x", Type: pointer, Offset: 32}),
			fieldOffset, "0:0", "r0 = *(u64 *)(r1 + 0)", "r0 = *(u32 *)(r1 + 4)", isa.LittleEndian},
		{plain, bits, fieldLeftShift, "0:0", "r0 <<= 32", "r0 <<= 57", isa.LittleEndian},
		{plain, bits, fieldLeftShift, "0:0", "r0 <<= 32", "r0 <<= 35", isa.BigEndian},
		{plain, bits, fieldOffset, "0:0", "r0 = *(u32 *)(r1 + 0)", "s.x has another size", isa.LittleEndian},
		{plain, plain, fieldOffset, "0:0", "r0 = 4", "the instruction holds 4", isa.LittleEndian},
		{plain, plain, fieldOffset, "0:0", "exit", "has no constant", isa.LittleEndian},
		{plain, plain, fieldOffset, "0:1", "r0 = 0", "does not fit the object's own types", isa.LittleEndian},
		{plain, plain, fieldOffset, "", "r0 = 0", "does not fit the object's own types", isa.LittleEndian},
		{plain, plain, enumeratorValue, "0", "r0 = 0", "does not fit the object's own types", isa.LittleEndian},
		{plain, plain, 99, "0", "r0 = 0", "unknown kind 99", isa.LittleEndian},
		{&btf.Struct{}, plain, typeExists, "0", "r0 = 1", "without a name", isa.LittleEndian},
		{plain, circular, fieldOffset, "0:0", "r0 = 0", "circular", isa.LittleEndian},
		{circular, circular, typeMatches, "0", "r0 = 1", "circular", isa.LittleEndian},
		{plain, record(btf.Member{Type: vast}), fieldExists, "0:0", "r0 = 1", "too large", isa.LittleEndian},
	} {
		r, code := Relocator{Kernel: specOf(t, test.kernel), Order: test.order}, asm.MustAssemble(test.code)
		flaw := r.Apply(code, object.CORERelocation{Type: test.own, Access: test.access, Kind: uint32(test.kind)})
		got := isa.Format(code, 0)
		if flaw != nil {
			got = flaw.Reason
		}
		if !strings.Contains(got, test.want) {
			t.Errorf("%s: got %q, want %q", test.code, got, test.want)
		}
	}
}

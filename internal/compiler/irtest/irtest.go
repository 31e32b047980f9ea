// Package irtest turns assembly into IR, for the tests of the compiler's packages.
package irtest

import (
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/compiler/build"
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// Link links a program against a made-up host:
//
//	var_addr(0)    64 writable bytes
//	var_addr(1)    the constant bytes 1, 2, 3, ... 64
//	map_by_idx(0)  an array of four entries of 16 bytes, at var_addr(0)
//	map_by_idx(1)  a map with Find, whose keys have 8 bytes
//	map_by_idx(2)  the same, with an Index that must never be searched
//	call 0         looks up
//	call 1         does anything else
func Link(t testing.TB, source string) *program.Program {
	t.Helper()
	code, err := asm.Assemble(source)
	if err == nil {
		err = isa.Validate(code)
	}
	if err != nil {
		t.Fatal(err)
	}
	constants := sandbox.Aligned(64)
	for i := range constants {
		constants[i] = byte(i + 1)
	}
	layout := &sandbox.Layout{
		Object: object.FromCode(code, isa.LittleEndian), Callbacks: map[int]sandbox.Frame{},
		Statics: []sandbox.Static{{Data: sandbox.Aligned(64)}, {Data: constants, ReadOnly: true, Constant: true}},
		Maps: []sandbox.Map{
			{Array: sandbox.Array{Start: sandbox.FirstStaticSlot.Start(), Stride: 16, Entries: 4, Lanes: 1}},
			{Finder: sandbox.Finder{KeySize: 8, Find: func([]byte, int) []byte { return nil }}},
			{Finder: sandbox.Finder{KeySize: 8, Find: func([]byte, int) []byte { return nil }, Index: &sandbox.Index{KeySize: 8, ValueSize: 8}}},
		},
		Helpers: []*sandbox.Helper{{LooksUp: true}, {}},
	}
	p, err := program.Link(layout, []int{0}, host{})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

type host struct{}

func (host) Address(op isa.Op, imm, _ int32) (uint64, error) {
	if op == isa.LoadMapByIndex {
		return sandbox.MapHandle.Handle(int(imm)), nil
	}
	return (sandbox.FirstStaticSlot + sandbox.Slot(imm)).Start(), nil
}

func (host) Helper(_ isa.Op, imm int32) (int, error) { return int(imm), nil }
func (host) AnyHelper()                              {}

// Build translates p's program, with room to inline.
func Build(p *program.Program) *ir.Func {
	f := build.NewModule(p, ir.NewArena()).Translate(build.Plan{Root: true, Inline: 1 << 16})
	f.Tidy()
	return f
}

// Package compilertest serves the tests of the compiler's packages: it turns assembly into IR,
// and compares a back end's encoder with LLVM's assembler.
package compilertest

import (
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// Link links a program against a made-up host:
//
//	var_addr(0)    64 writable bytes
//	var_addr(1)    the constant bytes 1, 2, 3, ... 64
//	map_by_idx(0)  an array of four entries of 16 bytes, at var_addr(0)
//	map_by_idx(1)  a map with Find, whose keys have 8 bytes
//	map_by_idx(2)  an array of two entries for two CPUs, also at var_addr(0)
//	call 0         looks up
//	call 1         does anything else
//	call 2         has a native body, which reads a key of 12 bytes at r1, and searches a list for it under a lock
func Link(t testing.TB, source string) *link.Program {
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
			{Array: sandbox.Array{Start: sandbox.FirstStaticSlot.Start(), Stride: 16, Entries: 4, CPUs: 1}},
			{Finder: sandbox.Finder{KeySize: 8, Find: func([]byte, int) []byte { return nil }}},
			{Array: sandbox.Array{Start: sandbox.FirstStaticSlot.Start(), Stride: 16, Entries: 2, CPUs: 2}},
		},
		Helpers: []*sandbox.Helper{{LooksUp: true}, {}, {Name: "search"}},
	}
	p, err := link.Link(layout, []int{0}, host{})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

type host struct{ layout *sandbox.Layout }

func (host) Address(op isa.Op, imm, _ int32) (uint64, error) {
	if op == isa.LoadMapByIndex {
		return sandbox.MapHandle.Handle(int(imm)), nil
	}
	return (sandbox.FirstStaticSlot + sandbox.Slot(imm)).Start(), nil
}

func (host) Helper(_ isa.Op, imm int32) (int, error) { return int(imm), nil }
func (host) AnyHelper()                              {}

// Program gives one that starts with its context in r1 a context that is laid out as XDP's is.
func (h host) Program(int) (p build.Program) {
	if h.layout.ContextInR1 {
		p.Context = &sandbox.PacketContext{Size: 24, DataEnd: 4, DataMeta: 8, Len: sandbox.NoField}
	}
	return p
}

func (host) Intrinsic(helper string) build.Intrinsic {
	if helper != "search" {
		return nil
	}
	return func(c *build.Call) {
		c.Confine(build.Buffer{Address: c.Arg(0), Size: c.Int(12)})
		key, word, again := c.Read(c.Arg(0), 12), build.At(0, 8), c.Label(1)
		c.Require(c.Host().TryLock(word))
		node := c.Enter(again, c.Host())[0].Get(word.Word(1))
		c.GotoUnless(node.Get(word).Eq(key[0].Xor(key[1])), again, node)
		c.Host().Unlock(word)
		c.Return(node.Get(word.Word(2)))
	}
}

// Build translates p's program, with room to inline.
func Build(p *link.Program) *ir.Func {
	f, _ := build.NewModule(p, host{p.Layout}).Into(ir.NewArena()).Translate(build.Plan{Root: true, Allowance: build.Allowance{Inline: 1 << 16, Bodies: 1 << 16}})
	f.TrustsContext, f.Clobberers = f.Context != nil, map[ir.Pos]bool{}
	f.Tidy()
	return f
}

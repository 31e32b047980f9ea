package enginetest

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

var edges = []uint64{
	0, math.MaxUint64, 1 << 63, 1 << 31, 1 << 32, 7, 0x0123456789abcdef,
	1, 31, 32, 63, 64, 0x80, 0x8000, math.MaxInt32, math.MaxUint32, math.MaxInt64, 0xffffffff80000000, 0xfffffffffffffff9,
}

func isModelled(form *isa.Form) bool {
	return form.Op.IsALU() || form.Op.IsCondition() || form.Has(isa.OperandOffset)
}

// edgeStates returns every pair of edges as operands.
func edgeStates(form *isa.Form, order isa.ByteOrder) (states []state) {
	values := edges
	if testing.Short() {
		values = edges[:7]
	}
	for _, a := range values {
		for i, b := range values {
			s := state{dst: a, src: b, r0: 1}
			if form.Has(isa.OperandImm) {
				s.src = uint64(int32(b))
			}
			if form.Op == isa.AtomicCmpXchg { // equal, equal in the low half alone, or different
				s.r0 = a ^ [...]uint64{0, 1 << 40, 1}[i%3]
			}
			copy(s.memory[:], toBytes(a, 64, order))
			copy(s.memory[:], toBytes(a, int(form.Width), order))
			states = append(states, s)
			if !form.Has(isa.OperandSrc|isa.OperandImm) && i == 0 {
				break
			}
		}
	}
	return states
}

// A record is a state in the input, on which the program works in place.
const (
	dstField, srcField, r0Field, memoryField = 0, 8, 16, 24
	recordSize                               = 32
)

func record(s state, order isa.ByteOrder) []byte {
	return slices.Concat(toBytes(s.dst, 64, order), toBytes(s.src, 64, order), toBytes(s.r0, 64, order), s.memory[:])
}

// Operands are constants or come from memory, because a compiler has other code for each.
const (
	constantDst = 1 << iota
	constantSrc
	variants
)

// recordCode applies form to the record that r9 points to, and moves r9 on. n picks the registers.
func recordCode(form *isa.Form, s state, variant, n int) (code []isa.Instruction) {
	const load, store, wide, move, add = 0x79, 0x7b, 0x18, 0xb7, 0x07
	dst, src := isa.Register(1+n%8), isa.Register(1+(n+1+n/8%7)%8)
	set := func(r isa.Register, field int16, value uint64, constant bool) {
		if constant {
			code = append(code, isa.Instruction{Opcode: wide, Dst: r, Imm: int32(value)}, isa.Instruction{Imm: int32(value >> 32)})
		} else {
			code = append(code, isa.Instruction{Opcode: load, Dst: r, Src: isa.R9, Offset: field})
		}
	}
	set(dst, dstField, s.dst, variant&constantDst != 0)
	set(src, srcField, s.src, variant&constantSrc != 0)
	set(isa.R0, r0Field, s.r0, false)
	ins := form.Fixed
	ins.Dst = dst
	if form.Has(isa.OperandSrc) {
		ins.Src = src
	} else if form.Has(isa.OperandImm) {
		ins.Imm = int32(s.src)
	}
	switch {
	case form.Op.IsCondition():
		ins.Offset = 1
		code = append(code, ins, isa.Instruction{Opcode: move})
	case form.Op.IsALU():
		code = append(code, ins)
	case form.Op == isa.Load, form.Op == isa.LoadSX, form.Op == isa.LoadAcquire:
		ins.Src, ins.Offset = isa.R9, memoryField
		code = append(code, ins)
	default:
		ins.Dst, ins.Offset = isa.R9, memoryField
		code = append(code, ins)
	}
	return append(code,
		isa.Instruction{Opcode: store, Dst: isa.R9, Src: dst, Offset: dstField},
		isa.Instruction{Opcode: store, Dst: isa.R9, Src: src, Offset: srcField},
		isa.Instruction{Opcode: store, Dst: isa.R9, Src: isa.R0, Offset: r0Field},
		isa.Instruction{Opcode: add, Dst: isa.R9, Imm: recordSize},
	)
}

func runOnce(t *testing.T, code []isa.Instruction, order isa.ByteOrder, options bpfvm.Options, input []byte) uint64 {
	t.Helper()
	module, err := bpfvm.Load(bpfvm.NewSpec(code, order), &options)
	if err != nil {
		t.Fatal(err)
	}
	defer module.Close()
	program, err := module.Program("")
	if err != nil {
		t.Fatal(err)
	}
	r0, err := program.Run(input)
	if err != nil {
		t.Fatal(err)
	}
	return r0
}

func checkAgainstModel(t *testing.T, engine bpfvm.Engine, form *isa.Form, order isa.ByteOrder) {
	states := edgeStates(form, order)
	var before, want []byte
	for _, s := range states {
		before, want = append(before, record(s, order)...), append(want, record(model(form, order, s), order)...)
	}
	for variant := range variants {
		if variant&constantSrc != 0 && !form.Has(isa.OperandSrc) || variant&constantDst != 0 && form.Has(isa.OperandOffset) {
			continue
		}
		code := asm.MustAssemble("r9 = r1")
		for n, s := range states {
			code = append(code, recordCode(form, s, variant, n)...)
		}
		got := slices.Clone(before)
		runOnce(t, append(code, asm.MustAssemble("exit")...), order, bpfvm.Options{Engine: engine}, got)
		for n, s := range states {
			if got, want := got[n*recordSize:][:recordSize], want[n*recordSize:][:recordSize]; !slices.Equal(got, want) {
				t.Errorf("%s, %v-endian, variant %d, on %#x:\n got % x\nwant % x", form.LLVM, order, variant, s, got, want)
				break
			}
		}
	}
}

func TestInstructionsAgainstTheModel(t *testing.T) {
	Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for form := range isa.Forms() {
			if isModelled(form) {
				checkAgainstModel(t, engine, form, isa.LittleEndian)
			}
			if form.Has(isa.OperandOffset) || form.Op == isa.ToBigEndian || form.Op == isa.ToLittleEndian || form.Op == isa.ByteSwap {
				checkAgainstModel(t, engine, form, isa.BigEndian)
			}
		}
	})
}

// unmodelled has a program for each instruction that is not a function of its operands.
var unmodelled = []struct {
	source string
	want   uint64
}{
	{"r0 = 1; goto +1; r0 = 2; exit", 1},
	{"gotol +2; r0 += 5; exit; r0 = 1; gotol -4", 6},
	{"r0 = 1; may_goto +1; r0 = 2; exit", 2},
	{"r1 = 20; call 1; exit", 21},
	{"r1 = 20; call btf 1; exit", 22},
	{"r1 = 20; r7 = 1; callx r7; exit", 21},
	{"r1 = 20; r7 = 1; callx imm r7; exit", 21},
	{"r6 = 1; call f; r0 += r6; exit; f: r6 = 10; r0 = r6; exit", 11},
	{"r3 = code_addr(f); r1 = 4; callx r3; exit; f: r0 = r1; r0 *= r1; exit", 16},
	{"r0 = 0x8000000080000001 ll; exit", 0x8000000080000001},
	{"r0 = *(u8 *)skb[4]; exit", 0x85},
	{"r0 = *(u16 *)skb[3]; exit", 0x8485},
	{"r0 = *(u32 *)skb[1]; exit", 0x82838485},
	{"r7 = 5; r0 = *(u8 *)skb[r7 + -1]; exit", 0x85},
	{"r7 = 1; r0 = *(u16 *)skb[r7 + 2]; exit", 0x8485},
	{"r1 = 1; r0 = *(u32 *)skb[r1 + 0]; r0 += r1; r0 += r2; exit", 0x82838485},
	{"r0 = *(u32 *)skb[2]; r0 = 9; exit", 0},
	{"call f; r0 = 9; exit; f: r0 = *(u8 *)skb[5]; exit", 0},
	{"r1 = map_by_idx(1); call 2; exit", 40},
	{"r1 = map_by_fd(40); call 2; exit", 40},
	{"r1 = map_val(map_by_idx(1)) + 2; r0 = *(u8 *)(r1 + 0); exit", 13},
	{"r1 = map_val(map_by_fd(40)) - 1; r0 = *(u8 *)(r1 + 2); exit", 12},
	{"r1 = var_addr(3); r0 = *(u8 *)(r1 + 1); exit", 22},
}

func TestInstructionsByExample(t *testing.T) {
	plus := func(n uint64) bpfvm.Helper {
		return bpfvm.Helper{Func: func(c *bpfvm.Call) (uint64, error) { return c.Arg(0) + n, nil }}
	}
	fdOf := bpfvm.Helper{Func: func(c *bpfvm.Call) (uint64, error) {
		m, err := c.Map(c.Arg(0))
		if err != nil {
			return 0, err
		}
		return uint64(m.FD), nil
	}}
	Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := bpfvm.Options{
			Engine: engine, Helpers: map[int32]bpfvm.Helper{1: plus(1), 2: fdOf}, BTFHelpers: map[int32]bpfvm.Helper{1: plus(2)},
			Maps:      []*bpfvm.Map{{FD: 1}, {FD: 40, Values: []byte{11, 12, 13}}},
			Variables: []bpfvm.Variable{{ID: 3, Data: []byte{21, 22}}},
		}
		covered := map[*isa.Form]bool{}
		for _, test := range unmodelled {
			code := asm.MustAssemble(strings.ReplaceAll(test.source, ";", "\n"))
			for _, order := range []isa.ByteOrder{isa.LittleEndian, isa.BigEndian} {
				if got := runOnce(t, code, order, options, binary.BigEndian.AppendUint32([]byte{0x81}, 0x82838485)); got != test.want {
					t.Errorf("%s, %v-endian: got %#x, want %#x", test.source, order, got, test.want)
				}
			}
			for _, ins := range code {
				covered[ins.Form()] = true
			}
		}
		for form := range isa.Forms() {
			if !covered[form] && !isModelled(form) {
				t.Errorf("no test runs %s", form.LLVM)
			}
		}
	})
}

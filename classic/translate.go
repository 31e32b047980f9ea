package classic

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"

	"golang.org/x/net/bpf"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

// Translate validates the filter and returns it as a little-endian BPF program
// whose input is the packet, and whose r0 is how many bytes to keep. The filter's
// len is the length of that input. It may not read any other [Field].
func (f Filter) Translate() ([]isa.Instruction, error) {
	for at, ins := range f {
		if field, ok := fieldOf(forms[ins.Op], ins.K); ok && field != WireLength {
			return nil, &isa.Error{Index: at, Reason: fmt.Sprintf("it reads %s, which is not in the packet: use TranslateWithMetadata", field)}
		}
	}
	return f.translate(packetOnly)
}

// TranslateWithMetadata is like Translate, but each [Field] comes from a
// [Metadata]. Load the program with bpfvm.Options.ContextInR1, and give the
// metadata to bpfvm.Runner.SetContextData.
func (f Filter) TranslateWithMetadata() ([]isa.Instruction, error) { return f.translate(withMetadata) }

// An environment is what a translated filter is given.
type environment uint8

const (
	packetOnly environment = iota
	withMetadata
	seccompData
)

type translator struct {
	asm.Builder
	filter      Filter
	environment environment
	labels      int
}

func (f Filter) translate(env environment) ([]isa.Instruction, error) {
	if err := f.Validate(); err != nil {
		return nil, err
	}
	t := &translator{filter: f, environment: env}
	t.prologue()
	for at, ins := range f {
		t.Label(strconv.Itoa(at))
		t.instruction(at, forms[ins.Op], ins.K)
	}
	return t.Build()
}

func (t *translator) prologue() {
	t.ALU(isa.Mov, 64, regContext, asm.Reg(isa.R1))
	if t.environment == packetOnly && slices.Contains(t.filter.Fields(), WireLength) {
		t.alu(isa.Mov, regLength, asm.Reg(isa.R2))
	}
	t.alu(isa.Mov, regA, asm.Imm(0))
	t.alu(isa.Mov, regX, asm.Imm(0))
	for k := range uint32(scratchWords) {
		if slices.ContainsFunc(t.filter, func(ins bpf.RawInstruction) bool { return ins.K == k && forms[ins.Op].op == isa.Load }) {
			t.Store(isa.Store, 32, isa.R10, scratchOffset(k), asm.Imm(0))
		}
	}
}

func scratchOffset(k uint32) int16 { return -4 * int16(k+1) }

func (t *translator) alu(op isa.Op, dst isa.Register, src asm.Source) { t.ALU(op, 32, dst, src) }

func (t *translator) instruction(at int, f form, k uint32) {
	source := asm.Imm(int32(k))
	if f.operand == fromX {
		source = asm.Reg(regX)
	}
	switch {
	case f.op == isa.LoadPacket:
		t.load(f, k)
	case f.op == isa.Load:
		t.Load(isa.Load, 32, f.register, isa.R10, scratchOffset(k))
	case f.op == isa.Store:
		t.Store(isa.Store, 32, isa.R10, scratchOffset(k), asm.Reg(f.register))
	case f.jumps():
		t.jump(at, f.op, source)
	case f.op == isa.Exit:
		if f.operand == constant {
			t.alu(isa.Mov, regA, source)
		}
		t.Exit()
	case f.op == isa.Neg:
		t.Unary(isa.Neg, 32, regA)
	case f.operand == length:
		t.field(f.register, WireLength)
	case f.operand == none && f.register == regA:
		t.alu(isa.Mov, regA, asm.Reg(regX))
	case f.operand == none:
		t.alu(isa.Mov, regX, asm.Reg(regA))
	case f.shifts() && f.operand == constant && k >= 32:
		t.alu(isa.Mov, regA, asm.Imm(0))
	case f.shifts() && f.operand == fromX:
		t.alu(f.op, regA, source)
		t.unless(isa.JumpLt, regX, asm.Imm(32), func() { t.alu(isa.Mov, regA, asm.Imm(0)) })
	case f.divides() && f.operand == fromX:
		t.unless(isa.JumpNe, regX, asm.Imm(0), t.reject)
		t.alu(f.op, regA, source)
	default:
		t.alu(f.op, f.register, source)
	}
}

// unless emits code that runs if a comparison fails.
func (t *translator) unless(op isa.Op, left isa.Register, right asm.Source, emit func()) {
	after := t.newLabel()
	t.JumpIf(op, 32, left, right, after)
	emit()
	t.Label(after)
}

func (t *translator) newLabel() string {
	t.labels++
	return "_" + strconv.Itoa(t.labels)
}

func (t *translator) reject() {
	t.alu(isa.Mov, regA, asm.Imm(0))
	t.Exit()
}

var opposites = map[isa.Op]isa.Op{isa.JumpEq: isa.JumpNe, isa.JumpGt: isa.JumpLe, isa.JumpGe: isa.JumpLt}

func (t *translator) jump(at int, op isa.Op, source asm.Source) {
	label := func(n int64) string { return strconv.FormatInt(n, 10) }
	targets, next := t.filter.successors(at), int64(at)+1
	holds, otherwise := targets[0], targets[len(targets)-1]
	if opposite, ok := opposites[op]; ok && holds == next {
		op, holds, otherwise = opposite, otherwise, holds
	}
	if holds != otherwise {
		t.JumpIf(op, 32, regA, source, label(holds))
	}
	if otherwise != next {
		t.Jump(label(otherwise))
	}
}

func (t *translator) field(dst isa.Register, field Field) {
	switch t.environment {
	case withMetadata:
		t.Load(isa.Load, 32, dst, regContext, 4*int16(field))
	case seccompData:
		t.alu(isa.Mov, dst, asm.Imm(seccompDataSize))
	default:
		t.alu(isa.Mov, dst, asm.Reg(regLength))
	}
}

func (t *translator) load(f form, k uint32) {
	switch {
	case t.environment == seccompData:
		t.Load(isa.Load, 32, regA, regContext, int16(k))
	case f.operand == headerLength:
		t.alu(isa.Mov, regSaved, asm.Reg(regA))
		t.loadPacket(f, k)
		t.alu(isa.And, regA, asm.Imm(0xf))
		t.alu(isa.Lsh, regA, asm.Imm(2))
		t.alu(isa.Mov, regX, asm.Reg(regA))
		t.alu(isa.Mov, regA, asm.Reg(regSaved))
	case f.operand != absolute || ancillaryNames[k] == "":
		t.loadPacket(f, k)
	case k == xorX:
		t.alu(isa.Xor, regA, asm.Reg(regX))
	case k == findAttribute, k == findNestedAttribute:
		t.findAttribute(k == findNestedAttribute)
	default:
		t.field(regA, ancillaryFields[k])
	}
}

// loadPacket relies on BPF's own packet loads, which end the program with 0
// unless the low 32 bits of the offset are within the packet.
func (t *translator) loadPacket(f form, k uint32) {
	header, relative := fieldOf(f, k)
	switch {
	case relative:
		t.field(isa.R2, header)
		if f.operand == indexed {
			t.ALU(isa.Add, 64, isa.R2, asm.Reg(regX))
		}
		t.ALU(isa.Add, 64, isa.R2, asm.Imm(int32(k%(networkBase-linkBase))))
		inRange := t.newLabel()
		t.JumpIf(isa.JumpLe, 64, isa.R2, asm.Imm(math.MaxInt32), inRange)
		t.reject()
		t.Label(inRange)
		t.LoadPacket(f.width, asm.Reg(isa.R2), 0)
	case k > math.MaxInt32:
		t.reject()
	case f.operand == indexed:
		if k != 0 { // or the sum cannot wrap around
			t.unless(isa.JumpSGe, regX, asm.Imm(0), t.reject)
		}
		t.LoadPacket(f.width, asm.Reg(regX), int32(k))
	default:
		t.LoadPacket(f.width, asm.Imm(0), int32(k))
	}
}

// findAttribute sets A to the offset of the first netlink attribute of type X,
// or to 0. It searches from offset A on, or else inside the attribute there.
func (t *translator) findAttribute(nested bool) {
	const (
		headerSize = 4
		typeMask   = 0x3fff // the other bits are flags
		at         = regSaved
		end, size  = -4 * (scratchWords + 1), -4 * (scratchWords + 2) // on the stack
	)
	loop, found, missing, done := t.newLabel(), t.newLabel(), t.newLabel(), t.newLabel()
	// Netlink is in the host's byte order.
	loadHalf := func(offset int32) {
		t.LoadPacket(16, asm.Reg(at), offset)
		if binary.NativeEndian.Uint16([]byte{1, 0}) == 1 {
			t.Unary(isa.ToBigEndian, 16, regA)
		}
	}
	room := func() { // r2 = end - at
		t.Load(isa.Load, 32, isa.R2, isa.R10, end)
		t.ALU(isa.Sub, 64, isa.R2, asm.Reg(at))
	}
	loadSize := func() {
		room()
		t.JumpIf(isa.JumpSLt, 64, isa.R2, asm.Imm(headerSize), missing)
		loadHalf(0)
		room()
		t.JumpIf(isa.JumpLt, 32, regA, asm.Imm(headerSize), missing)
		t.JumpIf(isa.JumpGt, 32, regA, asm.Reg(isa.R2), missing)
	}

	t.alu(isa.Mov, at, asm.Reg(regA))
	t.field(regA, WireLength)
	t.Store(isa.Store, 32, isa.R10, end, asm.Reg(regA))
	if nested {
		loadSize()
		t.alu(isa.Add, regA, asm.Reg(at))
		t.Store(isa.Store, 32, isa.R10, end, asm.Reg(regA))
		t.alu(isa.Add, at, asm.Imm(headerSize))
	}
	t.Label(loop)
	loadSize()
	t.Store(isa.Store, 32, isa.R10, size, asm.Reg(regA))
	loadHalf(2)
	t.alu(isa.And, regA, asm.Imm(typeMask))
	t.JumpIf(isa.JumpEq, 32, regA, asm.Reg(regX), found)
	t.Load(isa.Load, 32, regA, isa.R10, size)
	t.alu(isa.Add, regA, asm.Imm(3))
	t.alu(isa.And, regA, asm.Imm(^3))
	t.alu(isa.Add, at, asm.Reg(regA))
	t.Jump(loop)
	t.Label(missing)
	t.alu(isa.Mov, regA, asm.Imm(0))
	t.Jump(done)
	t.Label(found)
	t.alu(isa.Mov, regA, asm.Reg(at))
	t.Label(done)
}

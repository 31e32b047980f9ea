package classic

import "github.com/bpfvm/bpfvm/isa"

// A form is one classic opcode: its name, and what it does in BPF's terms.
type form struct {
	name     string
	op       isa.Op
	register isa.Register // the one that it changes, stores or tests
	operand  operand
	width    isa.Width // of a packet load
}

// An operand is a way of addressing, spelt as tcpdump does, with k for the constant.
type operand string

const (
	none         operand = ""
	constant     operand = "#k"
	fromX        operand = "x"
	scratch      operand = "M[k]"
	absolute     operand = "[k]"
	indexed      operand = "[x + k]"
	length       operand = "#pktlen"
	headerLength operand = "4*([k]&0xf)"
	target       operand = "k"
)

// Where the translation keeps things. A packet load sets r0, and clobbers r1 to r5.
const (
	regA       = isa.R0
	regContext = isa.R6
	regX       = isa.R7
	regSaved   = isa.R8
	regLength  = isa.R9
)

var forms = func() map[uint16]form {
	forms := map[uint16]form{
		0x00: {"ld", isa.Mov, regA, constant, 0},
		0x01: {"ldx", isa.Mov, regX, constant, 0},
		0x80: {"ld", isa.Mov, regA, length, 0},
		0x81: {"ldx", isa.Mov, regX, length, 0},
		0x07: {"tax", isa.Mov, regX, none, 0},
		0x87: {"txa", isa.Mov, regA, none, 0},
		0x60: {"ld", isa.Load, regA, scratch, 0},
		0x61: {"ldx", isa.Load, regX, scratch, 0},
		0x02: {"st", isa.Store, regA, scratch, 0},
		0x03: {"stx", isa.Store, regX, scratch, 0},
		0x20: {"ld", isa.LoadPacket, regA, absolute, 32},
		0x28: {"ldh", isa.LoadPacket, regA, absolute, 16},
		0x30: {"ldb", isa.LoadPacket, regA, absolute, 8},
		0x40: {"ld", isa.LoadPacket, regA, indexed, 32},
		0x48: {"ldh", isa.LoadPacket, regA, indexed, 16},
		0x50: {"ldb", isa.LoadPacket, regA, indexed, 8},
		0xb1: {"ldxb", isa.LoadPacket, regX, headerLength, 8},
		0x84: {"neg", isa.Neg, regA, none, 0},
		0x05: {"ja", isa.Jump, regA, target, 0},
		0x06: {"ret", isa.Exit, regA, constant, 0},
		0x16: {"ret", isa.Exit, regA, none, 0},
	}
	const sourceX = 0x08
	for opcode, binary := range map[uint16]struct {
		name string
		op   isa.Op
	}{
		0x04: {"add", isa.Add}, 0x14: {"sub", isa.Sub}, 0x24: {"mul", isa.Mul}, 0x34: {"div", isa.Div},
		0x44: {"or", isa.Or}, 0x54: {"and", isa.And}, 0x64: {"lsh", isa.Lsh}, 0x74: {"rsh", isa.Rsh},
		0x94: {"mod", isa.Mod}, 0xa4: {"xor", isa.Xor},
		0x15: {"jeq", isa.JumpEq}, 0x25: {"jgt", isa.JumpGt}, 0x35: {"jge", isa.JumpGe}, 0x45: {"jset", isa.JumpSet},
	} {
		forms[opcode] = form{binary.name, binary.op, regA, constant, 0}
		forms[opcode|sourceX] = form{binary.name, binary.op, regA, fromX, 0}
	}
	return forms
}()

func (f form) jumps() bool   { return f.op == isa.Jump || f.op.IsCondition() }
func (f form) divides() bool { return f.op == isa.Div || f.op == isa.Mod }
func (f form) shifts() bool  { return f.op == isa.Lsh || f.op == isa.Rsh }

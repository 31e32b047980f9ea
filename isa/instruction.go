// Package isa describes the BPF instruction set of RFC 9669 and its common
// extensions: how instructions are encoded, which encodings are valid, and
// which conformance group each belongs to.
//
// One table, returned by [Forms], drives decoding, validation, the groups and
// both assembly syntaxes.
package isa

import (
	"encoding/binary"
	"fmt"
)

// SlotSize is the size in bytes of an encoded [Instruction].
const SlotSize = 8

// A Register is one of the eleven BPF registers.
type Register uint8

// R0 holds results, R1 to R5 arguments, R6 to R9 values that survive calls,
// and R10 the read-only frame pointer.
const (
	R0 Register = iota
	R1
	R2
	R3
	R4
	R5
	R6
	R7
	R8
	R9
	R10
)

// An Instruction is one 64-bit slot of a program, field for field as encoded.
// A wide instruction takes two slots, so an index into a slice of them is the
// unit in which jumps count.
type Instruction struct {
	Opcode   uint8
	Dst, Src Register
	Offset   int16
	Imm      int32
}

// Imm64 returns the 64-bit constant of the wide instruction that starts at code[at].
func Imm64(code []Instruction, at int) uint64 {
	return uint64(uint32(code[at].Imm)) | uint64(code[at+1].Imm)<<32
}

// Target returns the index that a jump, local call or code address at index at
// refers to. It reports false for other instructions.
func (ins Instruction) Target(at int) (target int, ok bool) {
	switch form := ins.form(); {
	case form == nil:
		return 0, false
	case form.Has(OperandJump):
		return at + 1 + int(ins.Offset), true
	case form.Has(OperandFarJump):
		return at + 1 + int(ins.Imm), true
	}
	return 0, false
}

// CallRegister returns the register through which a [CallRegister] instruction
// calls. LLVM encodes it in dst since version 19, and in imm before.
func (ins Instruction) CallRegister() Register {
	return ins.Dst | Register(ins.Imm)
}

// A ByteOrder is the order in which a program is encoded and in which it sees memory.
type ByteOrder uint8

// The two byte orders.
const (
	LittleEndian ByteOrder = iota
	BigEndian
)

// Binary returns the order in the form that encoding/binary uses.
func (o ByteOrder) Binary() binary.ByteOrder {
	if o == BigEndian {
		return binary.BigEndian
	}
	return binary.LittleEndian
}

// String returns "little" or "big".
func (o ByteOrder) String() string {
	if o == BigEndian {
		return "big"
	}
	return "little"
}

// Decode splits bytecode into slots. It does not check them: see [Validate].
func Decode(bytecode []byte, order ByteOrder) ([]Instruction, error) {
	if extra := len(bytecode) % SlotSize; extra != 0 {
		return nil, fmt.Errorf("bytecode has %d bytes, which is not a multiple of %d: it may be cut short", len(bytecode), SlotSize)
	}
	fields := order.Binary()
	code := make([]Instruction, len(bytecode)/SlotSize)
	for i := range code {
		slot := bytecode[i*SlotSize:]
		dst, src := Register(slot[1]&0xf), Register(slot[1]>>4)
		if order == BigEndian {
			dst, src = src, dst
		}
		code[i] = Instruction{slot[0], dst, src, int16(fields.Uint16(slot[2:])), int32(fields.Uint32(slot[4:]))}
	}
	return code, nil
}

// Encode is the inverse of [Decode].
func Encode(code []Instruction, order ByteOrder) []byte {
	fields := order.Binary()
	bytecode := make([]byte, len(code)*SlotSize)
	for i, ins := range code {
		slot := bytecode[i*SlotSize:]
		low, high := ins.Dst, ins.Src
		if order == BigEndian {
			low, high = high, low
		}
		slot[0], slot[1] = ins.Opcode, byte(low&0xf|high<<4)
		fields.PutUint16(slot[2:], uint16(ins.Offset))
		fields.PutUint32(slot[4:], uint32(ins.Imm))
	}
	return bytecode
}

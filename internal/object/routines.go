package object

import "github.com/bpfvm/bpfvm/isa"

// supportSection is the Section of the functions that the linker supplies.
const supportSection = ".text.support"

// routines are the functions of libgcc that bpf-gcc calls where BPF once lacked an
// instruction. Each is r0 = r1 followed by that instruction.
var routines = map[string]isa.Instruction{
	"__divdi3":   {Opcode: 0x3f, Src: isa.R2, Offset: 1}, // r0 s/= r2
	"__moddi3":   {Opcode: 0x9f, Src: isa.R2, Offset: 1}, // r0 s%= r2
	"__divsi3":   {Opcode: 0x3c, Src: isa.R2, Offset: 1}, // w0 s/= w2
	"__modsi3":   {Opcode: 0x9c, Src: isa.R2, Offset: 1}, // w0 s%= w2
	"__bswapsi2": {Opcode: 0xd7, Imm: 32},                // r0 = bswap32 r0
	"__bswapdi2": {Opcode: 0xd7, Imm: 64},                // r0 = bswap64 r0
}

// routine returns where a support routine starts, and adds it to Code on first use.
func (l *linker) routine(name string) (start int, ok bool) {
	if start, ok := l.routines[name]; ok {
		return start, true
	}
	operation, ok := routines[name]
	if !ok {
		return 0, false
	}
	o := l.object
	start = len(o.Code)
	o.Code = append(o.Code, isa.Instruction{Opcode: 0xbf, Src: isa.R1}, operation, isa.Instruction{Opcode: OpcodeExit})
	o.Functions = append(o.Functions, Function{Name: name, Section: supportSection, Start: start, End: len(o.Code)})
	l.routines[name] = start
	return start, true
}

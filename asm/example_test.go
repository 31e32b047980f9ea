package asm_test

import (
	"fmt"
	"log"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

func ExampleAssemble() {
	code, err := asm.Assemble(`
		mov %r0, 0
		jeq %r2, 0, done
		r0 = *(u8 *)(r1 + 0)
	done:
		exit`)
	if err != nil {
		log.Fatal(err)
	}
	for at := range code {
		fmt.Printf("%x  %s\n", isa.Encode(code[at:at+1], isa.LittleEndian), isa.Format(code, at))
	}
	// Output:
	// b700000000000000  r0 = 0
	// 1502010000000000  if r2 == 0 goto +1
	// 7110000000000000  r0 = *(u8 *)(r1 + 0)
	// 9500000000000000  exit
}

func ExampleError() {
	_, err := asm.Assemble("mov %r0, 1\nmvo %r1, 2\nexit")
	fmt.Println(err)
	// Output:
	// line 2, column 1: unknown instruction "mvo" (did you mean "mov"?)
	//     mvo %r1, 2
	//     ^
}

func ExampleBuilder() {
	var b asm.Builder
	b.ALU(isa.Mov, 64, isa.R0, asm.Imm(0))
	b.JumpIf(isa.JumpLt, 64, isa.R2, asm.Imm(2), "done")
	b.Load(isa.Load, 16, isa.R0, isa.R1, 0)
	b.Unary(isa.ToBigEndian, 16, isa.R0)
	b.Label("done")
	b.Exit()
	code, err := b.Build()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(asm.Disassemble(code, asm.Mnemonic))
	// Output:
	// 	mov %r0, 0                              # 0
	// 	jlt %r2, 2, L4                          # 1
	// 	ldxh %r0, [%r1+0]                       # 2
	// 	be16 %r0                                # 3
	// L4:
	// 	exit                                    # 4
}

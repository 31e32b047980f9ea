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

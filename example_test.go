package bpfvm_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"math"
	"os"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

// Run an object that clang built.
func Example() {
	spec, err := bpfvm.ReadFile("examples/checksum.o")
	if err != nil {
		log.Fatal(err)
	}
	input, err := os.ReadFile("examples/input.bin")
	if err != nil {
		log.Fatal(err)
	}
	module, err := bpfvm.Load(spec, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer module.Close()

	program, err := module.Program("run")
	if err != nil {
		panic(err)
	}
	r0, err := program.Run(input)
	fmt.Printf("%#x %v\n", r0, err)
	// Output: 0xaaf5 <nil>
}

// load returns the program that some assembly spells.
func load(source string, options *bpfvm.Options) *bpfvm.Program {
	module, err := bpfvm.Load(bpfvm.NewSpec(asm.MustAssemble(source), isa.LittleEndian), options)
	if err != nil {
		log.Fatal(err)
	}
	program, err := module.Program("main")
	if err != nil {
		log.Fatal(err)
	}
	return program
}

func ExampleNewSpec() {
	code, err := isa.Decode([]byte{
		0xbf, 0x20, 0, 0, 0, 0, 0, 0, // r0 = r2
		0x95, 0x00, 0, 0, 0, 0, 0, 0, // exit
	}, isa.LittleEndian)
	if err != nil {
		log.Fatal(err)
	}
	module, err := bpfvm.Load(bpfvm.NewSpec(code, isa.LittleEndian), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer module.Close()

	program, _ := module.Program("main")
	fmt.Println(program.Run([]byte("hello")))
	// Output: 5 <nil>
}

func ExampleFault() {
	program := load(`
		r0 = *(u16 *)(r1 + 12)
		exit`, nil)

	_, err := program.Run(make([]byte, 13))
	if fault, ok := errors.AsType[*bpfvm.Fault](err); ok {
		fmt.Println(fault.Kind, "in the", fault.Region)
	}
	fmt.Println(err)
	// Output:
	// out of bounds in the input
	// read of 2 bytes at input+12, but the input has 13 bytes
	//     instruction 0: r0 = *(u16 *)(r1 + 12)
}

// A helper takes guest addresses, and has the sandbox check them.
func ExampleHelper() {
	say := bpfvm.Helper{Name: "say", Func: func(c *bpfvm.Call) (uint64, error) {
		text, err := c.Readable(c.Arg(0), c.Arg(1))
		if err != nil {
			return 0, err
		}
		fmt.Printf("the program says %q\n", text)
		return 0, nil
	}}
	program := load(`
		r2 = 5
		call 1
		exit`, &bpfvm.Options{Helpers: map[int32]bpfvm.Helper{1: say}})

	for _, input := range []string{"hello, world", "hi"} {
		if _, err := program.Run([]byte(input)); err != nil {
			fmt.Println(err)
		}
	}
	// Output:
	// the program says "hello"
	// say: read of 5 bytes at input+0, but the input has 2 bytes
	//     instruction 1: call 1
}

// A program shares memory with its host through a variable.
func ExampleVariable() {
	total := make([]byte, 8)
	program := load(`
		r1 = var_addr(1)
		lock *(u64 *)(r1 + 0) += r2
		exit`, &bpfvm.Options{Variables: []bpfvm.Variable{{ID: 1, Data: total}}})

	for _, packet := range []string{"one", "three"} {
		if _, err := program.Run([]byte(packet)); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println(binary.LittleEndian.Uint64(total), "bytes")
	// Output: 8 bytes
}

func ExampleOptions_budget() {
	program := load("spin: goto spin", &bpfvm.Options{Budget: 10_000})

	_, err := program.Run(nil)
	fmt.Println(errors.Is(err, bpfvm.OutOfBudget))
	// Output: true
}

func ExampleProgram_RunContext() {
	program := load("spin: goto spin", &bpfvm.Options{Budget: math.MaxUint64})

	ctx, cancel := context.WithTimeout(context.Background(), time.Millisecond)
	defer cancel()
	_, err := program.RunContext(ctx, nil)
	fmt.Println(errors.Is(err, context.DeadlineExceeded))
	// Output: true
}

// Each goroutine makes its own Runner, and keeps it.
func ExampleRunner() {
	isIPv4 := load(`
		r0 = 0
		if r2 < 14 goto done
		r3 = *(u16 *)(r1 + 12)
		r3 = be16 r3
		if r3 != 0x0800 goto done
		r0 = 1
	done:
		exit`, nil)

	runner := isIPv4.NewRunner()
	for _, frame := range [][]byte{{12: 0x08, 0x00}, {12: 0x86, 0xdd}, {}} {
		fmt.Println(runner.Run(frame))
	}
	// Output:
	// 1 <nil>
	// 0 <nil>
	// 0 <nil>
}

func ExampleRunner_SetTrace() {
	runner := load(`
		r0 = 6
		r0 *= 7
		exit`, nil).NewRunner()

	runner.SetTrace(func(step *bpfvm.Step) { fmt.Println(step) })
	fmt.Println(runner.Run(nil))
	// Output:
	// main:
	//      0  r0 = 6                                r0 = 6
	//      1  r0 *= 7                               r0 = 0x2a (42)
	//      2  exit                                  returns 0x2a (42)
	// 42 <nil>
}

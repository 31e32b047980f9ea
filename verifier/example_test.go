package verifier_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
	"github.com/bpfvm/bpfvm/verifier"
)

func Example() {
	spec := bpfvm.NewSpec(asm.MustAssemble(`
		r0 = 0
		if r2 < 12 goto done
		r0 = *(u16 *)(r1 + 12)
	done:
		exit`), isa.LittleEndian)

	reports, err := verifier.Verify(spec, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(reports[0].Refusal)
	// Output:
	// read of 2 bytes at input+12, but the input is only proved to have 12 bytes
	//     instruction 2: r0 = *(u16 *)(r1 + 12)
	//     r1 is input+0
	//     after r2 >= 12, at instruction 1: if r2 < 12 goto +1
	//     fix: compare with the length first: if (offset + size > length) return 0;
}

// A host declares what its helper needs, and refuses programs that get it wrong.
func ExampleCheck() {
	spec := bpfvm.NewSpec(asm.MustAssemble(`
		r1 = r10
		r1 += -8
		r2 = 16
		call 1
		exit`), isa.LittleEndian)

	options := &bpfvm.Options{Helpers: map[int32]bpfvm.Helper{1: {Func: func(c *bpfvm.Call) (uint64, error) {
		text, err := c.Readable(c.Arg(0), c.Arg(1))
		fmt.Printf("%s\n", text)
		return 0, err
	}}}}
	options.Check = verifier.Check(&verifier.Options{Host: options, Helpers: map[int32]verifier.Contract{
		1: {Name: "print", Args: []verifier.Arg{{Kind: verifier.Readable}, {Kind: verifier.Length}}},
	}})

	_, err := bpfvm.Load(spec, options)
	if refusal, ok := errors.AsType[*verifier.Refusal](err); ok {
		fmt.Println(refusal.Verdict, "-", refusal.Reason)
	}
	// Output:
	// unsafe - argument 1 of print: read of 16 bytes at fp-8, which runs outside the stack (fp-512 to fp-1)
}

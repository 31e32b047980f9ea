package isa_test

import (
	"fmt"
	"log"

	"github.com/bpfvm/bpfvm/isa"
)

func Example() {
	code, err := isa.Decode([]byte{
		0xb4, 0x00, 0, 0, 6, 0, 0, 0,
		0x27, 0x00, 0, 0, 7, 0, 0, 0,
		0x95, 0x00, 0, 0, 0, 0, 0, 0,
	}, isa.LittleEndian)
	if err == nil {
		err = isa.Validate(code)
	}
	if err != nil {
		log.Fatal(err)
	}
	groups, first := isa.Needs(code)
	for info := range groups.All() {
		fmt.Printf("%s (%s), for %s\n", info.Name, info.Status, isa.Format(code, first[info.Group]))
	}
	fmt.Println(isa.CheckGroups(code, isa.Base64|isa.DivMul32))
	// Output:
	// base32 (permanent), for w0 = 6
	// divmul64 (permanent), for r0 *= 7
	// instruction 1: "r0 *= 7" needs the conformance group divmul64, which is not among those allowed (base64,divmul32)
}

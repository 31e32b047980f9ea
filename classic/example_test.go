package classic_test

import (
	"fmt"
	"log"

	"golang.org/x/net/bpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/isa"
)

// loadCode loads what a filter translates to.
func loadCode(code []isa.Instruction, options *bpfvm.Options) *bpfvm.Program {
	module, err := bpfvm.Load(bpfvm.NewSpec(code, isa.LittleEndian), options)
	if err != nil {
		log.Fatal(err)
	}
	program, err := module.Program("")
	if err != nil {
		log.Fatal(err)
	}
	return program
}

func Example() {
	filter, err := classic.Parse("4,40 0 0 12,21 0 1 2054,6 0 0 262144,6 0 0 0") // tcpdump -ddd arp
	if err != nil {
		log.Fatal(err)
	}
	code, err := filter.Translate()
	if err != nil {
		log.Fatal(err)
	}
	module, err := bpfvm.Load(bpfvm.NewSpec(code, isa.LittleEndian), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer module.Close()
	program, _ := module.Program("")

	fmt.Println(program.Run([]byte{12: 0x08, 13: 0x06}))
	fmt.Println(program.Run([]byte{12: 0x08, 13: 0x00}))
	// Output:
	// 262144 <nil>
	// 0 <nil>
}

func ExampleFilter_TranslateWithMetadata() {
	raw, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtMark},
		bpf.TAX{},
		bpf.LoadExtension{Num: bpf.ExtLen},
		bpf.ALUOpX{Op: bpf.ALUOpAdd},
		bpf.RetA{},
	})
	if err != nil {
		log.Fatal(err)
	}
	code, err := classic.Filter(raw).TranslateWithMetadata()
	if err != nil {
		log.Fatal(err)
	}
	runner := loadCode(code, &bpfvm.Options{ContextInR1: true}).NewRunner()
	var metadata classic.Metadata
	runner.SetContextData(metadata[:])

	metadata.Set(classic.WireLength, 1500)
	metadata.Set(classic.Mark, 7)
	fmt.Println(runner.Run(make([]byte, 96)))
	// Output: 1507 <nil>
}

func ExampleFilter_TranslateSeccomp() {
	filter, err := classic.Parse(`
		ld  [0]
		jeq #59 jt 2 jf 3
		ret #0x00050001
		ret #0x7fff0000`)
	if err != nil {
		log.Fatal(err)
	}
	code, err := filter.TranslateSeccomp()
	if err != nil {
		log.Fatal(err)
	}
	program := loadCode(code, nil)
	for _, call := range []classic.SeccompData{{Number: 59}, {Number: 60}} {
		r0, err := program.Run(call.Bytes())
		fmt.Println(classic.SeccompAction(r0), err)
	}
	// Output:
	// ERRNO(1) <nil>
	// ALLOW <nil>
}

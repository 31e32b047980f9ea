package linux_test

import (
	"fmt"
	"log"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// Run an XDP firewall on a packet from a network that it blocks.
func Example() {
	spec, err := bpfvm.ReadFile("testdata/objects/firewall.o")
	if err != nil {
		log.Fatal(err)
	}
	collection, err := linux.Load(spec, &linux.Options{
		Globals: map[string]any{"min_ttl": uint8(2)},
		Clock:   func() time.Duration { return 5 },
	})
	if err != nil {
		log.Fatal(err)
	}

	type network struct {
		PrefixLength uint32
		Address      [4]byte
	}
	const deny = uint32(1)
	if err := collection.Maps["rules"].Put(network{8, [4]byte{10}}, deny); err != nil {
		log.Fatal(err)
	}

	frame := []byte{12: 0x08, 0x00, 0x45, 22: 64, 26: 10, 1, 2, 3, 59: 0}
	result, err := collection.Programs["filter"].Run(frame, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("verdict:", result.Value)
	for event := range collection.Maps["drops"].Events() {
		fmt.Printf("event: %x\n", event.Data)
	}
	// Output:
	// verdict: 1
	// event: 05000000000000000a0102033c000000
}

// Watch a helper's calls by wrapping it.
func ExampleBuiltin() {
	spec, err := bpfvm.ReadFile("testdata/objects/firewall.o")
	if err != nil {
		log.Fatal(err)
	}
	lookUp := linux.Builtin("bpf_map_lookup_elem")
	collection, err := linux.Load(spec, &linux.Options{Helpers: map[string]linux.HelperFunc{
		"bpf_map_lookup_elem": func(call *bpfvm.Call) (uint64, error) {
			if m, err := linux.MapArg(call, 0); err == nil {
				fmt.Println("looking in", m.Name())
			}
			return lookUp(call)
		},
	}})
	if err != nil {
		log.Fatal(err)
	}
	if _, err := collection.Programs["filter"].Run([]byte{12: 0x08, 0x00, 0x45, 22: 64, 59: 0}, nil); err != nil {
		log.Fatal(err)
	}
	// Output:
	// looking in rules
	// looking in flows
}

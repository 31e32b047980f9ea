package progen

import (
	"reflect"
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

func TestProgramsAreValidAndRepeatable(t *testing.T) {
	for _, generate := range []func(uint64) *Program{Generate, Provable} {
		for seed := range uint64(15) {
			p := generate(seed)
			code, err := asm.Assemble(p.String())
			if err == nil {
				err = isa.Validate(code)
			}
			if err != nil {
				t.Fatalf("%v\n%v", err, p)
			}
			if parsed, err := Parse(p.String()); err != nil || !reflect.DeepEqual(parsed, generate(seed)) {
				t.Fatalf("seed %d gives another program the second time, or once parsed (error: %v)", seed, err)
			}
		}
	}
}

func TestParseRefusesUnknownSettings(t *testing.T) {
	for _, text := range []string{"#! bigendian", "#! seed=x", "#! length="} {
		if _, err := Parse(text); err == nil {
			t.Errorf("%q is accepted", text)
		}
	}
}

func TestCounterValues(t *testing.T) {
	for _, test := range []struct {
		counter
		want []uint64
	}{
		{counter{0, 3, 1, 64, 64, "<", false}, []uint64{0, 1, 2}},
		{counter{0, 3, 1, 64, 64, "<", true}, []uint64{0, 1, 2, 3}},
		{counter{2, 0, -1, 32, 32, "s>=", false}, []uint64{2, 1, 0}},
		{counter{2, 0, -1, 32, 32, ">=", false}, nil},
		{counter{0xffffffff, 3, 2, 32, 64, "!=", false}, []uint64{0xffffffff, 1}},
	} {
		if got := test.values(10); !reflect.DeepEqual(got, test.want) {
			t.Errorf("%+v takes the values %d", test.counter, got)
		}
	}
}

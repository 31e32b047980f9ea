package amd64

import (
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/compiler/irtest"
	"github.com/bpfvm/bpfvm/internal/compiler/passes"
)

func TestOnesCount(t *testing.T) {
	const count = `w3 = w2; w3 >>= 1; w3 &= 0x55555555; w2 -= w3
		w0 = w2; w0 &= 0x33333333; w2 >>= 2; w2 &= 0x33333333; w0 += w2
		w2 = w0; w2 >>= 4; w0 += w2; w0 &= 0x0f0f0f0f; w0 *= 0x01010101; w0 >>= 24; exit`
	for _, test := range []struct {
		name, old, with string
		backend         Backend
		want            int
	}{
		{"as clang spells it", "", "", Backend{POPCNT: true}, 1},
		{"with a wider step", "w2 >>= 4", "r2 >>= 4", Backend{POPCNT: true}, 1},
		{"without the instruction", "", "", Backend{}, 0},
		{"with a wider last step", "w0 *= 0x01010101; w0 >>= 24", "r0 *= 0x01010101; r0 >>= 24", Backend{POPCNT: true}, 0},
		{"with another mask", "0x55555555", "0x55555554", Backend{POPCNT: true}, 0},
		{"with the bits of another number", "w3 = w2", "w3 = w1", Backend{POPCNT: true}, 0},
	} {
		f := irtest.Build(irtest.Link(t, strings.Replace(count, test.old, test.with, 1)))
		for _, pass := range passes.Early {
			pass.Run(f)
		}
		if test.backend.Select(f); strings.Count(f.String(), "onescount32") != test.want {
			t.Errorf("%s: want %d counts in\n%v", test.name, test.want, f)
		}
	}
}

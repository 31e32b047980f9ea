package passes

import (
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
)

// These work on w3.
const (
	sumBytes = `w4 = w3; w4 >>= 1; w4 &= 0x55555555; w3 -= w4
		w0 = w3; w0 &= 0x33333333; w3 >>= 2; w3 &= 0x33333333; w0 += w3
		w3 = w0; w3 >>= 4; w0 += w3; w0 &= 0x0f0f0f0f;`
	ones    = sumBytes + `w0 *= 0x01010101; w0 >>= 24; exit`
	smear16 = `w4 = w3; w4 >>= 1; w3 |= w4; w4 = w3; w4 >>= 2; w3 |= w4; w4 = w3; w4 >>= 4; w3 |= w4; w4 = w3; w4 >>= 8; w3 |= w4;`
	smear   = smear16 + `w4 = w3; w4 >>= 16; w3 |= w4;`
	lowest  = `w4 = w3; w4 = -w4; w3 &= w4;`
)

func changed(source, old, with string) string { return strings.Replace(source, old, with, 1) }

func TestCountOnes(t *testing.T) {
	one, none := counts{`onescount32`: 1, `mul`: 0}, counts{`onescount`: 0}
	testPass(t, "count", []example{
		{"as clang spells it", unknowns + ones, one, false},
		{"with a wider step", unknowns + changed(ones, "w3 >>= 4", "r3 >>= 4"), one, false},
		{"without a product", unknowns + sumBytes + `w3 = w0; w3 >>= 8; w0 += w3; w3 = w0; w3 >>= 16; w0 += w3; w0 &= 63; exit`, one, false},
		{"of all bits but one", unknowns + changed(ones, "w3 -= w4", "w3 &= -2; w3 -= w4"), counts{`onescount32`: 1, `and64 v\d+ 0xfffffffe`: 1}, false},
		{"with a wider last step", unknowns + changed(ones, "w0 *= 0x01010101; w0 >>= 24", "r0 *= 0x01010101; r0 >>= 24"), none, true},
		{"with another mask", unknowns + changed(ones, "0x55555555", "0x55555554"), none, true},
		{"with a carry between fields", unknowns + changed(ones, "0x0f0f0f0f", "0x07070707"), none, true},
		{"with the bits of another number", unknowns + changed(ones, "w4 = w3", "w4 = w5"), none, true},
	})
}

func TestCountZeros(t *testing.T) {
	leading, trailing := counts{`leadingzeros32`: 1, `onescount|select`: 0}, counts{`trailingzeros32`: 1, `onescount|select`: 0}
	none := counts{`zeros`: 0}
	testPass(t, "count", []example{
		{"leading", unknowns + smear + `w3 ^= -1;` + ones, leading, false},
		{"a length", unknowns + smear + ones, leading, false},
		{"leading, of a short number", `r3 = *(u16 *)(r1 + 0);` + smear16 + `w3 ^= -1;` + ones, leading, false},
		{"leading, of a number known to be odd", unknowns + smear + `w3 ^= -1;` + changed(ones, "w3 -= w4", "w3 &= -2; w3 -= w4"), leading, false},
		{"too short a smear", unknowns + smear16 + `w3 ^= -1;` + ones, none, true},
		{"trailing, by a negation", unknowns + lowest + `w3 += -1;` + ones, trailing, false},
		{"trailing, by a complement", unknowns + `w4 = w3; w4 += -1; w3 ^= -1; w3 &= w4;` + ones, trailing, false},
		{"trailing, of a difference", unknowns + `w0 = w3; w0 -= w5; w5 -= w3; w3 = w0; w3 &= w5; w3 += -1;` + ones, trailing, false},
		{"the lowest bit cleared", unknowns + `w4 = w3; w4 += -1; w3 &= w4;` + ones, none, true},
	})
}

func TestCountZerosByTable(t *testing.T) {
	const multiplier uint32 = 0x077cb531
	const lookUp = lowest + `w3 *= 0x077cb531; w3 >>= 27; r4 = var_addr(1); r4 += r3; r0 = *(u8 *)(r4 + 0);`
	for _, test := range []struct {
		name, source string
		want         counts
	}{
		{"as clang spells it", lookUp, counts{`trailingzeros32`: 1, `and64 v\d+ 31`: 1, `load8`: 0}},
		{"with 32 for 0", `r0 = 32; if w3 == 0 goto out;` + lookUp, counts{`trailingzeros32`: 1, `and64|select.* 32 |branch|load8`: 0}},
		{"in a table that may change", changed(lookUp, "var_addr(1)", "var_addr(0)"), counts{`zeros`: 0}},
		{"in another table", changed(lookUp, "r4 + 0", "r4 + 1"), counts{`zeros`: 0}},
		{"past the table's end", changed(lookUp, "r4 + 0", "r4 + 40"), counts{`zeros`: 0}},
	} {
		p := compilertest.Link(t, unknowns+test.source+`out: exit`)
		for _, static := range p.Layout.Statics {
			for n := range 32 {
				static.Data[multiplier<<n>>27] = byte(n)
			}
		}
		f := through(t, compilertest.Build(p), "budget", true)
		if pattern, got := test.want.mismatch(f); pattern != "" {
			t.Errorf("%s: %q occurs %d times:\n%v", test.name, pattern, got, f)
		}
	}
}

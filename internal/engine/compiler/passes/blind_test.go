package passes

import (
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
)

func TestBlindHidesEveryLargeConstant(t *testing.T) {
	p := compilertest.Link(t, unknowns+`
		r0 = 0x1122334455667788 ll; if r3 == 0x31337 goto out
		r0 = *(u8 *)(r1 + 0x1234); r0 <<= 8; r4 = *(u8 *)(r1 + 0x1235); r0 |= r4; r0 ^= 0x909090
		out: exit`)
	p.Layout.Hardened = true
	f := through(t, compilertest.Build(p), "blind", true)
	if pattern, _ := (counts{`0x1122334455667788|0x31337|0x909090|\b466[01]\b`: 0, "select64": 3}).mismatch(f); pattern != "" {
		t.Errorf("%q does not occur as it should:\n%v", pattern, f)
	}
}

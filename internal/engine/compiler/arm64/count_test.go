package arm64

import (
	"testing"

	"github.com/bpfvm/bpfvm/isa"
)

func TestCounts(t *testing.T) {
	c := newChecker(t)
	each(func(w isa.Width, d, n, _ reg, dn, nn, _ string) {
		c.op(opRbit, w, d, n, 0)
		c.op(opClz, w, d, n, 0)
		c.want("rbit %[1]s, %[2]s; clz %[1]s, %[2]s", dn, nn)
		c.countOnes(w, d, n)
		c.want("fmov %s0, %s; cnt v0.8b, v0.8b; addv b0, v0.8b; fmov x%s, d0", map[isa.Width]string{32: "s", 64: "d"}[w], nn, dn[1:])
	})
}

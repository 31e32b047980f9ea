package passes

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

func TestDivide(t *testing.T) {
	testPass(t, "divide", []example{
		{"by a constant", unknowns + `r3 /= 10; w4 %= 7; r5 s/= -3; r0 = r3; r0 += r4; r0 += r5; exit`,
			counts{`div|mod`: 0}, false},
		{"a small dividend needs no wide product", `r0 = *(u16 *)(r1 + 0); r0 /= 7; exit`, counts{`mul64`: 1, `div|mulhigh`: 0}, false},
		{"by a variable", unknowns + `r3 /= r4; r0 = r3; exit`, counts{`div`: 1}, true},
	})
}

// TestQuotients evaluates what divide emits, on the dividends where rounding goes wrong first.
func TestQuotients(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		width := isa.Width(32 << random.IntN(2))
		d := (random.Uint64()>>random.IntN(64) ^ -uint64(random.IntN(2))) & ir.Mask(width)
		op := []ir.Op{ir.Div, ir.Mod, ir.SDiv, ir.SMod}[random.IntN(4)]
		zeros := 0
		if op == ir.Div || op == ir.Mod {
			zeros = random.IntN(2) * random.IntN(64)
		}
		f := ir.NewFunc(nil, ir.NewArena(), 0, 0)
		c := &ir.Cursor{Func: f, Block: f.NewBlock()}
		x := c.Get(0)
		result := c.EmitAux(op, width, uint64(zeros), x, f.Const(d))
		c.End(ir.Return, 0)
		divide(f)

		most := uint64(math.MaxUint64) >> zeros
		top := min(most, ir.Mask(width))
		last := top - top%max(d, 1)
		for _, n := range []uint64{0, 1, d - 1, d, -d, -d - 1, 1 - d, last, last - 1, top, top / 2, top/2 + 1, random.Uint64()} {
			n &= most
			want, _ := bounds.ALU(op.BPF(), width, bounds.Const(n), bounds.Const(d)).Const()
			if got := compute(result, x, n); got != want {
				t.Fatalf("%v%d of %#x by %#x: got %#x, want %#x:\n%v", op, width, n, d, got, want, f)
			}
		}
	}
}

// compute evaluates v where x is n.
func compute(v, x *ir.Value, n uint64) uint64 {
	switch v = v.Resolved(); {
	case v == x:
		return n
	case v.Op == ir.Const:
		return v.Aux
	}
	a, b := compute(v.Args[0], x, n), compute(v.Args[len(v.Args)-1], x, n)
	high, _ := bits.Mul64(a, b)
	switch v.Op {
	case ir.MulHigh:
		return high
	case ir.SMulHigh:
		return high - a>>63*b - b>>63*a
	}
	result, _ := fold(v, a, b)
	return result
}

package bounds

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/bpfvm/bpfvm/isa"
)

// compute is the RFC's arithmetic at any width, written apart from the package's own.
func compute(op isa.Op, w width, a, b uint64) uint64 {
	a, b = a&w.mask(), b&w.mask()
	sa, sb, count := w.signed(a), w.signed(b), b%uint64(w)
	var quotient, signedQuotient uint64
	if b != 0 {
		quotient, signedQuotient = a/b, uint64(sa/sb)
	}
	return [...]uint64{
		isa.Add: a + b, isa.Sub: a - b, isa.Mul: a * b,
		isa.Div: quotient, isa.SDiv: signedQuotient, isa.Mod: a - quotient*b, isa.SMod: a - signedQuotient*b,
		isa.Or: a | b, isa.And: a & b, isa.Xor: a ^ b,
		isa.Lsh: a << count, isa.Rsh: a >> count, isa.Arsh: uint64(sa >> count),
		isa.Neg: -a, isa.Mov: b,
	}[op] & w.mask()
}

func compare(cond isa.Op, w width, a, b uint64) bool {
	a, b = a&w.mask(), b&w.mask()
	sa, sb := w.signed(a), w.signed(b)
	return [...]bool{
		isa.JumpEq: a == b, isa.JumpNe: a != b, isa.JumpSet: a&b != 0,
		isa.JumpGt: a > b, isa.JumpGe: a >= b, isa.JumpLt: a < b, isa.JumpLe: a <= b,
		isa.JumpSGt: sa > sb, isa.JumpSGe: sa >= sb, isa.JumpSLt: sa < sb, isa.JumpSLe: sa <= sb,
	}[cond]
}

func constant(w width, v uint64) *span {
	var s span
	s.setConst(w, v&w.mask())
	return &s
}

// smallSets returns the tightest span of every set of 4-bit values.
func smallSets() (spans []span, members [][]uint64) {
	const w = width(4)
	seen := map[span]bool{}
	for set := uint(1); set < 1<<16; set++ {
		s := *constant(w, uint64(bits.TrailingZeros(set)))
		for rest := set; rest != 0; rest &= rest - 1 {
			s.unite(constant(w, uint64(bits.TrailingZeros(rest))))
		}
		if seen[s] {
			continue
		}
		seen[s] = true
		var all []uint64
		for v := range uint64(16) {
			if s.includes(constant(w, v)) {
				all = append(all, v)
			}
		}
		spans, members = append(spans, s), append(members, all)
	}
	return spans, members
}

// Every 4-bit set meets a sample of the others, and every pair of their members is tried.
func TestSmallWidthIsSound(t *testing.T) {
	const w, half = width(4), width(2)
	spans, members := smallSets()
	random := rand.New(rand.NewPCG(1, 1))
	holds := func(s span, v uint64) bool {
		var low span
		low.setAny(half)
		return reconcile(w, half, &s, &low) && s.includes(constant(w, v)) && low.includes(constant(half, v))
	}
	for i, a := range spans {
		for range 4 {
			j := random.IntN(len(spans))
			b := spans[j]
			for _, x := range members[i] {
				for _, y := range members[j] {
					for op := isa.Add; op <= isa.Arsh; op++ {
						var got span
						if w.apply(op, &got, &a, &b); !holds(got, compute(op, w, x, y)) {
							t.Fatalf("op %d of %d in %+v and %d in %+v is not in %+v", op, x, a, y, b, got)
						}
					}
					for cond := isa.JumpEq; cond <= isa.JumpSet; cond++ {
						if p, q := a, b; !w.assume(cond, &p, &q, compare(cond, w, x, y)) || !holds(p, x) || !holds(q, y) {
							t.Fatalf("condition %d loses %d in %+v or %d in %+v", cond, x, a, y, b)
						}
					}
				}
			}
		}
	}
}

func edgeValue(random *rand.Rand) uint64 {
	edges := [...]uint64{0, 0, 1 << 7, 1 << 8, 1 << 15, 1 << 16, 1 << 31, 1 << 32, 1 << 63, 32, 64, 1<<64 - 1<<31, 1<<64 - 1<<32}
	switch random.IntN(5) {
	case 0:
		return uint64(int64(random.Uint64()) >> random.IntN(64))
	case 1:
		return edges[random.IntN(len(edges))] + edges[random.IntN(len(edges))]
	}
	return edges[random.IntN(len(edges))] + uint64(random.IntN(7)-3)
}

type witnessed struct {
	Range
	member uint64
}

func randomRange(random *rand.Rand) witnessed {
	v, u := edgeValue(random), edgeValue(random)
	switch random.IntN(6) {
	case 0:
		return witnessed{Const(v), v}
	case 1:
		return witnessed{Any(), v}
	case 2:
		return witnessed{Unsigned(min(u, v), max(u, v)), v}
	case 3:
		return witnessed{Signed(min(int64(u), int64(v)), max(int64(u), int64(v))), v}
	case 4:
		return witnessed{Const(v).Union(Const(v + uint64(random.IntN(9)-4))), v}
	}
	return witnessed{Const(u).Union(Const(v)), v}
}

// Results feed later operations, so the sets take the shapes that programs give them.
func TestChainsAreSound(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	var pool [4]witnessed
	for range 1_000_000 {
		a, b := &pool[random.IntN(len(pool))], &pool[random.IntN(len(pool))]
		x, y := *a, *b
		size, narrow := isa.Width32<<random.IntN(2), isa.Width8<<random.IntN(4)
		op, ok := isa.Op(0), true
		switch random.IntN(14) {
		case 0, 1, 2:
			*a = randomRange(random)
		case 3, 4, 5, 6:
			op = isa.Add + isa.Op(random.IntN(int(isa.Mov)))
			*a = witnessed{ALU(op, size, x.Range, y.Range), compute(op, width(size), x.member, y.member)}
		case 7, 8:
			op = isa.JumpEq + isa.Op(random.IntN(int(isa.JumpSet-isa.JumpEq+1)))
			a.Range, b.Range, ok = Assume(op, size, x.Range, y.Range, compare(op, width(size), x.member, y.member))
		case 9:
			*a = witnessed{x.Truncate(narrow), x.member & width(narrow).mask()}
			*b = witnessed{y.SignExtend(narrow), uint64(width(narrow).signed(y.member))}
		case 10:
			*a = witnessed{x.Swap(narrow), bits.ReverseBytes64(x.member) >> (64 - narrow)}
		case 11:
			by := random.IntN(int(size))
			*a = witnessed{x.Rotate(size, by), compute(isa.Lsh, width(size), x.member, uint64(by)) | x.member&width(size).mask()>>(int(size)-by)}
		case 12:
			changed := a.Meet(new(y.Union(Const(x.member))))
			ok = changed == (a.Range != x.Range) && x.Includes(a.Range)
		case 13:
			union := y.Union(Const(x.member))
			a.Range, ok = x.Intersect(union)
			ok = ok && union.Includes(y.Range) && (!x.Includes(y.Range) || x.Contains(y.member))
		}
		for _, r := range []*witnessed{a, b} {
			v, constant := r.Const()
			if !ok || !r.Contains(r.member) || constant && v != r.member || r.member&r.Zeros() != 0 || ^r.member&r.Ones() != 0 {
				t.Fatalf("op %d, widths %d and %d, of %#v and %#v gave %#v, %v", op, size, narrow, x, y, *r, ok)
			}
		}
	}
}

func TestPrecision(t *testing.T) {
	alu := func(op isa.Op, a Range, b uint64) Range { return ALU(op, isa.Width64, a, Const(b)) }
	assume := func(cond isa.Op, size isa.Width, a Range, b uint64) Range {
		a, _, _ = Assume(cond, size, a, Const(b), true)
		return a
	}
	for _, c := range []struct {
		got  Range
		want string
	}{
		{Range{}, "0"},
		{Any(), "any"},
		{alu(isa.And, Any(), 0xfc), "0..252, bits 0x0+0xfc?"},
		{alu(isa.Add, Unsigned(0, 10), math.MaxUint64), "-1..9"},
		{alu(isa.Mul, Unsigned(1, 10), 3), "3..30"},
		{alu(isa.Mod, Any(), 10), "0..9"},
		{alu(isa.Div, Unsigned(10, 100), 10), "1..10"},
		{alu(isa.Arsh, alu(isa.Lsh, Signed(-5, 5).Truncate(isa.Width32), 32), 32), "-5..5"},
		{alu(isa.Rsh, alu(isa.Lsh, assume(isa.JumpLt, isa.Width32, Any(), 100), 32), 32), "0..99"},
		{assume(isa.JumpLt, isa.Width32, Any().Truncate(isa.Width32), 100), "0..99"},
		{assume(isa.JumpSGe, isa.Width32, assume(isa.JumpSLt, isa.Width32, Any().SignExtend(isa.Width32), 9), 0), "0..8"},
		{assume(isa.JumpNe, isa.Width64, Unsigned(0, 8), 0), "1..8"},
		{Unsigned(250, 260).SignExtend(isa.Width8), "-6..4"},
		{Unsigned(0, 255).Swap(isa.Width16), "0..65280, bits 0x0+0xff00?"},
	} {
		if c.got.String() != c.want {
			t.Errorf("got %v, want %s", c.got, c.want)
		}
	}
}

func BenchmarkALU(b *testing.B) {
	b.ReportAllocs()
	x, y := Unsigned(3, 1000), Const(8)
	for b.Loop() {
		ALU(isa.Add, isa.Width64, x, y)
	}
}

package ir

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/isa"
)

// randomGraph returns a function of any shape, irreducible ones included.
func randomGraph(random *rand.Rand) *Func {
	f := NewFunc(nil, NewArena(), 0, 0)
	n := 2 + random.IntN(14)
	for range n {
		f.NewBlock()
	}
	for _, b := range f.Blocks {
		c := &Cursor{Func: f, Block: b}
		successors := min(random.IntN(6), 2)
		switch successors {
		case 0:
			c.End(Return, 0)
		case 1:
			c.End(Jump, 0)
		default:
			c.End(Branch, 64, f.State(), f.Const(0)).Cond = isa.JumpEq
		}
		for range successors {
			f.Connect(b, f.Blocks[1+random.IntN(n-1)])
		}
	}
	return f
}

// reaches reports whether a path leads from one block to another without touching avoid.
func reaches(from, to, avoid *Block) bool {
	seen := []*Block{from}
	for i := 0; i < len(seen); i++ {
		if seen[i] == avoid {
			continue
		}
		if seen[i] == to {
			return true
		}
		for _, succ := range seen[i].Succs {
			if !slices.Contains(seen, succ.Block) {
				seen = append(seen, succ.Block)
			}
		}
	}
	return false
}

// TestAnalyze compares dominators and loops with their definitions.
func TestAnalyze(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		f := randomGraph(random)
		if random.IntN(2) == 0 {
			f.AddPreheaders()
			if slices.ContainsFunc(f.Loops, func(l *Loop) bool { return l.Preheader() == nil }) {
				t.Fatalf("a loop has no preheader:\n%v", f)
			}
		}
		f.Tidy()
		if err := f.Check(); err != nil {
			t.Fatalf("%v\n%v", err, f)
		}
		for _, a := range f.Blocks {
			for _, b := range f.Blocks {
				if want := !reaches(f.Blocks[0], b, a); a.Dominates(b) != want {
					t.Fatalf("that %v dominates %v should be %v:\n%v", a, b, want, f)
				}
				inLoop := slices.ContainsFunc(a.Preds, func(latch Edge) bool {
					return a.Dominates(latch.Block) && (a == b || reaches(b, latch.Block, a))
				})
				if got := a.IsHeader() && a.Loop.Contains(b); got != inLoop {
					t.Fatalf("that the loop at %v holds %v should be %v:\n%v", a, b, inLoop, f)
				}
			}
		}
	}
}

func TestCheckFindsMisplacedAndMiscountedUses(t *testing.T) {
	f := NewFunc(nil, NewArena(), 0, 0)
	c := &Cursor{Func: f, Block: f.NewBlock()}
	c.Put(FuelWord, c.Get(FuelWord))
	if c.End(Return, 0); f.Check() == nil {
		t.Errorf("accepted uses that were never counted")
	}
	f.Tidy()
	if err := f.Check(); err != nil {
		t.Fatal(err)
	}
	if slices.Reverse(c.Block.Values); f.Check() == nil {
		t.Errorf("accepted\n%v", f)
	}
}

func TestBytes(t *testing.T) {
	for _, span := range [][2]int{{0, 1}, {60, 70}, {64, 128}, {500, 512}, {0, 512}} {
		b := Span(span[0], span[1])
		if start, end := b.Hull(); [2]int{start, end} != span || b.Overlaps(Span(0, span[0])) || b.Overlaps(Span(span[1], 512)) {
			t.Errorf("Span%v is %x", span, b)
		}
	}
}

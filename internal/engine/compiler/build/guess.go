package build

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A body is specialised to its map and its sizes while the function is still being
// translated, so those can only be guessed. The body tests the guess, and the
// passes later remove the test if they can see that it is right.

// A Guess is what an argument is likely to be.
type Guess struct {
	Constants []uint64
	// Hints holds those of the helpers whose result it may be.
	Hints []any
	// Certain is set if it is surely one of the Constants.
	Certain bool
}

// maxGuessed bounds how many values a guess looks at.
const maxGuessed = 12

// Guess returns what x is likely to be.
func (c *Call) Guess(x Value) Guess {
	g, work := Guess{Certain: true}, []*ir.Value{x.ir}
	for i := 0; i < len(work); i++ {
		switch v, hint := work[i], c.b.hints[work[i]]; {
		case v.Op == ir.Const:
			g.Constants = append(g.Constants, v.Aux)
		case hint != nil:
			if g.Certain = false; !slices.Contains(g.Hints, hint) {
				g.Hints = append(g.Hints, hint)
			}
		default:
			sources := v.Args
			if v.Op != ir.Phi {
				sources = c.b.reloaded[v]
			}
			// The phi of a loop does not have all its arguments yet.
			g.Certain = g.Certain && v.Op == ir.Phi && !c.b.looping[v.Block] && len(work)+len(sources) <= maxGuessed
			for _, source := range sources {
				if len(work) < maxGuessed && !slices.Contains(work, source) {
					work = append(work, source)
				}
			}
		}
	}
	return g
}

// Specialize returns x as a constant, and requires it to be that, if there is just one that it is likely to be.
func (c *Call) Specialize(x Value) Value {
	if g := c.Guess(x); len(g.Constants) == 1 && (g.Certain || x.ir.Op != ir.Phi) {
		c.Require(x.Is(g.Constants[0]))
		return c.Const(g.Constants[0])
	}
	return x
}

// Constant returns x, if it is a constant.
func (x Value) Constant() (uint64, bool) { return x.ir.Const() }

// Hint attaches something comparable to the call's result, for Guess to find.
func (c *Call) Hint(hint any) { c.hint = hint }

// spills holds, for each word of a frame, what it probably holds: the value that was last
// stored there in the order of translation, after any other maps if that is a map.
type spills [sandbox.FrameSize / 8][]*ir.Value

func (s *spills) store(word int, sources []*ir.Value) {
	const maxMaps = 3
	isMap := func(v *ir.Value) bool {
		_, ok := sandbox.MapHandle.Index(v.Aux)
		return ok && v.Op == ir.Const
	}
	// A program that chooses between maps stores one on each path.
	if old := s[word]; len(sources) == 1 && isMap(sources[0]) && len(old) > 0 && isMap(old[0]) {
		others := slices.DeleteFunc(slices.Clone(old), func(v *ir.Value) bool { return v == sources[0] })
		sources = slices.Concat(others[max(len(others)+1-maxMaps, 0):], sources)
	}
	s[word] = sources
}

// sourcesOf returns what was probably stored where v loads from, or else v. The last is the likeliest.
func (b *builder) sourcesOf(v *ir.Value) []*ir.Value {
	if sources := b.reloaded[v]; sources != nil {
		return sources
	}
	return []*ir.Value{v}
}

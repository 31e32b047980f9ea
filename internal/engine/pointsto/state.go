package pointsto

import (
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Kind is a set of things that a value may be.
type Kind uint16

// The kinds.
const (
	Number  Kind = 1 << iota
	Typed        // a pointer for a sandbox.TypedProbe, or any word that was loaded through one
	Untyped      // a pointer for a sandbox.UntypedProbe
	Memory       // a pointer to any of the guest's memory but the next two
	inContext
	inFrame // of a program's own function. Each call depth has the next bit.

	// numeric holds those that may be the offset in a sum.
	numeric = Number | Typed
	hosts   = Typed | Untyped
)

// maxDepth is as deep as Linux lets calls nest.
const maxDepth = 8

// A value is what is known of a register or of a word of the stack.
type value struct {
	kind  Kind
	known knowledge
	n     uint64 // 0 if unknown
}

// A knowledge says how far a value's n can be relied on.
type knowledge uint8

const (
	unknown knowledge = iota
	exact
	// initial is what a global starts as. That only serves to name the target of a callx,
	// since unoptimised code keeps the number of each helper in a global.
	initial
)

var number = value{kind: Number}

func (v value) or(other value) value {
	if v.known != other.known || v.n != other.n {
		return value{kind: v.kind | other.kind}
	}
	v.kind |= other.kind
	return v
}

func (v value) plus(other value) value {
	kind := (v.kind | other.kind) &^ numeric
	if v.kind&numeric != 0 && other.kind&numeric != 0 {
		kind = v.kind | other.kind
	}
	return combine(kind, v, other, v.n+other.n)
}

func (v value) minus(other value) value {
	var kind Kind
	if other.kind&numeric != 0 {
		kind = v.kind
	}
	if other.kind&^numeric != 0 {
		kind |= Number
	}
	return combine(kind, v, other, v.n-other.n)
}

func combine(kind Kind, a, b value, n uint64) value {
	if a.known != exact || b.known != exact {
		return value{kind: kind}
	}
	return value{kind, exact, n}
}

func constant(n uint64) value { return value{Number, exact, n} }

type frame [sandbox.FrameSize / 8]value

var blankFrame = func() (f frame) {
	for i := range f {
		f[i] = constant(0)
	}
	return f
}()

// A state is what is known at one point of one chain of calls.
type state struct {
	registers [isa.R10 + 1]value
	frames    [maxDepth]*frame // by depth; nil beyond the function's own
	// owned has a bit for each frame that no other state has, and so may be changed in place.
	owned uint8
}

// reached reports whether any path leads to s.
func (s *state) reached() bool { return s.frames[0] != nil }

// share returns a copy of s.
func (s *state) share() state {
	s.owned = 0
	return *s
}

func (a *analysis) setWord(s *state, depth, word int, v value) (changed bool) {
	if s.frames[depth][word] == v {
		return false
	}
	if s.owned>>depth&1 == 0 {
		s.frames[depth], s.owned = new(*s.frames[depth]), s.owned|1<<depth
		a.allowance -= frameCost
	}
	s.frames[depth][word] = v
	return true
}

// merge makes s hold whatever other may, and reports whether that changed it.
func (a *analysis) merge(s, other *state) (changed bool) {
	if a.allowance -= stateCost; !s.reached() {
		*s = other.share()
		return true
	}
	for r, old := range s.registers {
		s.registers[r] = old.or(other.registers[r])
		changed = changed || s.registers[r] != old
	}
	return a.mergeFrames(s, other) || changed
}

func (a *analysis) mergeFrames(s, other *state) (changed bool) {
	for depth, f := range s.frames {
		if f == other.frames[depth] {
			continue
		}
		a.allowance -= frameCost
		for word, v := range other.frames[depth] {
			changed = a.setWord(s, depth, word, f[word].or(v)) || changed
		}
	}
	return changed
}

// eachFrame visits the live frames that address may lead to, with the word there, or -1 if that is not known.
func (s *state) eachFrame(address value, visit func(depth, word int)) {
	for depth, f := range s.frames {
		switch offset := address.n - sandbox.FrameSlot(depth).Start(); {
		case f == nil || address.kind&(inFrame<<depth) == 0:
		case address.known != exact:
			visit(depth, -1)
		case offset < sandbox.FrameSize:
			visit(depth, int(offset/8))
		}
	}
}

// fill returns the word that address leads to on the stack. It has no kind if that leads elsewhere.
func (a *analysis) fill(s *state, address value) (v value) {
	s.eachFrame(address, func(depth, word int) {
		if word >= 0 {
			v = s.frames[depth][word]
			return
		}
		a.allowance -= frameCost
		for _, held := range s.frames[depth] {
			v.kind |= held.kind
		}
	})
	return v
}

// spill stores v, if address leads to the stack.
func (a *analysis) spill(s *state, address, v value) {
	s.eachFrame(address, func(depth, word int) {
		if word >= 0 {
			a.setWord(s, depth, word, v)
			return
		}
		if v.kind == Number {
			return
		}
		// An index stays in its array, whose elements are of one type. So pointers of other kinds are left alone.
		a.allowance -= frameCost
		for word, old := range s.frames[depth] {
			if old.kind == Number || old.kind&v.kind&^Number != 0 {
				a.setWord(s, depth, word, old.or(v))
			}
		}
	})
}

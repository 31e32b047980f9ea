package packettest

import "slices"

// An effect is what a statement may do to the pointers of the code around it.
type effect uint8

const (
	keeps    effect = iota // the packet and the registers that point into it
	repoints               // those registers, but leaves the packet where it is
	moves                  // the packet
)

// A statement writes a few lines of a function, like one of C's.
type statement struct {
	write  func(*generator)
	weight int
	effect effect
	nests  bool // it holds other statements, which keep to the limit that is in force
}

func statements() []statement {
	return []statement{
		{(*generator).headers, 10, repoints, false},
		{(*generator).accessAcross, 5, repoints, true},
		{(*generator).indexedAccess, 5, repoints, false},
		{(*generator).trailerAccess, 2, repoints, false},
		{(*generator).packetLoop, 5, repoints, false},
		{(*generator).metaAccess, 2, keeps, false},
		{(*generator).contextField, 2, keeps, false},
		{(*generator).resize, 8, moves, false},
		{(*generator).copyBytes, 5, keeps, false},
		{(*generator).checksum, 4, keeps, false},
		{(*generator).redirect, 3, keeps, false},
		{(*generator).askMachine, 3, keeps, false},
		{(*generator).lookUp, 10, keeps, false},
		{(*generator).update, 8, keeps, false},
		{(*generator).remove, 4, keeps, false},
		{(*generator).lookUpOrAdd, 3, keeps, false},
		{(*generator).manyLookUps, 1, keeps, false},
		{(*generator).largeValue, 1, keeps, false},
		{(*generator).lookUpOnCPU, 1, keeps, false},
		{(*generator).lock, 3, keeps, false},
		{(*generator).reserve, 3, keeps, false},
		{(*generator).output, 2, keeps, false},
		{(*generator).branch, 4, keeps, true},
		{(*generator).countedLoop, 2, keeps, true},
		{(*generator).iterator, 3, keeps, true},
		{(*generator).callbackLoop, 3, keeps, true},
		{(*generator).subprogram, 5, keeps, true},
		{(*generator).tailCall, 4, moves, false},
	}
}

// A Mistake is something that Linux would refuse, or whose outcome it leaves open.
type Mistake string

// The mistakes.
const (
	OffByOne       Mistake = "off by one"
	MissingCheck   Mistake = "missing check"
	WrongCheck     Mistake = "wrong check"
	WildIndex      Mistake = "wild index"
	StalePacket    Mistake = "stale packet pointer"
	WrittenContext Mistake = "overwritten context"
	FalseContext   Mistake = "false context"
	ValueOverrun   Mistake = "overrun of a value"
	NoNullCheck    Mistake = "no null check"
	StaleValue     Mistake = "stale value pointer"
	ShownAddress   Mistake = "address as data"
	WrongMap       Mistake = "wrong map"
	ReadOnlyMap    Mistake = "write to a read-only map"
	BadKey         Mistake = "bad pointer to a key"
	BadPointer     Mistake = "bad pointer argument"
	Unaligned      Mistake = "misaligned atomic"
	LockMisuse     Mistake = "misuse of a lock"
	RecordMisuse   Mistake = "misuse of a record"
	BadIterator    Mistake = "misuse of an iterator"
	BadCallback    Mistake = "bad callback"
	WrongFamily    Mistake = "helper of another type"
	Endless        Mistake = "endless loop"
	ClosedTarget   Mistake = "closed target"
	UnrulyMock     Mistake = "unruly mock"
	LittleMemory   Mistake = "little memory"
)

// A mistaken is a mistake, and the statements that can make it.
type mistaken struct {
	mistake Mistake
	weight  int
	writers []func(*generator)
}

func mistakes() []mistaken {
	type g = *generator
	in := func(writers ...func(g)) []func(g) { return writers }
	checks := in(g.headers, g.headers, g.accessAcross, g.indexedAccess, g.trailerAccess, g.packetLoop, g.metaAccess)
	return []mistaken{
		{OffByOne, 8, checks},
		{MissingCheck, 3, checks},
		{WrongCheck, 4, checks},
		{WildIndex, 3, in(g.indexedAccess)},
		{StalePacket, 6, in(g.stalePacket)},
		{WrittenContext, 10, in(g.overwriteContext)},
		{FalseContext, 4, in(g.falseContext)},
		{ValueOverrun, 6, in(g.lookUp, g.lookUp, g.lookUp, g.largeValue, g.lookUpOnCPU)},
		{NoNullCheck, 2, in(g.lookUp, g.lookUp, g.reserve)},
		{StaleValue, 5, in(g.staleValue)},
		{ShownAddress, 2, in(g.lookUp, g.manyLookUps, g.reserve)},
		{WrongMap, 4, in(g.lookUp, g.update, g.remove, g.reserve, g.output, g.tailCall, g.redirect)},
		{ReadOnlyMap, 4, in(g.lookUp, g.lookUp, g.update, g.remove)},
		{BadKey, 6, in(g.lookUp, g.lookUp, g.update, g.remove)},
		{BadPointer, 5, in(g.update, g.copyBytes, g.copyBytes, g.checksum, g.output)},
		{Unaligned, 1, in(g.lookUp)},
		{LockMisuse, 4, in(g.lock)},
		{RecordMisuse, 4, in(g.reserve)},
		{BadIterator, 2, in(g.iterator)},
		{BadCallback, 2, in(g.badCallback)},
		{WrongFamily, 1, in(g.wrongFamily)},
		{Endless, 1, in(g.endless)},
	}
}

// chooseRepertoire leaves many statements out of each case, so that the rest meet
// each other often and some programs call nothing at all.
func (g *generator) chooseRepertoire() {
	share := pick(g, 15, 30, 30, 60, 100)
	for i, s := range statements() {
		if i == 0 || g.percent(share) {
			g.repertoire = append(g.repertoire, slices.Repeat([]statement{s}, s.weight)...)
		}
	}
	if g.percent(40) {
		var all []mistaken
		for _, m := range mistakes() {
			all = append(all, slices.Repeat([]mistaken{m}, m.weight)...)
		}
		for range g.between(1, 2) {
			g.errors = append(g.errors, pick(g, all...))
		}
	}
}

// maxNesting and maxLines keep programs small enough to compile by the thousand.
const (
	maxNesting = 3
	maxLines   = 250
)

// block writes n statements that have at most some effect.
func (g *generator) block(n int, limit effect) {
	f := g.f
	defer func(outer effect) { f.limit = outer; f.nesting-- }(f.limit)
	f.limit = min(f.limit, limit)
	f.nesting++
	for i := 0; i < n && len(f.lines) < maxLines; i++ {
		overdue := len(g.Mistakes) == 0 && f.nesting == 1 && i == n-1
		if len(g.errors) > 0 && f.nesting <= maxNesting && (overdue || g.percent(12)) {
			g.blunder()
			continue
		}
		for range 20 {
			if s := pick(g, g.repertoire...); s.effect <= f.limit && (!s.nests || f.nesting <= maxNesting) {
				s.write(g)
				break
			}
		}
	}
}

// blunder writes a mistake, often for only some packets, so that runs go on after a fault.
func (g *generator) blunder() {
	m, skip := pick(g, g.errors...), g.label()
	if g.percent(40) {
		g.sometimes(skip)
	}
	outer := g.mistake
	g.mistake = m.mistake
	pick(g, m.writers...)(g)
	g.mistake, g.f.loaded = outer, false
	g.place(skip)
}

// errs reports whether to make a mistake here. It says so once for each that is due.
func (g *generator) errs(m Mistake) bool {
	if g.mistake != m {
		return false
	}
	g.mistake = ""
	g.admit(m)
	return true
}

func (g *generator) admit(m Mistake) {
	if !slices.Contains(g.Mistakes, m) {
		g.Mistakes = append(g.Mistakes, m)
	}
}

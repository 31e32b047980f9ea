package proof

import (
	"iter"
	"math/bits"

	"github.com/bpfvm/bpfvm/isa"
)

// A frame's cells are its registers, then the input's length, then its stack slots.
const (
	lengthCell = int(isa.R10) + 1 // of the first frame
	firstSlot  = lengthCell + 1
	slotCount  = frameSize / 8
	cellCount  = firstSlot + slotCount
)

// maxHeld is how many references a path may hold at once.
const maxHeld = 16

// A state is what is known at one point of one path.
type state struct {
	header
	frames []frame // the current one last
	top    *frame
}

type header struct {
	pc         int32
	iterations int32 // how often the path has gone on with a loop that the platform ends
	lock       lock
	holds      uint16             // a bit for each reference
	held       [maxHeld]reference // where each came from
}

// A reference is where one was acquired.
type reference struct{ pc, region int32 }

// A lock is the spin lock that a path holds.
type lock struct {
	taken  int32 // its pc plus one, or 0 if none is held
	region int32
	id     uint32
}

type frame struct {
	frameHeader
	cells [cellCount]value
}

type frameHeader struct {
	function int32
	call     int32 // the pc in the frame below that made this one
	chain    int32 // names the whole series of those calls
	callback bool
	slots    uint64 // a bit for each stack slot of which something is known

	// entered and calling tell apart the activations of this function, and of the
	// helper that is calling back from it, by the step at which they began.
	entered, calling int32
	rounds           uint32 // callbacks that this helper has made
}

// A place names a cell of a frame.
type place struct{ frame, cell uint8 }

type entry struct {
	value
	place
}

// A snapshot is a state with all that is dead or unknown left out.
type snapshot struct {
	header
	frames  []frameHeader
	entries []entry
}

func (s *state) register(r isa.Register) *value { return &s.top.cells[r] }

// cell returns the value at a place, or nil for a stack slot of which nothing is known.
func (s *state) cell(at place) *value {
	f := &s.frames[at.frame]
	if slot := int(at.cell) - firstSlot; slot >= 0 && f.slots>>slot&1 == 0 {
		return nil
	}
	return &f.cells[at.cell]
}

// values yields every register and known stack slot, dead or not.
func (s *state) values() iter.Seq[*value] {
	return func(yield func(*value) bool) {
		for i := range s.frames {
			f := &s.frames[i]
			for r := range isa.R10 {
				if !yield(&f.cells[r]) {
					return
				}
			}
			for rest := f.slots; rest != 0; rest &= rest - 1 {
				if !yield(&f.cells[firstSlot+bits.TrailingZeros64(rest)]) {
					return
				}
			}
		}
	}
}

// push adds a frame in which only r10 is set.
func (s *state) push(h frameHeader) {
	depth := len(s.frames)
	if depth < cap(s.frames) {
		s.frames = s.frames[:depth+1]
	} else {
		s.frames = append(s.frames, frame{})
	}
	s.top = &s.frames[depth]
	s.top.frameHeader = h
	for i := range firstSlot {
		v := &s.top.cells[i]
		v.kind, v.id, v.ref, v.lost, v.born = Nothing, 0, 0, 0, 0
		v.from = sources{}
	}
	s.top.cells[isa.R10] = value{kind: Stack, region: int32(depth)}
}

func (s *state) pop() {
	s.frames = s.frames[:len(s.frames)-1]
	s.top = &s.frames[len(s.frames)-1]
}

// liveCells returns the cells before the stack that a frame still needs.
func (p *prover) liveCells(depth int) (live uint16) {
	switch {
	case depth == len(p.frames)-1:
		live = uint16(p.code[p.pc].live)
	case p.frames[depth+1].callback:
		live = uint16(p.code[p.frames[depth+1].call].live)
	default:
		live = uint16(p.code[p.frames[depth+1].call+1].live &^ scratchRegisters)
	}
	if depth == 0 && p.target.Context == nil {
		live |= 1 << lengthCell
	}
	return live
}

// size returns how many entries a snapshot would have.
func (p *prover) size() (n int) {
	for i := range p.frames {
		n += bits.OnesCount16(p.liveCells(i)) + bits.OnesCount64(p.frames[i].slots)
	}
	return n
}

// save appends the current state to s, which has room for it.
func (p *prover) save(s *snapshot) {
	s.header = p.header
	for i := range p.frames {
		f := &p.frames[i]
		s.frames = append(s.frames, f.frameHeader)
		for rest := p.liveCells(i); rest != 0; rest &= rest - 1 {
			s.add(f, i, bits.TrailingZeros16(rest))
		}
		for rest := f.slots; rest != 0; rest &= rest - 1 {
			s.add(f, i, firstSlot+bits.TrailingZeros64(rest))
		}
	}
}

func (s *snapshot) add(f *frame, depth, cell int) {
	s.entries = s.entries[:len(s.entries)+1]
	e := &s.entries[len(s.entries)-1]
	e.value, e.place = f.cells[cell], place{uint8(depth), uint8(cell)}
}

func (s *state) restore(from *snapshot) {
	s.header, s.frames = from.header, s.frames[:0]
	for _, h := range from.frames {
		s.push(h)
	}
	for i := range from.entries {
		e := &from.entries[i]
		s.frames[e.frame].cells[e.cell] = e.value
	}
}

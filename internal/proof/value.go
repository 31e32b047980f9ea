package proof

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/isa"
)

// A value is what is known of a register or a stack slot. It holds no Go
// pointers, so states are cheap to copy and the collector ignores them.
type value struct {
	// Range holds a number, the offset of an Input pointer, or the variable part of
	// another pointer's offset.
	bounds.Range
	from sources

	kind   Kind
	traits traits
	ref    uint8 // the acquired reference that it lives by, counted from 1
	lost   loss

	// In a stack slot, the value fills the first width bytes, and zeros has a bit for
	// each other byte that is known to be 0.
	width, zeros uint8

	// region is the frame of a Stack pointer, the number of a Function, or else an index into types.
	region int32
	// offset is the fixed part of a pointer's offset. Linked values differ from each other as their offsets do.
	offset int32
	// room is the size of Memory; for a packet pointer, the bytes proved to follow its
	// variable part; and with hasRoom, an amount that the input's length exceeds the value by.
	room int32
	// id, unless 0, is shared by copies of one number or one pointer that may be
	// null, and by packet pointers that have the same variable part.
	id uint32

	// born and checked are the pcs that produced and last narrowed it, plus one.
	born, checked int32
}

type traits uint8

const (
	maybeNull traits = 1 << iota
	owner            // if it is null, its reference was never acquired
	hasRoom
	atEnd    // a packet pointer that is known not to be before the end
	pastEnd  // or to be after it
	drained  // an iterator that has run out
	tail     // the second slot of a dynptr
	onlyKind // in a checkpoint: a register that need only be set, to a pointer or a number as this is
)

// A loss says why a value is no longer what the programmer thinks it is.
type loss uint8

const (
	clobbered loss = iota + 1 // by a call
	noResult                  // of a helper that returns nothing
	stale                     // a packet pointer, after the packet moved
	misled                    // a packet pointer that was compared with a stale one
	released                  // a pointer, after its reference ended
	truncated                 // a pointer, cut to 32 bits
	wasNull                   // a pointer, on the path where it is null
	untracked                 // the result of an operation that Linux does not follow
	unsaved                   // read from stack bytes of which nothing is known
	widened                   // changed by a loop of unknown length
)

// The ids of the packet's start and the metadata's. Others follow.
const (
	packetID = iota + 1
	metadataID
)

// sources is a set of entries of the last checkpoint: those that a value was
// computed from. Entries past its size share bits, which is safe.
type sources [2]uint64

func source(entry int) (s sources) {
	s[entry/64%2] = 1 << (entry % 64)
	return s
}

func (s sources) has(entry int) bool        { return s[entry/64%2]>>(entry%64)&1 != 0 }
func (s sources) with(t sources) sources    { return sources{s[0] | t[0], s[1] | t[1]} }
func (s sources) without(t sources) sources { return sources{s[0] &^ t[0], s[1] &^ t[1]} }
func (s sources) empty() bool               { return s[0]|s[1] == 0 }

var anything = bounds.Any()

// anyOfSize returns the numbers that fit in size bytes.
func anyOfSize(size int) bounds.Range { return sizedRanges[size] }

var sizedRanges = [...]bounds.Range{
	1: anything.Truncate(isa.Width8), 2: anything.Truncate(isa.Width16), 4: anything.Truncate(isa.Width32), 8: anything,
}

func (v *value) isPointer() bool { return v.kind > Number }

// linkable reports whether all that varies in v is in its Range, so that copies can share what is learnt.
func (v *value) linkable() bool { return v.kind == Number || v.kind == Input }

func (v *value) inPacket() bool { return v.kind == Packet || v.kind == Metadata }

func (v *value) is(t traits) bool { return v.traits&t != 0 }

func (v *value) isConst() bool {
	_, ok := v.Const()
	return ok
}

func (v *value) isZero() bool { return v.kind == Number && v.UMax() == 0 }

// atStart reports whether a pointer has not been moved.
func (v *value) atStart() bool { return v.offset == 0 && v.UMax() == 0 }

// fits reports whether v is a number that truncation to size bytes leaves alone.
func (v *value) fits(size int) bool {
	return v.kind == Number && v.UMax() <= math.MaxUint64>>(64-8*size)
}

// isBlank reports whether v is an unset register, or a slot with no known byte.
func (v *value) isBlank() bool { return v.kind == Nothing && v.zeros == 0 }

// isUnknown reports whether v is a number that any other could stand in for.
func (v *value) isUnknown() bool {
	return v.kind == Number && v.id == 0 && v.traits == 0 && v.zeros == 0 && v.Range == anything
}

// become makes a number lie in r, and forgets how it related to others.
func (v *value) become(r bounds.Range) {
	v.Range, v.id, v.offset, v.room, v.traits = r, 0, 0, 0, 0
}

// narrow keeps the low size bytes of a number.
func (v *value) narrow(size int) {
	if !v.fits(size) {
		v.become(v.Truncate(isa.Width(8 * size)))
	}
}

// number returns a number that the current instruction produces.
func (p *prover) number(r bounds.Range) value {
	return value{Range: r, kind: Number, born: p.pc + 1}
}

// lose turns v into a number of which nothing is known, and remembers why.
func (p *prover) lose(v *value, why loss) {
	*v = value{Range: anything, kind: Number, lost: why, width: v.width, born: p.pc + 1}
}

// make returns a value of a shape, which the current instruction produces.
func (p *prover) make(s Shape) value {
	v := value{kind: s.Kind, offset: s.Offset, born: p.pc + 1}
	switch s.Kind {
	case Number:
		v.Range = s.Range
	case Packet:
		v.id = packetID
	case Metadata:
		v.id = metadataID
	case Memory, Object, MapHandle:
		v.region, v.room = p.regionOf(s.Type), int32(s.Type.Size)
	}
	if s.MaybeNull {
		v.traits, v.id = maybeNull, p.newID()
	}
	return v
}

func (p *prover) regionOf(t *Type) int32 {
	region, ok := p.regions[t]
	if !ok {
		region = int32(len(p.types))
		p.regions[t], p.types = region, append(p.types, t)
	}
	return region
}

// typeOf returns what a Memory, Object or MapHandle value points to.
func (p *prover) typeOf(v *value) *Type { return p.types[v.region] }

func (p *prover) newID() uint32 {
	p.lastID++
	return p.lastID
}

// link prepares v for being copied.
func (p *prover) link(v *value) {
	if v.id == 0 && v.linkable() && !v.isConst() {
		v.id, v.offset = p.newID(), 0
	}
}

package native

import "encoding/binary"

// A Label is a place in the code.
type Label int32

// A point is a place before the gaps are filled: so many bytes and so many gaps in.
type point struct{ bytes, gaps int32 }

// A Gap is an instruction whose size depends on where things end up.
type Gap struct {
	Kind GapKind
	// Size is the most bytes that the gap can need, until it is known.
	Size uint8
	// Test is what a branch tests, in the target's own terms.
	Test uint32
	To   Label

	at int32 // in the code without its gaps
}

// A GapKind is what goes in a gap.
type GapKind uint8

// The kinds of gap. An AlignGap's Size is its alignment, and it leads nowhere.
const (
	JumpGap GapKind = iota
	BranchGap
	CallGap
	AlignGap
	// An AddressGap puts the address of its label in the register Test.
	AddressGap
	// An entryGap is the entry of a jump table that is Test bytes into it.
	entryGap
)

// A Filler encodes gaps for one architecture. A distance is from the start of the gap.
type Filler interface {
	// Shrink returns how many bytes of g are enough for a distance, and for any shorter one.
	Shrink(g Gap, distance int) uint8
	// Fill appends g.Size bytes to code.
	Fill(code []byte, g Gap, distance int) []byte
}

// NewLabel returns a label that has no place yet.
func (m *Module) NewLabel() Label {
	m.labels = append(m.labels, point{})
	return Label(len(m.labels) - 1)
}

// Bind puts l at the next instruction.
func (m *Module) Bind(l Label) { m.labels[l] = point{int32(len(m.target.Code())), int32(len(m.gaps))} }

// Here returns a label for the next instruction.
func (m *Module) Here() Label {
	l := m.NewLabel()
	m.Bind(l)
	return l
}

// AddGap makes g the next instruction.
func (m *Module) AddGap(g Gap) {
	g.at = int32(len(m.target.Code()))
	m.gaps = append(m.gaps, g)
}

// fill fills the gaps, and returns the code with a function that gives each label's offset.
//
// Every gap starts at its greatest size and can only shrink, so a jump that is
// short enough with those sizes stays so. One round finds nearly all that are.
func (m *Module) fill() (code []byte, offset func(Label) int) {
	filled := make([]int32, len(m.gaps)+1) // the size of the gaps before each
	for i, g := range m.gaps {
		filled[i+1] = filled[i] + int32(g.Size)
	}
	offset = func(l Label) int { return int(m.labels[l].bytes + filled[m.labels[l].gaps]) }
	for i, g := range m.gaps {
		if g.Kind != AlignGap && g.Kind != entryGap {
			m.gaps[i].Size = m.target.Shrink(g, offset(g.To)-int(g.at+filled[i]))
		}
	}
	for i := range m.gaps {
		g := &m.gaps[i]
		if g.Kind == AlignGap {
			g.Size = uint8(-(g.at + filled[i])) & (g.Size - 1)
		}
		filled[i+1] = filled[i] + int32(g.Size)
	}
	rest, done := m.target.Code(), int32(0)
	code = make([]byte, 0, len(rest)+int(filled[len(m.gaps)])+8) // an encoder may write a whole word to keep a part
	for _, g := range m.gaps {
		code, done = append(code, rest[done:g.at]...), g.at
		if distance := offset(g.To) - len(code); g.Kind == entryGap {
			code = binary.LittleEndian.AppendUint64(code, uint64(distance+int(g.Test)))
		} else {
			code = m.target.Fill(code, g, distance)
		}
	}
	return append(code, rest[done:]...), offset
}

package native

import (
	"encoding/binary"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
)

// A Label is a place in the code.
type Label int32

// A point is a place before the fixups are filled: so many bytes and so many fixups in.
type point struct{ bytes, fixups int32 }

// A Fixup is an instruction whose size depends on where things end up.
type Fixup struct {
	Kind FixupKind
	// Size is the most bytes that it can need, until its distance is known.
	Size uint8
	// Test is what a branch tests, in the target's own terms.
	Test uint32
	To   Label

	at int32 // in the code without its fixups
}

// A FixupKind is what goes in a fixup.
type FixupKind uint8

// The kinds of fixup. An AlignFixup pads to a multiple of its Size, and leads nowhere.
const (
	JumpFixup FixupKind = iota
	BranchFixup
	CallFixup
	AlignFixup
	// An AddressFixup puts the address of its label in the register Test.
	AddressFixup
	// An entryFixup is the entry of a jump table that is Test bytes into it.
	entryFixup
)

// A Filler encodes fixups for one architecture. A distance is from the start of the fixup.
type Filler interface {
	// MaxSize returns the Size that a kind of fixup starts with.
	MaxSize(kind FixupKind) uint8
	// Shrink returns how many bytes of f are enough for a distance, and for any shorter one.
	Shrink(f Fixup, distance int) uint8
	// Fill appends f.Size bytes to code.
	Fill(code []byte, f Fixup, distance int) []byte
}

// NewLabel returns a label that has no place yet.
func (m *Module) NewLabel() Label {
	m.labels = append(m.labels, point{})
	return Label(len(m.labels) - 1)
}

// Bind puts l at the next instruction.
func (m *Module) Bind(l Label) {
	m.labels[l] = point{int32(len(m.target.Code())), int32(len(m.fixups))}
}

// Here returns a label for the next instruction.
func (m *Module) Here() Label {
	l := m.NewLabel()
	m.Bind(l)
	return l
}

// Jump adds a jump.
func (m *Module) Jump(to Label) { m.addFixup(Fixup{Kind: JumpFixup, To: to}) }

// JumpIf adds a branch.
func (m *Module) JumpIf(test uint32, to Label) {
	m.addFixup(Fixup{Kind: BranchFixup, Test: test, To: to})
}

// LoadAddress puts the address of a label in r.
func (m *Module) LoadAddress(r regalloc.Reg, of Label) {
	m.addFixup(Fixup{Kind: AddressFixup, Test: uint32(r), To: of})
}

// addFixup makes f the next instruction.
func (m *Module) addFixup(f Fixup) {
	if f.at = int32(len(m.target.Code())); f.Size == 0 {
		f.Size = m.target.MaxSize(f.Kind)
	}
	m.fixups = append(m.fixups, f)
}

// fill fills the fixups, and returns the code with a function that gives each label's offset.
//
// Every fixup starts at its greatest size and can only shrink, so a jump that is
// short enough with those sizes stays so. One round finds nearly all that are.
func (m *Module) fill() (code []byte, offset func(Label) int) {
	filled := make([]int32, len(m.fixups)+1) // the size of the fixups before each
	for i, f := range m.fixups {
		filled[i+1] = filled[i] + int32(f.Size)
	}
	offset = func(l Label) int { return int(m.labels[l].bytes + filled[m.labels[l].fixups]) }
	for i, f := range m.fixups {
		if f.Kind != AlignFixup && f.Kind != entryFixup {
			m.fixups[i].Size = m.target.Shrink(f, offset(f.To)-int(f.at+filled[i]))
		}
	}
	for i := range m.fixups {
		f := &m.fixups[i]
		if f.Kind == AlignFixup {
			f.Size = uint8(-(f.at + filled[i])) & (f.Size - 1)
		}
		filled[i+1] = filled[i] + int32(f.Size)
	}
	rest, done := m.target.Code(), int32(0)
	code = make([]byte, 0, len(rest)+int(filled[len(m.fixups)])+8) // an encoder may write a whole word to keep a part
	for _, f := range m.fixups {
		code, done = append(code, rest[done:f.at]...), f.at
		if distance := offset(f.To) - len(code); f.Kind == entryFixup {
			code = binary.LittleEndian.AppendUint64(code, uint64(distance+int(f.Test)))
		} else {
			code = m.target.Fill(code, f, distance)
		}
	}
	return append(code, rest[done:]...), offset
}

package amd64

// An assembler collects code whose jumps have yet to be given their size.
type assembler struct {
	code   []byte // all but the gaps
	gaps   []gap
	labels []point
}

// A label is a place in the code.
type label int32

// A point is a place before the gaps are filled: so many bytes and so many gaps in.
type point struct{ bytes, gaps int32 }

// A gap is an instruction whose size depends on where things end up.
type gap struct {
	at     int32 // in code
	target label
	kind   gapKind
	cond   condition
	size   uint8
}

type gapKind uint8

const (
	jumpGap gapKind = iota
	branchGap
	callGap
	alignGap
)

// loopAlignment keeps a short loop within as few of the processor's fetch blocks as it can be.
const loopAlignment = 32

func (a *assembler) newLabel() label {
	a.labels = append(a.labels, point{})
	return label(len(a.labels) - 1)
}

func (a *assembler) bind(l label) { a.labels[l] = point{int32(len(a.code)), int32(len(a.gaps))} }

// here returns a label for the next instruction.
func (a *assembler) here() label {
	l := a.newLabel()
	a.bind(l)
	return l
}

func (a *assembler) addGap(g gap) {
	g.at = int32(len(a.code))
	a.gaps = append(a.gaps, g)
}

func (a *assembler) jump(to label) { a.addGap(gap{kind: jumpGap, target: to, size: 5}) }
func (a *assembler) call(to label) { a.addGap(gap{kind: callGap, target: to, size: 5}) }
func (a *assembler) align()        { a.addGap(gap{kind: alignGap, size: loopAlignment - 1}) }

func (a *assembler) jumpIf(cond condition, to label) {
	a.addGap(gap{kind: branchGap, cond: cond, target: to, size: 6})
}

// finish fills the gaps, and returns the code with a function that gives each label's offset.
//
// Every gap starts at its greatest size and can only shrink, so a jump that is
// short enough with those sizes stays so. One round finds nearly all that are.
func (a *assembler) finish() (code []byte, offset func(label) int) {
	filled := make([]int32, len(a.gaps)+1) // the size of the gaps before each
	for i, g := range a.gaps {
		filled[i+1] = filled[i] + int32(g.size)
	}
	offset = func(l label) int { return int(a.labels[l].bytes + filled[a.labels[l].gaps]) }
	for i := range a.gaps {
		if g := &a.gaps[i]; g.kind <= branchGap {
			if distance := offset(g.target) - int(g.at+filled[i+1]); distance == int(int8(distance)) {
				g.size = 2
			}
		}
	}
	for i := range a.gaps {
		g := &a.gaps[i]
		if g.kind == alignGap {
			g.size = uint8(-(g.at + filled[i]) & (loopAlignment - 1))
		}
		filled[i+1] = filled[i] + int32(g.size)
	}
	out := assembler{code: make([]byte, 0, len(a.code)+int(filled[len(a.gaps)])+8)}
	done := int32(0)
	for _, g := range a.gaps {
		out.bytes(a.code[done:g.at]...)
		if done = g.at; g.kind == alignGap {
			out.pad(int(g.size))
		} else {
			out.fill(g, offset(g.target)-len(out.code)-int(g.size))
		}
	}
	return append(out.code, a.code[done:]...), offset
}

func (a *assembler) fill(g gap, distance int) {
	switch {
	case g.size == 2 && g.kind == jumpGap:
		a.bytes(0xeb, byte(distance))
		return
	case g.size == 2:
		a.bytes(0x70|byte(g.cond), byte(distance))
		return
	case g.kind == branchGap:
		a.bytes(0x0f, 0x80|byte(g.cond))
	case g.kind == jumpGap:
		a.bytes(0xe9)
	default:
		a.bytes(0xe8)
	}
	a.imm(uint64(distance), 32)
}

// nops holds the recommended instruction of each length that does nothing.
var nops = [...]string{
	1: "\x90", "\x66\x90", "\x0f\x1f\x00", "\x0f\x1f\x40\x00", "\x0f\x1f\x44\x00\x00", "\x66\x0f\x1f\x44\x00\x00",
	"\x0f\x1f\x80\x00\x00\x00\x00", "\x0f\x1f\x84\x00\x00\x00\x00\x00", "\x66\x0f\x1f\x84\x00\x00\x00\x00\x00",
}

func (a *assembler) pad(n int) {
	for n > 0 {
		nop := nops[min(n, len(nops)-1)]
		a.code, n = append(a.code, nop...), n-len(nop)
	}
}

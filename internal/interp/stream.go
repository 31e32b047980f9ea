package interp

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// A stream is a program as the inner loop runs it. Two things make it faster than
// one step at a time, and neither can be seen from outside.
//
// Common pairs of instructions are fused into one. A fused instruction has no
// effect unless it succeeds, so the outer loop can always redo it step by step.
//
// Fuel is paid in advance for the whole stretch up to the next unconditional jump
// or slow instruction, and a jump that is taken trades the rest of its stretch for
// its target's. Where the budget does not cover a stretch, the outer loop steps.
type stream struct {
	code   []instruction
	points []point // for each of code
	index  []int32 // for each of the program's instructions, its place in code, or inside
}

// A point is an instruction of the program, and how many are left of its stretch.
type point struct{ pc, left int32 }

// inside is the index of an instruction that has been fused with the one before.
const inside = -1

// These keep a stretch well within one slice of fuel.
const (
	maxStretch = 1 << 11
	maxFused   = 6
)

func newStream(p *program.Program) *stream {
	// The inner loop starts from the instruction before, so there is always one.
	s := &stream{[]instruction{{}}, []point{{}}, slices.Repeat([]int32{inside}, len(p.Code))}
	isTarget := make([]bool, len(p.Code))
	for pc := range p.Code {
		if ins := &p.Code[pc]; ins.Jumps() {
			isTarget[ins.Target] = true
		}
	}
	for pc := range p.Code {
		if p.Code[pc].Op == 0 {
			continue
		}
		ins, last := decode(&p.Code[pc], p.Layout.Order()), len(s.code)-1
		if last%maxStretch == maxStretch-1 {
			ins.op = slow
		}
		if !isTarget[pc] && s.points[last].left < maxFused && fuse(&s.code[last], ins) {
			s.points[last].left++
			continue
		}
		s.index[pc] = int32(len(s.code))
		s.code, s.points = append(s.code, ins), append(s.points, point{int32(pc), 1})
	}
	for at, ins := range slices.Backward(s.code) {
		if ins.op == slow {
			s.points[at].left = 0
		} else if ins.op != jump {
			s.points[at].left += s.points[at+1].left
		}
	}
	for at := range s.code {
		if ins, from := &s.code[at], &p.Code[s.points[at].pc]; from.Jumps() && ins.op != slow {
			target := s.index[from.Target]
			ins.offset, ins.cost = target-int32(at+1), s.points[target].left-(s.points[at].left-1)
		}
	}
	return s
}

// run runs what it can from pc, and returns the first instruction that it did not.
func (s *stream) run(m *sandbox.Machine, frame *[sandbox.FrameSize]byte, pc int) int {
	at := s.index[pc]
	if at == inside || m.Fuel < int64(s.points[at].left) {
		return pc
	}
	next, fuel := spin(m, &s.code[at-1], frame, m.Fuel-int64(s.points[at].left))
	stop := s.points[next.indexIn(s.code)]
	m.Fuel = fuel + int64(stop.left)
	return int(stop.pc)
}

// fuse makes first do the work of next as well, if one instruction can.
func fuse(first *instruction, next instruction) bool {
	dst := first.dst
	if next.dst != dst {
		return false
	}
	isCopy := first.imm == 0 && (first.op == mov64 || first.op == mov32 && next.op.is32())
	switch {
	case isCopy && next.op.readsDst():
		// r1 = r2; r1 += r3
		if next.x = first.y; next.y == dst {
			next.y = first.y
		}
	case first.op == add64 && next.op == add64 && next.y == zero && fits(first.imm, next.imm):
		// r1 += r2; r1 += 8
		next.x, next.y, next.imm = first.x, first.y, first.imm+next.imm
	case first.op == add64 && next.op.isLoad() && next.y == dst && fits(first.imm, next.imm):
		// r1 += r2; r1 = *(u8 *)(r1 + 8)
		next.x, next.y, next.imm = first.x, first.y, first.imm+next.imm
	case first.op == lsh64 && next.op == rsh64 && first.y == zero && next.y == zero && first.imm == 32 && next.imm == 32:
		next.op, next.y, next.imm = mov32, first.x, 0
	case (first.op == lsh32 && next.op == or32 || first.op == lsh64 && next.op == or64) && first.y == zero && next.y != dst:
		next.op, next.x, next.offset = lshOr32+next.op-or32, first.x, first.imm
	default:
		return false
	}
	*first = next
	return true
}

func fits(a, b int32) bool { return int64(a)+int64(b) == int64(a+b) }

// readsDst reports whether op is arithmetic whose first operand is its destination.
func (op opcode) readsDst() bool { return add32 <= op && op <= neg64 }

func (op opcode) is32() bool { return op.readsDst() && (op-add32)%2 == 0 }

func (op opcode) isLoad() bool { return load8 <= op && op <= load64 || op >= loadSigned8 }

package interp

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A stream is a program as the inner loop runs it. Two things make it faster than
// one step at a time, and neither can be seen from outside.
//
// Common runs of instructions are fused into one. A fused instruction has no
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
	maxFused   = 4
)

func newStream(p *link.Program) *stream {
	// The inner loop starts from the instruction before, so there is always one.
	s := &stream{[]instruction{{op: slow}}, []point{{}}, slices.Repeat([]int32{inside}, len(p.Code))}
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
		ins := decode(&p.Code[pc], p.Layout.Order())
		if len(s.code)%maxStretch == 0 {
			ins.op = slow
		}
		s.index[pc] = int32(len(s.code))
		s.code, s.points = append(s.code, ins), append(s.points, point{int32(pc), 1})
		// Until the code is complete, left is how many instructions each stands for.
		for last := len(s.code) - 1; !isTarget[s.points[last].pc] && s.points[last-1].left < maxFused && fuse(&s.code[last-1], s.code[last]); last-- {
			s.points[last-1].left += s.points[last].left
			s.index[s.points[last].pc] = inside
			s.code, s.points = s.code[:last], s.points[:last]
		}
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

package build

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/link"
)

// A shape is what can be learned about a function once, however often it is translated.
type shape struct {
	blocks []basicBlock // ordered by start
	order  []int32      // of blocks, each after all that lead to it but by a loop
}

// A basicBlock is one of the guest's.
type basicBlock struct {
	start, last int32
	next        [2]int32 // the blocks that it jumps and falls to, or -1
	looped      bool     // whether something later in the order leads to it
}

func (m *Module) shapeOf(f *link.Function) *shape {
	s := m.shapes[f]
	if s == nil {
		s = &shape{}
		s.findBlocks(m.program.Code, f)
		m.shapes[f] = s
	}
	return s
}

func (s *shape) findBlocks(code []link.Instruction, f *link.Function) {
	starts := []int32{int32(f.Entry)}
	for _, at := range f.Body {
		if ins := &code[at]; ins.Jumps() {
			if starts = append(starts, ins.Target); ins.FallsThrough() {
				starts = append(starts, at+1)
			}
		}
	}
	slices.Sort(starts)
	starts = slices.Compact(starts)
	runAt := func(at int) int32 {
		i, _ := slices.BinarySearch(starts, int32(at))
		return int32(i)
	}
	s.blocks = make([]basicBlock, len(starts))
	for i, start := range starts {
		at := int(start)
		for ins := &code[at]; !ins.Jumps() && ins.FallsThrough(); ins = &code[at] {
			if i+1 < len(starts) && ins.Next(at) == int(starts[i+1]) {
				break
			}
			at = ins.Next(at)
		}
		r := basicBlock{start: start, last: int32(at), next: [2]int32{-1, -1}}
		if code[at].Jumps() {
			r.next[0] = runAt(int(code[at].Target))
		}
		if code[at].FallsThrough() {
			r.next[1] = int32(i + 1)
		}
		s.blocks[i] = r
	}
	s.findOrder(runAt(f.Entry))
}

// findOrder is a depth-first search for the reverse postorder.
func (s *shape) findOrder(entry int32) {
	const unseen, finished = 0, 4
	progress := make([]uint8, len(s.blocks)) // in between, one more than the edges followed
	progress[entry], s.order = 1, make([]int32, 0, len(s.blocks))
	for stack := append(make([]int32, 0, len(s.blocks)), entry); len(stack) > 0; {
		top := stack[len(stack)-1]
		if progress[top]++; progress[top] == finished {
			s.order, stack = append(s.order, top), stack[:len(stack)-1]
			continue
		}
		switch next := s.blocks[top].next[progress[top]-2]; {
		case next < 0:
		case progress[next] == unseen:
			progress[next], stack = 1, append(stack, next)
		case progress[next] != finished:
			s.blocks[next].looped = true
		}
	}
	slices.Reverse(s.order)
}

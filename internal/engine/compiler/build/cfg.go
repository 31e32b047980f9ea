package build

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/link"
)

// A cfg is a function's control-flow graph. It is found once, however often the function is translated.
type cfg struct {
	blocks []basicBlock // ordered by start
	order  []int32      // of blocks, each after all that lead to it but by a loop
}

// A basicBlock is one of the guest's.
type basicBlock struct {
	start, last int32
	next        [2]int32 // the blocks that it jumps and falls to, or -1
	looped      bool     // whether something later in the order leads to it
}

func (m *Module) cfgOf(f *link.Function) *cfg {
	g := m.cfgs[f]
	if g == nil {
		g = &cfg{}
		g.findBlocks(m.program.Code, f)
		m.cfgs[f] = g
	}
	return g
}

func (g *cfg) findBlocks(code []link.Instruction, f *link.Function) {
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
	blockAt := func(at int) int32 {
		i, _ := slices.BinarySearch(starts, int32(at))
		return int32(i)
	}
	g.blocks = make([]basicBlock, len(starts))
	for i, start := range starts {
		at := int(start)
		for ins := &code[at]; !ins.Jumps() && ins.FallsThrough(); ins = &code[at] {
			if i+1 < len(starts) && ins.Next(at) == int(starts[i+1]) {
				break
			}
			at = ins.Next(at)
		}
		block := basicBlock{start: start, last: int32(at), next: [2]int32{-1, -1}}
		if code[at].Jumps() {
			block.next[0] = blockAt(int(code[at].Target))
		}
		if code[at].FallsThrough() {
			block.next[1] = int32(i + 1)
		}
		g.blocks[i] = block
	}
	g.findOrder(blockAt(f.Entry))
}

// findOrder is a depth-first search for the reverse postorder.
func (g *cfg) findOrder(entry int32) {
	const unseen, finished = 0, 4
	progress := make([]uint8, len(g.blocks)) // in between, one more than the edges followed
	progress[entry], g.order = 1, make([]int32, 0, len(g.blocks))
	for stack := append(make([]int32, 0, len(g.blocks)), entry); len(stack) > 0; {
		top := stack[len(stack)-1]
		if progress[top]++; progress[top] == finished {
			g.order, stack = append(g.order, top), stack[:len(stack)-1]
			continue
		}
		switch next := g.blocks[top].next[progress[top]-2]; {
		case next < 0:
		case progress[next] == unseen:
			progress[next], stack = 1, append(stack, next)
		case progress[next] != finished:
			g.blocks[next].looped = true
		}
	}
	slices.Reverse(g.order)
}

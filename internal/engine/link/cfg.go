package link

import "slices"

// A CFG is a function's control-flow graph.
type CFG struct {
	Blocks []Block // ordered by Start
	Order  []int32 // of Blocks, each after all that lead to it but by a loop
}

// A Block is a basic block.
type Block struct {
	Start, Last int32
	Next        [2]int32 // the blocks that it jumps and falls to, or -1
	Looped      bool     // whether something later in the order leads to it
}

// CFGs keeps each graph that has been asked for.
type CFGs map[*Function]*CFG

// Of returns the graph of one of p's functions.
func (known CFGs) Of(p *Program, f *Function) *CFG {
	g := known[f]
	if g == nil {
		g = &CFG{}
		g.findBlocks(p.Code, f)
		known[f] = g
	}
	return g
}

func (g *CFG) findBlocks(code []Instruction, f *Function) {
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
	g.Blocks = make([]Block, len(starts))
	for i, start := range starts {
		at := int(start)
		for ins := &code[at]; !ins.Jumps() && ins.FallsThrough(); ins = &code[at] {
			if i+1 < len(starts) && ins.Next(at) == int(starts[i+1]) {
				break
			}
			at = ins.Next(at)
		}
		block := Block{Start: start, Last: int32(at), Next: [2]int32{-1, -1}}
		if code[at].Jumps() {
			block.Next[0] = blockAt(int(code[at].Target))
		}
		if code[at].FallsThrough() {
			block.Next[1] = int32(i + 1)
		}
		g.Blocks[i] = block
	}
	g.findOrder(blockAt(f.Entry))
}

// findOrder is a depth-first search for the reverse postorder.
func (g *CFG) findOrder(entry int32) {
	const unseen, finished = 0, 4
	progress := make([]uint8, len(g.Blocks)) // in between, one more than the edges followed
	progress[entry], g.Order = 1, make([]int32, 0, len(g.Blocks))
	for stack := append(make([]int32, 0, len(g.Blocks)), entry); len(stack) > 0; {
		top := stack[len(stack)-1]
		if progress[top]++; progress[top] == finished {
			g.Order, stack = append(g.Order, top), stack[:len(stack)-1]
			continue
		}
		switch next := g.Blocks[top].Next[progress[top]-2]; {
		case next < 0:
		case progress[next] == unseen:
			progress[next], stack = 1, append(stack, next)
		case progress[next] != finished:
			g.Blocks[next].Looped = true
		}
	}
	slices.Reverse(g.Order)
}

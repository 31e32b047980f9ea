package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// promotePrivate keeps in values the stack slots of frames that no pointer can reach.
func promotePrivate(f *ir.Func) bool {
	return promote(f, func(frame *ir.Frame) bool { return !frame.Function.Frame.Exposed })
}

// promoteExposed does the same for the other frames, on the guess that no computed
// pointer reaches those slots. The compiler checks that against what prove finds.
func promoteExposed(f *ir.Func) bool {
	shared := make([]bool, len(f.Frames))
	for _, b := range f.Blocks {
		for v := range b.All {
			if v.Op == ir.Read || v.Op == ir.Write || v.Op == ir.Fits || v.Op == ir.Expose {
				makeDirect(f, v)
			}
			pinObjects(f, v)
			for frame := f.Frames[v.Pos.Frame]; frame != nil && reachesFrames(f, v); frame = frame.Caller {
				shared[frame.ID] = true
			}
		}
	}
	promote(f, func(frame *ir.Frame) bool { return frame.Function.Frame.Exposed && !shared[frame.ID] })
	return true
}

// makeDirect turns an access at a fixed place in a live frame into one by name,
// as when an inlined function is given a pointer to its caller's variable.
func makeDirect(f *ir.Func, v *ir.Value) {
	base, address := v.Args[0].Offset()
	if depth, by, ok := base.WithConst(ir.Shl, 64); f.Root && base.Op == ir.Const {
		address += base.Aux
	} else if !ok || by != sandbox.SlotShift || depth != f.Invariant(ir.DepthWord) {
		return
	}
	slot := sandbox.NearestSlot(address)
	offset := address - slot.Start()
	frame := liveFrame(f, v, slot)
	if frame == nil || offset >= sandbox.FrameSize {
		return
	}
	size, sized := sizeOf(v)
	switch fits := sized && size <= sandbox.FrameSize-offset; {
	case v.Op == ir.Expose:
		if !fits {
			size = sandbox.FrameSize - offset
		}
		v.SetArgs(f.Const(0), f.Const(size))
		v.Aux, v.Pos.Frame, v.Flags = offset, frame.ID, v.Flags|ir.Named
	case !fits:
	case v.Op == ir.Fits:
		v.Replace(f.Const(1))
	default:
		v.Become(v.Op-ir.Read+ir.FrameRead, v.Width, v.Args[1:]...)
		v.Aux, v.Pos.Frame = offset, frame.ID
	}
}

// namedBytes returns the bytes of its frame that v exposes, if it is such an Expose.
func namedBytes(v *ir.Value) (_ ir.Bytes, ok bool) {
	if v.Op != ir.Expose || v.Flags&ir.Named == 0 {
		return ir.Bytes{}, false
	}
	return ir.Span(int(v.Aux), int(v.Aux+v.Args[1].Aux)), true
}

// pinObjects guesses that a pointer which v computes from a place in a frame may
// reach anything from there up. Compilers put their spill slots below their arrays.
func pinObjects(f *ir.Func, v *ir.Value) {
	if v.Op == ir.Fits || v.Op == ir.Branch || v.Op == ir.Store && v.Args[0].Op == ir.State {
		return // A helper's arguments are dealt with by its call.
	}
	for _, arg := range v.Args {
		slot := sandbox.NearestSlot(arg.Aux)
		if frame, start := frameIn(f, v, slot), arg.Aux-slot.Start(); arg.Op == ir.Const && frame != nil && start < sandbox.FrameSize {
			frame.Pinned.Add(ir.Span(int(start), sandbox.FrameSize))
		}
	}
}

// A cell is a stack slot that no direct access crosses the edge of.
type cell struct {
	offset int
	width  isa.Width
}

func (c cell) bytes() ir.Bytes { return ir.Span(c.offset, c.offset+c.width.Bytes()) }

func (c cell) holds(offset int) bool { return uint(offset-c.offset) < uint(c.width.Bytes()) }

// maxVariables bounds the work done at each merge. It is more than a frame's worth of words.
const maxVariables = 96

// A promoter numbers the cells of the frames that are live at once, as a stack.
type promoter struct {
	ir.Cursor
	cells [][]cell // by frame, in order of offset
	first []int    // by frame: the number of its first cell

	// now holds the value of each variable, or nil while its frame is not live.
	now     []*ir.Value
	owned   bool // or else now is shared, and must be copied before it is changed
	atEnd   [][]*ir.Value
	written map[*ir.Loop]*[maxVariables]bool
	looping map[*ir.Block][]*ir.Value // the phi for each variable, or nil
}

func promote(f *ir.Func, eligible func(*ir.Frame) bool) bool {
	p := &promoter{Cursor: ir.Cursor{Func: f}, cells: findCells(f, eligible), first: make([]int, len(f.Frames))}
	variables, most := 0, min(room(f)/max(mergingEdges(f), 1), maxVariables)
	for id, frame := range f.Frames {
		if frame.Caller != nil {
			p.first[id] = p.first[frame.Caller.ID] + len(p.cells[frame.Caller.ID])
		}
		p.cells[id] = p.cells[id][max(len(p.cells[id])+p.first[id]-most, 0):]
		variables = max(variables, p.first[id]+len(p.cells[id]))
		for _, c := range p.cells[id] {
			frame.Promoted.Add(c.bytes())
		}
	}
	if variables == 0 {
		return false
	}
	p.findWritten()
	p.now, p.atEnd, p.looping = make([]*ir.Value, variables), make([][]*ir.Value, len(f.Blocks)), map[*ir.Block][]*ir.Value{}
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if p.Block != c.Block {
			p.enter(c.Block)
		}
		if p.Pos = c.Pos; v == p.Block.End {
			p.leave(p.Block)
		} else {
			p.value(v)
		}
	})
	return true
}

// mergingEdges counts the edges that may each need to bring every variable to a phi.
func mergingEdges(f *ir.Func) (edges int) {
	for _, b := range f.Blocks {
		if len(b.Preds) > 1 {
			edges += len(b.Preds)
		}
	}
	return edges
}

func findCells(f *ir.Func, eligible func(*ir.Frame) bool) [][]cell {
	// Aligned accesses either nest or are apart, so the widest make the cells.
	accesses, clobbered := make([][]cell, len(f.Frames)), make([]ir.Bytes, len(f.Frames))
	for v := range f.Values {
		if id := v.Pos.Frame; (v.Op == ir.FrameRead || v.Op == ir.FrameWrite) && eligible(f.Frames[id]) {
			c := cell{int(v.Aux), v.Width}
			i, found := slices.BinarySearchFunc(accesses[id], c, func(a, b cell) int { return a.offset - b.offset })
			switch {
			case c.offset%c.width.Bytes() != 0:
				clobbered[id].Add(c.bytes())
			case found:
				accesses[id][i].width = max(accesses[id][i].width, c.width)
			default:
				accesses[id] = slices.Insert(accesses[id], i, c)
			}
		}
	}
	for id, frame := range f.Frames {
		clobbered[id].Add(frame.Pinned)
		var outer cell
		accesses[id] = slices.DeleteFunc(accesses[id], func(c cell) bool {
			if outer.holds(c.offset) {
				return true
			}
			outer = c
			return clobbered[id].Overlaps(c.bytes())
		})
	}
	return accesses
}

// variable returns the number and the cell of the variable that v accesses, or -1.
func (p *promoter) variable(v *ir.Value) (int, cell) {
	if v.Op == ir.FrameRead || v.Op == ir.FrameWrite {
		cells := p.cells[v.Pos.Frame]
		if i := slices.IndexFunc(cells, func(c cell) bool { return c.holds(int(v.Aux)) }); i >= 0 {
			return p.first[v.Pos.Frame] + i, cells[i]
		}
	}
	return -1, cell{}
}

// eachExposed visits the variables that v exposes by name.
func (p *promoter) eachExposed(v *ir.Value, visit func(i int, c cell)) {
	if exposed, ok := namedBytes(v); ok {
		for i, c := range p.cells[v.Pos.Frame] {
			if exposed.Overlaps(c.bytes()) {
				visit(p.first[v.Pos.Frame]+i, c)
			}
		}
	}
}

func (p *promoter) findWritten() {
	p.written = map[*ir.Loop]*[maxVariables]bool{}
	for _, loop := range p.Loops {
		p.written[loop] = new([maxVariables]bool)
	}
	for _, b := range p.Blocks {
		if b.Loop == nil {
			continue
		}
		write := func(i int, _ cell) {
			for loop := b.Loop; loop != nil && !p.written[loop][i]; loop = loop.Parent {
				p.written[loop][i] = true
			}
		}
		for _, v := range b.Values {
			if i, c := p.variable(v); i >= 0 && v.Op == ir.FrameWrite {
				write(i, c)
			} else if v.Flags&ir.Writes != 0 {
				p.eachExposed(v, write)
			}
		}
	}
}

func (p *promoter) set(i int, v *ir.Value) {
	if !p.owned {
		p.now, p.owned = slices.Clone(p.now), true
	}
	p.now[i] = v
}

func (p *promoter) enter(b *ir.Block) {
	if p.Block, p.owned = b, false; len(b.Preds) == 0 {
		return
	}
	forward := slices.IndexFunc(b.Preds, func(e ir.Edge) bool { return !e.Retreats(b) })
	if p.now = p.atEnd[b.Preds[forward].Index]; len(b.Preds) == 1 {
		return
	}
	irreducible := isIrreducibleEntry(b)
	for i, first := range p.now {
		differs := first != nil && (irreducible || b.IsHeader() && p.written[b.Loop][i] ||
			slices.ContainsFunc(b.Preds, func(e ir.Edge) bool { return !e.Retreats(b) && p.atEnd[e.Index][i] != first }))
		if !differs {
			continue
		}
		phi := p.NewPhi(b)
		for _, pred := range b.Preds {
			if phi.Args = append(phi.Args, nil); !pred.Retreats(b) {
				phi.Args[len(phi.Args)-1] = p.atEnd[pred.Index][i]
			}
		}
		p.set(i, phi)
	}
	if irreducible || b.IsHeader() {
		p.looping[b], p.owned = p.now, false
	}
}

func (p *promoter) leave(b *ir.Block) {
	p.atEnd[b.Index] = p.now
	for _, succ := range b.Succs {
		if !b.Retreats(succ.Block) {
			continue
		}
		for i, phi := range p.looping[succ.Block] {
			if phi != nil && phi.Op == ir.Phi && phi.Block == succ.Block && phi.Args[succ.Back] == nil {
				phi.Args[succ.Back] = p.now[i]
			}
		}
	}
}

func (p *promoter) value(v *ir.Value) {
	if v.Op == ir.EnterFrame || v.Op == ir.LeaveFrame {
		var initial *ir.Value
		if v.Op == ir.EnterFrame {
			initial = p.Const(0)
		}
		for i := range p.cells[v.Pos.Frame] {
			p.set(p.first[v.Pos.Frame]+i, initial)
		}
	}
	// What is exposed passes through memory. That is mostly on the way to Go, where it costs little.
	p.eachExposed(v, func(i int, c cell) {
		if v.Flags&ir.Writes == 0 {
			p.EmitAux(ir.FrameWrite, c.width, uint64(c.offset), p.now[i])
		} else {
			p.set(i, p.EmitAux(ir.FrameRead, c.width, uint64(c.offset)))
		}
	})
	i, c := p.variable(v)
	if i < 0 {
		return
	}
	whole, shift := v.Width == c.width, 8*(v.Aux-uint64(c.offset))
	switch {
	case v.Op == ir.FrameRead && whole:
		v.Replace(p.now[i])
	case v.Op == ir.FrameRead:
		v.Replace(p.Truncate(p.EmitConst(ir.Shr, 64, p.now[i], shift), v.Width))
	case whole:
		p.set(i, p.Truncate(v.Args[0], v.Width))
		v.Remove()
	default:
		others := p.EmitConst(ir.And, 64, p.now[i], ^(ir.Mask(v.Width) << shift))
		p.set(i, p.Emit(ir.Or, 64, others, p.EmitConst(ir.Shl, 64, p.Truncate(v.Args[0], v.Width), shift)))
		v.Remove()
	}
}

package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// followInput gives the input's length one value wherever it cannot have changed, and
// computes the context's packet fields from that value instead of loading them. To prove, a
// comparison with data_end is then a comparison with the length.
//
// The fields are truthful when a program starts, and a confined helper leaves them so. After
// anything else that may write them, they are loaded like any other memory. Which stores
// those are is a guess, which the compiler checks against what prove finds.
func followInput(f *ir.Func) bool {
	w := &inputFollower{Cursor: ir.Cursor{Func: f}, atEnd: make([]inputState, len(f.Blocks))}
	w.scan()
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if w.Pos = c.Pos; w.Block != c.Block {
			w.enter(c.Block)
		}
		w.value(v)
		w.atEnd[w.Block.Index] = w.inputState
	})
	return true
}

func hasInputToFollow(f *ir.Func) bool { return f.TrustsContext || f.Has(ir.InputLength) }

// An inputState is what is known of the input at some point.
type inputState struct {
	length   *ir.Value
	meta     *ir.Value // its size, or nil until it is needed
	truthful bool      // whether the context is
}

type inputFollower struct {
	ir.Cursor
	inputState
	atEnd []inputState // by block
	// A loop is steady if the input cannot move in it, and clean if nothing clobbers the context there.
	steady, clean map[*ir.Loop]bool
	clobbered     bool // anywhere
}

func movesInput(v *ir.Value) bool { return v.Op == ir.InputLength && v.Flags&ir.Remaps != 0 }

// contextOffset matches a constant address that is near the context.
func contextOffset(address *ir.Value) (int64, bool) {
	s := sumOf(address)
	return int64(s.constant - sandbox.ContextSlot.Start()), len(s.terms) == 0 && sandbox.NearestSlot(s.constant) == sandbox.ContextSlot
}

// clobbers reports whether v is taken to write the context's packet fields.
func clobbers(f *ir.Func, v *ir.Value) bool {
	return reachesFrames(f, v) || writesGuest(v) && f.Clobberers[v.Pos]
}

// findClobberers adds the stores that plainly write those fields. The set is then fixed,
// because an address that only later turns out to be constant was not taken for one here.
func findClobberers(f *ir.Func) {
	for v := range f.Values {
		if writesGuest(v) {
			offset, constant := contextOffset(v.Args[0])
			if size, sized := sizeOf(v); constant && sized && f.Context.Overlaps(offset, offset+int64(size)-1) {
				f.Clobberers[v.Pos] = true
			}
		}
	}
}

func (w *inputFollower) scan() {
	if w.TrustsContext {
		findClobberers(w.Func)
	}
	clobbering := func(v *ir.Value) bool { return w.TrustsContext && clobbers(w.Func, v) }
	w.steady, w.clean, w.MovesInput = loopsWithout(w.Func, movesInput), loopsWithout(w.Func, clobbering), false
	for v := range w.Values {
		w.MovesInput, w.clobbered = w.MovesInput || movesInput(v), w.clobbered || clobbering(v)
		// A tail call reads data_meta only to see that the context is sound.
		if offset, ok := w.fieldRead(v); ok && offset == w.Context.DataMeta && w.Program.Code[v.Pos.Index].Op != isa.CallHelper {
			w.MaxMeta = sandbox.MaxMeta
		}
	}
}

// fieldRead matches a load of a 32-bit field of a context that the function trusts.
func (w *inputFollower) fieldRead(v *ir.Value) (uint64, bool) {
	if v.Op != ir.Read || v.Width != 32 || !w.TrustsContext {
		return 0, false
	}
	offset, ok := contextOffset(v.Args[0])
	return uint64(offset), ok && uint64(offset) < w.Context.Size
}

func (w *inputFollower) enter(b *ir.Block) {
	w.Block = b
	first := slices.IndexFunc(b.Preds, func(e ir.Edge) bool { return !e.Retreats(b) })
	if first < 0 {
		w.inputState = inputState{length: w.Invariant(ir.LengthWord), truthful: w.TrustsContext}
		w.reload(w.MovesInput)
		return
	}
	w.inputState = w.atEnd[b.Preds[first].Index]
	moved := false
	for _, pred := range b.Preds {
		switch other := &w.atEnd[pred.Index]; {
		case !pred.Retreats(b):
			if moved, w.truthful = moved || other.length != w.length, w.truthful && other.truthful; other.meta != w.meta {
				w.meta = nil
			}
		case b.IsHeader() && b.Loop.Contains(pred.Block):
			moved, w.truthful = moved || !w.steady[b.Loop], w.truthful && w.clean[b.Loop]
		default:
			moved, w.truthful, w.meta = moved || w.MovesInput, w.truthful && !w.clobbered, nil
		}
	}
	w.reload(moved)
}

func (w *inputFollower) reload(moved bool) {
	if moved {
		w.length, w.meta = w.Emit(ir.InputLength, 64), nil
		w.length.Flags = ir.Remaps
	}
}

func (w *inputFollower) value(v *ir.Value) {
	switch offset, isField := w.fieldRead(v); {
	case movesInput(v):
		w.length, w.meta = v, nil
	case v.Op == ir.InputLength:
		v.Replace(w.length)
	case !w.truthful:
	case isField:
		if field := w.field(offset); field != nil {
			v.Replace(field)
			w.UsesContext = true
		}
	case clobbers(w.Func, v):
		w.truthful = false
	}
}

// field returns the value of the packet field at an offset, or nil for any other field.
func (w *inputFollower) field(offset uint64) *ir.Value {
	switch p := w.Context; offset {
	case p.Data:
		return w.Plus(w.metaSize(), sandbox.Origin)
	case p.DataEnd:
		return w.Plus(w.length, sandbox.Origin)
	case p.DataMeta:
		return w.Const(sandbox.Origin)
	case p.Len:
		return w.Truncate(w.Emit(ir.Sub, 64, w.length, w.metaSize()), 32)
	}
	return nil
}

func (w *inputFollower) metaSize() *ir.Value {
	if w.MaxMeta == 0 {
		return w.Const(0)
	}
	if w.meta == nil {
		w.meta = w.Emit(ir.Read, 8, w.Const(sandbox.ContextSlot.Start()+w.Context.Data))
	}
	return w.meta
}

// noteClobberer is the part of prove that checks followInput's guess, for a write to the addresses from first to last.
func (p *prover) noteClobberer(v *ir.Value, first, last uint64) {
	const far = 1 << 62
	start := int64(sandbox.ContextSlot.Start())
	if f := p.f; f.UsesContext && f.Context.Overlaps(int64(min(first, far))-start, int64(min(last, far))-start) && !clobbers(f, v) {
		f.NewClobberers = append(f.NewClobberers, v.Pos)
	}
}

package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// pack does at once what narrow stores do one after another to neighbouring bytes: it
// fills with constants, writes the bytes of a number, or copies. That is what memset
// and memcpy become where a compiler cannot be sure of the alignment.
//
// Only arithmetic may come between the stores, so no access can fault there, and their order is kept.
func pack(f *ir.Func) (changed bool) {
	p := &packer{Cursor: ir.Cursor{Func: f}}
	for _, b := range f.Blocks {
		if first := slices.IndexFunc(b.Values, isNarrowStore); first >= 0 && slices.ContainsFunc(b.Values[first+1:], isNarrowStore) {
			changed = p.block(b) || changed
		}
	}
	return changed
}

func isNarrowStore(v *ir.Value) bool { return v.Op == ir.Store && v.Width <= 16 }

type packer struct {
	ir.Cursor
	// run holds the parts that have been met and not yet added to the block.
	run []part
	// recent holds the block's last few stores.
	recent []*ir.Value
	packed bool
}

// block builds b's values anew, and reports whether it has packed any.
func (p *packer) block(b *ir.Block) bool {
	old := b.Values
	p.Block, p.packed, p.recent, b.Values = b, false, p.recent[:0], nil
	var copied *ir.Value
	for i, v := range old {
		switch {
		case isArithmetic(v):
			p.Append(v)
		case isCopied(v, old[i+1:]):
			copied = v
		case isNarrowStore(v):
			next := p.partOf(v, copied)
			if copied = nil; len(p.run) > 0 && !next.continues(p.run[0]) {
				p.flush()
			}
			p.run = append(p.run, next)
		default:
			p.flush()
			p.note(p.Append(v))
		}
	}
	if p.flush(); !p.packed {
		b.Values = old
	}
	return p.packed
}

func isArithmetic(v *ir.Value) bool { return v.Op.IsPure() || v.Op == ir.Count }

// isCopied reports whether v is a load that serves only to be stored at once.
func isCopied(v *ir.Value, following []*ir.Value) bool {
	if v.Op != ir.Load || v.Uses != 1 {
		return false
	}
	i := slices.IndexFunc(following, func(next *ir.Value) bool { return !isArithmetic(next) })
	return i >= 0 && isNarrowStore(following[i]) && following[i].Args[2] == v && following[i].Width == v.Width
}

func (p *packer) partOf(store, load *ir.Value) part {
	next, x := part{store: store, load: load}, store.Args[2]
	next.base, next.offset = accessed(p.Func, store)
	switch whole, by, shifts := x.WithConst(ir.Shr, x.Width); {
	case load != nil:
		next.source, next.from = accessed(p.Func, load)
	case x.Op == ir.Const:
	case shifts && by%8 == 0 && by < 64 && by+uint64(store.Width) <= uint64(x.Width):
		next.source, next.from = whole, int64(by/8)
	default:
		next.source = x
	}
	return next
}

// accessed returns the address of a Load or a Store, as a value and a constant.
func accessed(f *ir.Func, v *ir.Value) (base *ir.Value, offset int64) {
	base, constant := v.Args[0].Offset()
	if base.Op == ir.Const {
		base, constant = f.Const(0), constant+base.Aux
	}
	return base, int64(constant + v.Aux)
}

// minSaved is how many stores a copy must save to pay for a test of whether it overlaps itself.
const minSaved = 3

// flush adds the run to the block, packed where it can be.
func (p *packer) flush() {
	run := p.run
	p.run = run[:0]
	words := p.wordsOf(run)
	switch saved := len(run) - len(words); {
	case saved > 0 && (run[0].load == nil || run[0].source == run[0].base):
		p.write(words)
	case saved >= minSaved:
		distance, least := p.separation(run)
		rest := p.Cut(p.Block, len(p.Block.Values))
		apart, overlapping := p.Fork(rest, isa.JumpGe, distance, least)
		p.Block = apart
		p.write(words)
		p.Block = overlapping
		p.keep(run)
		p.Block = rest
	default:
		p.keep(run)
	}
}

// separation returns how far the last byte that a copy writes lies after the first that it reads,
// and the least at which the two spans are apart. Even different regions need the test, because the
// host may have given the guest the same memory twice.
func (p *packer) separation(run []part) (distance, least *ir.Value) {
	to, written := hull(run, func(p part) int64 { return p.offset })
	from, read := hull(run, func(p part) int64 { return p.from })
	p.Pos = run[0].store.Pos
	distance = p.Plus(p.Emit(ir.Sub, 64, run[0].base, run[0].source), uint64(to+written-1-from))
	return distance, p.Const(uint64(written + read - 1))
}

func (p *packer) keep(parts []part) {
	for _, part := range parts {
		if part.load != nil {
			p.Append(part.load)
		}
		p.note(p.Append(part.store))
	}
}

func (p *packer) write(words []word) {
	p.packed = true
	for _, w := range words {
		first := w.parts[0]
		p.Pos = first.store.Pos
		x := first.source
		switch {
		case first.load != nil:
			x = p.Load(w.width, p.Plus(x, uint64(w.from)))
		case x == nil:
			x = p.Const(w.constant())
		case w.from > 0:
			x = p.EmitConst(ir.Shr, 64, x, uint64(8*w.from))
		}
		if w.reversed {
			x = p.Emit(ir.Swap, w.width, x)
		}
		p.note(p.Store(w.width, p.Plus(first.base, uint64(w.offset)), x))
	}
}

// inFlight is about how many stores a processor has yet to finish at once.
const inFlight = 32

func (p *packer) note(v *ir.Value) {
	if v.Op == ir.Store {
		p.recent = append(p.recent[max(len(p.recent)-inFlight, 0):], v)
	}
}

// stalls reports whether w loads bytes of which a recent store wrote only some. The
// processor cannot forward those, and waiting costs more than packing saves.
func (p *packer) stalls(w word) bool {
	first, size := w.parts[0], int64(w.width.Bytes())
	for _, store := range slices.Backward(p.recent) {
		base, offset := accessed(p.Func, store)
		start, written := w.from-offset, int64(store.Width.Bytes())
		if first.load != nil && base == first.source && -size < start && start < written {
			return start < 0 || start+size > written
		}
	}
	return false
}

// wordsOf divides a run into words, each as wide as it can be.
func (p *packer) wordsOf(run []part) (words []word) {
	for len(run) > 0 {
		for n := min(len(run), 8); ; n-- {
			if w, ok := wordOf(run[:n]); ok && !p.stalls(w) || n == 1 {
				words, run = append(words, w), run[n:]
				break
			}
		}
	}
	return words
}

package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// combineBytes finds numbers that are put together byte by byte, from memory or
// from another number, and loads or swaps them whole.
//
// A load is merged only if nothing else uses it. Reading a byte twice could give
// two values, if another goroutine writes it, where the guest saw and tested one.
func combineBytes(f *ir.Func) (changed bool) {
	m := &merger{f: f, place: make([]place, f.NumIDs()), merged: make([]bool, f.NumIDs()), before: map[*ir.Value]*ir.Value{}}
	stretch := int32(0)
	for _, b := range f.Blocks {
		stretch++
		for i, v := range b.Values {
			if v.Op.HasEffect() && v.Op != ir.Guard && v.Op != ir.Count {
				stretch++
			}
			m.place[v.ID] = place{stretch, int32(i)}
		}
		// Whole trees come before their parts this way.
		for _, v := range slices.Backward(b.Values) {
			if v.Op == ir.Or && !m.merged[v.ID] && m.combine(v) {
				changed = true
			}
		}
	}
	if len(m.before) > 0 {
		f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
			if added := m.before[v]; added != nil {
				c.Append(added)
			}
		})
	}
	return changed
}

// A place orders loads. Nothing writes memory between two in the same stretch.
type place struct{ stretch, index int32 }

type merger struct {
	f      *ir.Func
	place  []place // by ID
	merged []bool  // by ID
	before map[*ir.Value]*ir.Value
	parts  []*ir.Value // of the tree in hand
}

// A source is where one byte of a value comes from. The zero source is a zero byte.
type source struct {
	value *ir.Value
	byte  uint64
}

type sources [8]source

// maxParts is enough for eight bytes that are each loaded, masked, shifted and joined.
const maxParts = 40

func (m *merger) trace(v *ir.Value, root bool) (s sources) {
	if (root || v.Uses == 1) && v.Block != nil && len(m.parts) < maxParts {
		m.parts = append(m.parts, v)
		if traced, ok := m.traceThrough(v); ok {
			clear(traced[v.Width.Bytes():])
			return traced
		}
	}
	for i, possible := uint64(0), possibleBits(v); i < 8; i++ {
		if possible>>(8*i)&0xff != 0 {
			s[i] = source{v, i}
		}
	}
	return s
}

func (m *merger) traceThrough(v *ir.Value) (s sources, ok bool) {
	if v.Op == ir.Or {
		s = m.trace(v.Args[0], false)
		for i, other := range m.trace(v.Args[1], false) {
			if other.value != nil && s[i].value != nil {
				return s, false
			} else if other.value != nil {
				s[i] = other
			}
		}
		return s, true
	}
	if v.Op != ir.Shl && v.Op != ir.Shr && v.Op != ir.And || v.Args[1].Op != ir.Const {
		return s, false
	}
	c, x := v.Args[1].Aux, m.trace(v.Args[0], false)
	switch {
	case v.Op == ir.And:
		for i := range x {
			if kept := uint8(c >> (8 * i)); kept == 0xff {
				s[i] = x[i]
			} else if kept != 0 && x[i].value != nil {
				return s, false
			}
		}
	case c%8 != 0 || c >= uint64(v.Width):
		return s, false
	case v.Op == ir.Shl:
		copy(s[c/8:], x[:])
	default:
		copy(s[:], x[c/8:v.Width.Bytes()])
	}
	return s, true
}

func (m *merger) combine(v *ir.Value) bool {
	m.parts = m.parts[:0]
	all := m.trace(v, true)
	low := slices.IndexFunc(all[:], func(s source) bool { return s.value != nil })
	if low < 0 {
		return false
	}
	bytes := all[low:]
	for bytes[len(bytes)-1].value == nil {
		bytes = bytes[:len(bytes)-1]
	}
	if n := len(bytes); n != 2 && n != 4 && n != 8 || slices.Contains(bytes, source{}) || bytes[0].value == v {
		return false
	}
	width := isa.Width(8 * len(bytes))
	whole, reversed := m.wholeLoad(bytes)
	if whole == nil {
		// The bytes of one number, in the other order.
		whole, reversed = bytes[0].value, true
		for i, s := range bytes {
			if s != (source{whole, uint64(len(bytes) - 1 - i)}) {
				return false
			}
		}
	}
	for _, part := range m.parts {
		if part != whole && int(part.ID) < len(m.merged) {
			m.merged[part.ID] = true
		}
	}
	switch {
	case low == 0 && reversed:
		v.Become(ir.Swap, width, whole)
	case low == 0:
		v.Replace(whole)
	default:
		if reversed {
			whole = m.f.NewValue(ir.Swap, width, v.Pos, whole)
			m.before[v] = whole
		}
		v.Become(ir.Shl, 64, whole, m.f.Const(uint64(8*low)))
	}
	return true
}

// wholeLoad returns one load of all the bytes, if they are neighbours in memory.
// It goes where the last of them was loaded, by when each has been checked.
func (m *merger) wholeLoad(bytes []source) (load *ir.Value, reversed bool) {
	var base, last *ir.Value
	var addresses [8]uint64
	for i, s := range bytes {
		part := s.value
		if part.Op != ir.Load || part.Uses != 1 || int(part.ID) >= len(m.place) || m.before[part] != nil {
			return nil, false
		}
		from, offset := accessed(m.f, part)
		if i == 0 {
			base, last = from, part
		}
		// A stack slot has mostly just been stored in the same pieces, and a wider load would wait for them.
		if from != base || from.Op == ir.State || m.place[part.ID].stretch != m.place[last.ID].stretch {
			return nil, false
		}
		if m.place[part.ID].index > m.place[last.ID].index {
			last = part
		}
		addresses[i] = uint64(offset) + s.byte
	}
	step := addresses[1] - addresses[0]
	for i := range bytes {
		if step != 1 && step != ^uint64(0) || addresses[i] != addresses[0]+uint64(i)*step {
			return nil, false
		}
	}
	start := addresses[0]
	if reversed = step != 1; reversed {
		start = addresses[len(bytes)-1]
	}
	load = m.f.NewValue(ir.Load, isa.Width(8*len(bytes)), last.Pos, base, m.f.Const(0))
	load.Aux, m.before[last] = start, load
	return load, reversed
}

// Package ir is the compiler's intermediate form: a control-flow graph of values
// in SSA form. Within a block, values run in the order listed.
package ir

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/isa"
)

// A Func is one guest function, with whatever was inlined into it.
type Func struct {
	Program *program.Program
	// Root is set for a program's entry, whose depth is known to be 0. Any other
	// function finds its depth in State.
	Root bool
	// MinInput is a length that the input is known to have, and WantedInput a
	// greater one that would prove more of the function's accesses.
	MinInput, WantedInput uint64

	// Blocks starts with the entry. After Analyze it holds just the reachable
	// blocks, each after all its predecessors but those that loop back to it.
	Blocks []*Block
	Loops  []*Loop // outer before inner
	Frames []*Frame

	floats    map[float]*Value
	recent    [64]*Value // constants, in front of the map
	floating  []*Value   // the same, in order
	present   uint64     // a bit for each Op
	work      []*Value   // scratch
	spare     []Value
	numValues int32
	numBlocks int32
	search    search
	analyzed  bool
}

type float struct {
	op  Op
	aux uint64
}

// NumValues returns a number above every value's ID.
func (f *Func) NumValues() int { return int(f.numValues) }

// NewValue returns a value that is in no block yet.
func (f *Func) NewValue(op Op, width isa.Width, pos Pos, args ...*Value) *Value {
	if len(f.spare) == 0 {
		f.spare = make([]Value, min(max(f.numValues/2, 32), 1024))
	}
	v := &f.spare[0]
	f.spare = f.spare[1:]
	v.ID, v.Op, v.Width, v.Pos = f.numValues, op, width, pos
	v.SetArgs(args...)
	f.numValues++
	return v
}

// Clone returns a copy of v that is in no block yet.
func (f *Func) Clone(v *Value) *Value {
	clone := f.NewValue(v.Op, v.Width, v.Pos, v.Args...)
	clone.Aux, clone.Cond, clone.Proof, clone.Flags, clone.Scale, clone.Uncounted = v.Aux, v.Cond, v.Proof, v.Flags, v.Scale, v.Uncounted
	return clone
}

func (f *Func) float(op Op, aux uint64) *Value {
	v := f.floats[float{op, aux}]
	if v == nil {
		if f.floats == nil {
			f.floats = map[float]*Value{}
		}
		v = f.NewValue(op, 64, Pos{})
		v.Aux, f.floats[float{op, aux}], f.floating = aux, v, append(f.floating, v)
	}
	return v
}

// Floating returns the floating values that have been asked for.
func (f *Func) Floating() []*Value { return f.floating }

// Const returns the one value for the constant c.
func (f *Func) Const(c uint64) *Value {
	recent := &f.recent[(c^c>>6)%uint64(len(f.recent))]
	if *recent == nil || (*recent).Aux != c {
		*recent = f.float(Const, c)
	}
	return *recent
}

// State returns the address of the machine's State.
func (f *Func) State() *Value { return f.float(State, 0) }

// Invariant returns a word of State that is the same throughout the function.
func (f *Func) Invariant(word Word) *Value { return f.float(Invariant, uint64(word)) }

// RemoveDead resolves copies, deletes the values that no effect depends on, and
// counts uses. It numbers the values afresh, to keep tables by ID small.
func (f *Func) RemoveDead() {
	for _, v := range f.floating {
		v.Uses = 0
	}
	live := f.work[:0]
	for _, b := range f.Blocks {
		for _, v := range b.Phis {
			v.Uses = 0
		}
		for _, v := range b.Values {
			v.Uses = 0
		}
	}
	// Going backwards meets most uses before their values, while those are still in
	// the cache. Only a phi's arguments can have been passed already.
	for _, b := range slices.Backward(f.Blocks) {
		live = b.End.use(live)
		for _, values := range [...][]*Value{b.Values, b.Phis} {
			for _, v := range slices.Backward(values) {
				if v.Uses > 0 || v.Op.HasEffect() {
					live = v.use(live)
				} else {
					v.Uses = passed
				}
			}
		}
	}
	for len(live) > 0 {
		live = live[len(live)-1].use(live[:len(live)-1])
	}
	f.work, f.numValues, f.present = live, int32(len(f.floating)), 0
	for id, v := range f.floating {
		v.ID = int32(id)
	}
	for _, b := range f.Blocks {
		b.Phis, b.Values = f.keepLive(b.Phis), f.keepLive(b.Values)
		f.number(b.End)
	}
}

// passed is the Uses of a value that RemoveDead has found no use for so far.
const passed = -1

// use counts v's arguments as used, and adds to revived those that had been passed.
func (v *Value) use(revived []*Value) []*Value {
	v.Resolve()
	for _, arg := range v.Args {
		if arg.Uses == passed {
			arg.Uses, revived = 0, append(revived, arg)
		}
		arg.Uses++
	}
	return revived
}

func (f *Func) keepLive(values []*Value) []*Value {
	kept := 0
	for i, v := range values {
		if v.Uses != passed {
			if f.number(v); kept != i {
				values[kept] = v
			}
			kept++
		}
	}
	return values[:kept]
}

func (f *Func) number(v *Value) {
	v.ID, f.present = f.numValues, f.present|1<<v.Op
	f.numValues++
}

// Has reports whether the function had any of ops at the last RemoveDead.
func (f *Func) Has(ops ...Op) bool {
	return slices.ContainsFunc(ops, func(op Op) bool { return f.present>>op&1 != 0 })
}

// A Cursor adds values to the end of a block.
type Cursor struct {
	*Func
	Block *Block
	Pos   Pos
}

// Append adds v.
func (c *Cursor) Append(v *Value) *Value {
	v.Block, c.Block.Values = c.Block, append(c.Block.Values, v)
	return v
}

// Emit adds a new value.
func (c *Cursor) Emit(op Op, width isa.Width, args ...*Value) *Value {
	return c.Append(c.NewValue(op, width, c.Pos, args...))
}

// EmitAux adds a new value with an Aux.
func (c *Cursor) EmitAux(op Op, width isa.Width, aux uint64, args ...*Value) *Value {
	v := c.Emit(op, width, args...)
	v.Aux = aux
	return v
}

// EmitConst adds an operation on x and a constant.
func (c *Cursor) EmitConst(op Op, width isa.Width, x *Value, constant uint64) *Value {
	return c.Emit(op, width, x, c.Const(constant))
}

// Plus returns x + constant, adding a value only where it must.
func (c *Cursor) Plus(x *Value, constant uint64) *Value {
	switch {
	case x.Op == Const:
		return c.Const(x.Aux + constant)
	case constant == 0:
		return x
	}
	return c.EmitConst(Add, 64, x, constant)
}

// Truncate returns the low bits of x, adding a value only where it must.
func (c *Cursor) Truncate(x *Value, width isa.Width) *Value {
	switch {
	case x.Op == Const:
		return c.Const(x.Aux & Mask(width))
	case width == 64:
		return x
	}
	return c.EmitConst(And, 64, x, Mask(width))
}

// Choose adds a Select.
func (c *Cursor) Choose(cond isa.Op, width isa.Width, a, b, x, y *Value) *Value {
	v := c.Emit(Select, width, a, b, x, y)
	v.Cond = cond
	return v
}

// Load adds a load from host memory.
func (c *Cursor) Load(width isa.Width, address *Value) *Value {
	return c.Emit(Load, width, address, c.Const(0))
}

// Store adds a store to host memory.
func (c *Cursor) Store(width isa.Width, address, x *Value) *Value {
	return c.Emit(Store, width, address, c.Const(0), x)
}

// Get adds a load of a word of State.
func (c *Cursor) Get(word Word) *Value {
	return c.EmitAux(Load, 64, uint64(word), c.State(), c.Const(0))
}

// Put adds a store to a word of State.
func (c *Cursor) Put(word Word, x *Value) {
	c.EmitAux(Store, 64, uint64(word), c.State(), c.Const(0), x)
}

// Rewrite calls visit for each value of each block but its phis, with arguments
// resolved. What visit adds through the cursor goes before that value.
func (f *Func) Rewrite(visit func(c *Cursor, v *Value)) {
	c := &Cursor{Func: f}
	for _, b := range f.Blocks {
		// The list is rewritten in place for as long as it does not grow.
		old := b.Values
		c.Block, b.Values = b, old[:0:0]
		for i, v := range old {
			inPlace := cap(b.Values) == i && (i == 0 || &b.Values[0] == &old[0])
			v.Resolve()
			c.Pos = v.Pos
			if visit(c, v); inPlace && len(b.Values) == i {
				b.Values = old[: i+1 : i+1]
			} else {
				b.Values = append(slices.Grow(b.Values, len(old)-i), v)
			}
		}
		b.End.Resolve()
		c.Pos = b.End.Pos
		visit(c, b.End)
	}
}

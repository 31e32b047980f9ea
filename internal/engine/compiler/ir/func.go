// Package ir is the compiler's intermediate form: a control-flow graph of values
// in SSA form. Within a block, values run in the order listed.
package ir

import (
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Func is one guest function, with whatever was inlined into it.
type Func struct {
	Program *link.Program
	// Root is set for a program's entry, whose depth is known to be 0. Any other
	// function finds its depth in State.
	Root bool
	// MinInput is a length that the input is known to have, and WantedInput a
	// greater one that would prove more of the function's accesses.
	MinInput, WantedInput uint64
	// MovesInput is set if the input may move while the function runs.
	MovesInput bool
	Packet

	// Blocks starts with the entry. After Analyze it holds just the reachable
	// blocks, each after all its predecessors but those that loop back to it.
	Blocks []*Block
	Loops  []*Loop // outer before inner
	Frames []*Frame
	Tables [][]byte // by number
	// Shared holds the accesses that a Locate stands for, or a check, where there are several.
	Shared map[*Value][]Neighbour

	constants map[uint64]*Value
	recent    [64]*Value // constants, in front of the map
	words     []*Value   // the other floating values
	floating  []*Value   // both kinds, in order
	present   uint64     // a bit for each Op
	sweep     sweep
	arena     *Arena
	numValues int32
	lastID    int32
	numBlocks int32
	search    search
	analyzed  bool
	// expectsTrivialPhis is set in a new function, and once a branch has been decided.
	expectsTrivialPhis bool
}

// Packet is what a program's function knows and assumes of its context.
type Packet struct {
	Context *sandbox.PacketContext // or nil
	Kind    uint8                  // of program, as its platform has it
	// MaxMeta is how much metadata the function allows for: none, or sandbox.MaxMeta.
	MaxMeta uint64
	// TrustsContext lets the packet's fields be computed instead of loaded, and UsesContext says that some are.
	TrustsContext, UsesContext bool
	// Clobberers holds the instructions that are taken to write those fields. The
	// function is right only if there are no NewClobberers.
	Clobberers    map[Pos]bool
	NewClobberers []Pos
}

// NewFunc returns a function of p that has no blocks yet. It expects about so many of the guest's instructions and blocks.
func NewFunc(p *link.Program, arena *Arena, instructions, blocks int) *Func {
	arena.reserve(instructions*3/2+3*blocks, blocks)
	return &Func{
		Program: p, Blocks: make([]*Block, 0, blocks), arena: arena,
		constants: make(map[uint64]*Value, min(instructions/4, 256)), expectsTrivialPhis: true,
	}
}

// NumValues returns how many values f has, at most.
func (f *Func) NumValues() int { return int(f.numValues) }

// NumIDs returns a number above every value's ID.
func (f *Func) NumIDs() int { return int(f.lastID) + 1 }

// identify counts v, and gives it the next ID if it needs one.
func (f *Func) identify(v *Value) {
	f.numValues++
	if v.ID = 0; v.Op.HasResult() {
		f.lastID++
		v.ID = f.lastID
	}
}

// NewValue returns a value that is in no block yet.
func (f *Func) NewValue(op Op, width isa.Width, pos Pos, args ...*Value) *Value {
	v := &f.arena.values.take(1)[0]
	v.Op, v.Width, v.Pos = op, width, pos
	room := len(args)
	if op.HasResult() {
		room = max(room, 2) // for what it may Become
	}
	v.Args = f.arena.args.take(room)
	v.SetArgs(args...)
	f.identify(v)
	return v
}

// Clone returns a copy of v that is in no block yet.
func (f *Func) Clone(v *Value) *Value {
	clone := f.NewValue(v.Op, v.Width, v.Pos, v.Args...)
	clone.Aux, clone.Cond, clone.Proof, clone.Flags, clone.Scale, clone.Uncounted = v.Aux, v.Cond, v.Proof, v.Flags, v.Scale, v.Uncounted
	return clone
}

func (f *Func) newFloating(op Op, aux uint64) *Value {
	v := f.NewValue(op, 64, Pos{})
	v.Aux, f.floating = aux, append(f.floating, v)
	return v
}

func (f *Func) word(op Op, word Word) *Value {
	for _, v := range f.words {
		if v.Op == op && v.Aux == uint64(word) {
			return v
		}
	}
	f.words = append(f.words, f.newFloating(op, uint64(word)))
	return f.words[len(f.words)-1]
}

// Floating returns the floating values that have been asked for.
func (f *Func) Floating() []*Value { return f.floating }

// Const returns the one value for the constant c.
func (f *Func) Const(c uint64) *Value {
	recent := &f.recent[(c^c>>6)%uint64(len(f.recent))]
	if *recent != nil && (*recent).Aux == c {
		return *recent
	}
	if *recent = f.constants[c]; *recent == nil {
		*recent = f.newFloating(Const, c)
		f.constants[c] = *recent
	}
	return *recent
}

// State returns the address of the machine's State.
func (f *Func) State() *Value { return f.word(State, 0) }

// Invariant returns a word of State that is the same throughout the function.
func (f *Func) Invariant(word Word) *Value { return f.word(Invariant, word) }

// AddTable gives f data of its own, which lives as long as its code, and returns the table's number.
func (f *Func) AddTable(data []byte) uint64 {
	f.Tables = append(f.Tables, data)
	return uint64(len(f.Tables) - 1)
}

// A Cursor adds values to the end of a block.
type Cursor struct {
	*Func
	Block *Block
	Pos   Pos
}

// Append adds v.
func (c *Cursor) Append(v *Value) *Value {
	v.Block, c.Block.Values = c.Block, c.arena.add(c.Block.Values, v)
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

// Values yields the Values of each block in turn, without phis and ends.
func (f *Func) Values(yield func(*Value) bool) {
	for _, b := range f.Blocks {
		for _, v := range b.Values {
			if !yield(v) {
				return
			}
		}
	}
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
				b.Values = f.arena.grow(b.Values, len(old)-i)
				c.Append(v)
			}
		}
		b.End.Resolve()
		c.Pos = b.End.Pos
		visit(c, b.End)
	}
}

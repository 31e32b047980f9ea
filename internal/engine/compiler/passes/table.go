package passes

import (
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of switches that turns keys into the rows of a table, and reads its columns.

const (
	// A table's size stays in proportion to the code that it replaces.
	maxRows, maxRowsPerFork = 512, 32
	// With four rows for each of so many keys, about one multiplier in fifty keeps them apart.
	maxHashedKeys, hashTries = 32, 128
)

// A table has a row for each key that matters and, unless that is all of them, a last one for the rest.
type table struct {
	key
	rows    []*leaf
	hasRest bool
	// The rows are for the keys from first on. But if there is a multiplier, a key's
	// row is the top bits of its product with that, provided that keys has it there.
	first, multiplier uint64
	keys              []uint64
}

// tabulate returns the table that is quickest to read, or nil if none is small enough.
func (t *tree) tabulate() *table {
	limit := uint64(min(maxRows, maxRowsPerFork*len(t.forks)))
	if t.mask < limit {
		return &table{key: t.key, rows: rowsOf(t.spans)}
	}
	widest := 0
	for i, s := range t.spans {
		if s.last-s.first > t.spans[widest].last-t.spans[widest].first {
			widest = i
		}
	}
	// Keys wrap around, so that negative ones lie next to 0.
	spans, rest := slices.Concat(t.spans[widest+1:], t.spans[:widest]), *t.spans[widest].leaf
	isRest := func(s span) bool {
		either := rest.or(s.ran)
		if !s.doesAs(&rest) || either.most > 2*either.least {
			return false
		}
		rest.ran = either
		return true
	}
	for len(spans) > 0 && isRest(spans[0]) {
		spans = spans[1:]
	}
	for len(spans) > 0 && isRest(spans[len(spans)-1]) {
		spans = spans[:len(spans)-1]
	}
	switch {
	case len(spans) == 0:
		return nil
	case (spans[len(spans)-1].last-spans[0].first)&t.mask < limit:
		return &table{key: t.key, rows: append(rowsOf(spans), &rest), hasRest: true, first: spans[0].first}
	}
	return hashed(t.key, slices.DeleteFunc(spans, isRest), &rest, limit)
}

func rowsOf(spans []span) (rows []*leaf) {
	for _, s := range spans {
		for range s.last - s.first + 1 {
			rows = append(rows, s.leaf)
		}
	}
	return rows
}

// hashed looks for a multiplier that gives each key of the spans a row of its own.
func hashed(k key, spans []span, rest *leaf, limit uint64) *table {
	var keys []uint64
	for _, s := range spans {
		if s.last-s.first >= uint64(maxHashedKeys-len(keys)) {
			return nil
		}
		for i := range s.last - s.first + 1 {
			keys = append(keys, s.first+i)
		}
	}
	size := uint64(1) << bits.Len(uint(4*len(keys)-1))
	if size > limit {
		return nil
	}
	t := &table{key: k, rows: make([]*leaf, size+1), hasRest: true, keys: make([]uint64, size), multiplier: 1}
	leaves := rowsOf(spans)
	place := func() bool {
		for row := range t.rows {
			t.rows[row] = rest
		}
		// An empty row has the key 0, and does no harm: that key either has its own row, or is one of the rest.
		clear(t.keys)
		for i, key := range keys {
			row := key * t.multiplier & ir.Mask(k.width()) >> t.shift()
			if t.rows[row] != rest {
				return false
			}
			t.rows[row], t.keys[row] = leaves[i], key
		}
		return true
	}
	for range hashTries {
		if t.multiplier = t.multiplier * sandbox.Mixer & ir.Mask(k.width()); place() {
			return t
		}
	}
	return nil
}

func (k key) width() isa.Width { return max(widthOf(k.mask), 32) }

// widthOf returns the least width that holds n.
func widthOf(n uint64) isa.Width { return 8 << bits.Len(uint(bits.Len64(n|1)-1)/8) }

func (t *table) shift() uint64 {
	return uint64(t.width()) - uint64(bits.TrailingZeros(uint(len(t.keys))))
}

// row adds the code that finds the key's row. It has no branch, and relies on
// nothing that was proved, so not even a speculative read can leave the table.
func (t *table) row(c *ir.Cursor) *ir.Value {
	width, rest := t.width(), c.Const(uint64(len(t.rows)-1))
	if t.multiplier != 0 {
		key := c.EmitConst(ir.And, 64, t.x, t.mask)
		row := c.EmitConst(ir.Shr, width, c.EmitConst(ir.Mul, width, key, t.multiplier), t.shift())
		return c.Choose(isa.JumpEq, width, lookUpIn(c, t.keys, row), key, row, rest)
	}
	if !t.hasRest {
		return c.EmitConst(ir.And, 64, t.x, t.mask)
	}
	row := c.EmitConst(ir.Sub, width, t.x, t.first)
	if wraps := rest.Aux-1 > t.mask-t.first; wraps || possibleBits(t.x) > t.mask {
		row = c.EmitConst(ir.And, 64, row, t.mask)
	}
	return c.Choose(isa.JumpLt, width, row, rest, row, rest)
}

// column returns a number for each row.
func (t *table) column(of func(*leaf) uint64) []uint64 {
	column := make([]uint64, len(t.rows))
	for i, row := range t.rows {
		column[i] = of(row)
	}
	return column
}

// lookUpIn adds the code for column[row]. The data is not executable, so it needs no blinding.
func lookUpIn(c *ir.Cursor, column []uint64, row *ir.Value) *ir.Value {
	largest := slices.Max(column)
	if largest <= 1 && len(column) <= 64 {
		var set uint64
		for i, bit := range column {
			set |= bit << i
		}
		return c.EmitConst(ir.And, 64, c.Emit(ir.Shr, 64, c.Const(set), row), 1)
	}
	width := widthOf(largest)
	size := width.Bytes()
	data := sandbox.Aligned(len(column) * size)
	for i, n := range column {
		sandbox.Encode(data[i*size:][:size], n, isa.LittleEndian)
	}
	c.AddTable(data)
	return c.Load(width, c.Plus(c.EmitConst(ir.Mul, 64, row, uint64(size)), uint64(sandbox.HostAddress(data))))
}

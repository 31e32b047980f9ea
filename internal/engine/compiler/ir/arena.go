package ir

// An Arena lays functions out in memory in the order that they are made, which is close
// to the order in which passes walk them. Left to Go's allocator, their small lists would
// land in whatever had been freed, and each would miss the cache once a function outgrew it.
type Arena struct {
	values slab[Value]
	blocks slab[Block]
	// args backs values' Args, and lists blocks' Phis and Values.
	args, lists slab[*Value]
}

var (
	valuePool Pool[Value]
	blockPool Pool[Block]
	listPool  Pool[*Value]
)

// NewArena returns an empty Arena.
func NewArena() *Arena {
	return &Arena{valuePool.Get(0), blockPool.Get(0), listPool.Get(0), listPool.Get(0)}
}

// reserve makes room for about so many values and blocks at once. Growing to that
// size bit by bit would set off a collection at each doubling.
func (a *Arena) reserve(values, blocks int) {
	a.values.reserve(values)
	a.blocks.reserve(blocks)
	a.args.reserve(2 * values)
	a.lists.reserve(values)
}

// Release gives up the memory of the arena's functions, which must not be used again.
func (a *Arena) Release() {
	valuePool.Put(a.values)
	blockPool.Put(a.blocks)
	listPool.Put(a.args)
	listPool.Put(a.lists)
	*a = Arena{}
}

// A slab hands out zero values. Its length is what has been taken from it.
type slab[T any] []T

func (s *slab[T]) reserve(n int) {
	if len(*s)+n > cap(*s) {
		*s = make([]T, 0, max(n, min(2*cap(*s), maxPooled)))
	}
}

func (s *slab[T]) take(n int) []T {
	s.reserve(n)
	end := len(*s) + n
	*s = (*s)[:end]
	return (*s)[end-n : end : end]
}

// add is append for a block's phis or values.
func (a *Arena) add(list []*Value, v *Value) []*Value {
	piece := a.lists
	switch n, end := len(list), len(piece); {
	case n < cap(list):
		return append(list, v)
	case n > 0 && end > 0 && end < cap(piece) && &list[n-1] == &piece[end-1]:
		a.lists.take(1)[0] = v
		return piece[end-n : end+1 : end+1]
	default:
		return append(a.grow(list, 1), v)
	}
}

// grow makes room in list for n more. A list that has to move may well have to again, so it takes extra.
func (a *Arena) grow(list []*Value, n int) []*Value {
	size := len(list) + n
	if size <= cap(list) {
		return list
	}
	return append(a.lists.take(size + size/2)[:0], list...)
}

package ir

// An arena lays a function out in memory in the order that it is made, which is
// close to the order in which passes walk it. Left to Go's allocator, the small lists
// would land in whatever had been freed, and each would miss the cache once the function outgrew it.
type arena struct {
	values slab[Value]
	blocks slab[Block]
	// lists ends with the list that was last added to.
	lists []*Value
}

// A slab hands out zero values from pieces that grow with its use.
type slab[T any] struct {
	spare []T
	made  int
}

func (s *slab[T]) next() *T {
	if len(s.spare) == 0 {
		s.spare = make([]T, min(max(s.made/4, 8), 1024))
		s.made += len(s.spare)
	}
	next := &s.spare[0]
	s.spare = s.spare[1:]
	return next
}

// add is append for a block's phis or values.
func (a *arena) add(list []*Value, v *Value) []*Value {
	n, end := len(list), len(a.lists)
	switch {
	case n < cap(list):
		return append(list, v)
	case n > 0 && end > 0 && end < cap(a.lists) && &list[n-1] == &a.lists[end-1]:
		a.lists = append(a.lists, v)
		return a.lists[end-n : end+1 : end+1]
	}
	// A list that has to move may well have to again, so it takes room to grow.
	size := n + n/2 + 1
	if cap(a.lists)-end < size {
		a.lists, end = make([]*Value, 0, max(2*size, min(2*cap(a.lists), 8192), 64)), 0
	}
	a.lists = a.lists[:end+size]
	return append(append(a.lists[end:end:end+size], list...), v)
}

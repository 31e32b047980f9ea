package ir

import "sync"

// maxPooled is the length of the longest table that is kept. A longer one is small
// beside the work of filling it, and would hold much memory idle.
const maxPooled = 1 << 12

// A Pool keeps tables of T from one use to the next. For a small program, allocating and collecting
// them would be a third of the work. The zero Pool is empty. It is safe for concurrent use.
type Pool[T any] struct{ idle sync.Pool }

// Get returns n zero values, perhaps with room for more.
func (p *Pool[T]) Get(n int) []T {
	if table, ok := p.idle.Get().(*[]T); ok && cap(*table) >= n {
		return (*table)[:n]
	}
	return make([]T, n)
}

// Put takes back a table that nothing refers to any more. It must be zero beyond its length.
func (p *Pool[T]) Put(table []T) {
	if 0 < cap(table) && cap(table) <= maxPooled {
		clear(table)
		p.idle.Put(&table)
	}
}

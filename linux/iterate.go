package linux

import (
	"errors"
	"fmt"
	"iter"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// A MapIterator goes through the entries that a map had when it was made, and
// leaves out those deleted since. The map may be changed meanwhile.
type MapIterator struct {
	m      *Map
	keys   mapstore.Keys
	key    []byte
	next   uint64
	queued [][]byte
	err    error
}

// Iterate returns an iterator. A hash map, a queue or a stack gives its oldest
// entry first. Unlike cilium/ebpf's, it takes nothing out of a queue or a stack.
func (m *Map) Iterate() *MapIterator {
	it := &MapIterator{m: m, key: make([]byte, m.loaded().KeySize)}
	switch {
	case m.loaded().Table != nil:
		it.keys = m.loaded().Table.Keys()
	case m.loaded().Queue != nil:
		it.queued = m.loaded().Queue.Values()
	case m.loaded().Unsized:
		it.err = mapstore.ErrUnsized
	default:
		it.err = abi.ENOTSUPP
	}
	return it
}

// Next reads the next entry, and reports whether there was one. keyOut may be nil.
func (it *MapIterator) Next(keyOut, valueOut any) bool {
	if it.err == nil && len(it.queued) > 0 {
		it.err, it.queued = it.m.decodeValue(valueOut, it.queued[0]), it.queued[1:]
		return it.err == nil
	}
	for it.err == nil && it.next < it.keys.Len {
		it.keys.Get(it.next, it.key)
		it.next++
		err := it.m.lookup(it.key, valueOut, 0)
		if errors.Is(err, abi.ENOENT) {
			continue
		}
		if it.err = err; err == nil && keyOut != nil {
			if err := marshal.Into(keyOut, it.key, it.m.loaded().Order); err != nil {
				it.err = fmt.Errorf("the key: %w", err)
			}
		}
		return it.err == nil
	}
	return false
}

// Err returns what stopped Next, or nil if it reached the end.
func (it *MapIterator) Err() error { return it.m.failure("iterate over", it.err) }

// An Event is a record that a program has sent through a ring buffer or a perf event array.
type Event struct {
	CPU  int
	Data []byte
}

// Events removes and yields the events that are waiting, oldest first. It does
// not wait for more. Other types of map have none.
func (m *Map) Events() iter.Seq[Event] {
	return func(yield func(Event) bool) {
		for stream := m.loaded().Stream; stream != nil && abi.Map(m.Type()).CarriesEvents(); {
			if data, cpu, ok := stream.Next(); !ok || !yield(Event{cpu, data}) {
				return
			}
		}
	}
}

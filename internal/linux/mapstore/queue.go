package mapstore

import (
	"slices"
	"sync"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A deque is bytes that are added at one end and dropped from either.
type deque struct {
	buffer []byte // the contents start at start
	start  int
}

func (d *deque) bytes() []byte { return d.buffer[d.start:] }

// extend adds n bytes and returns them, or nil if the limit does not allow it.
func (d *deque) extend(n int, limit *Limit) []byte {
	if size := len(d.bytes()); len(d.buffer)+n > cap(d.buffer) {
		// Sliding only a deque that is at most half full keeps the cost of a byte constant.
		buffer := d.buffer[:0]
		if wanted := 2 * (int64(size) + int64(n)); wanted > int64(cap(buffer)) {
			wanted = max(wanted, int64(cap(buffer))*3/2)
			if wanted != int64(int(wanted)) || !limit.Take(wanted-int64(cap(buffer))) {
				return nil
			}
			buffer = make([]byte, 0, wanted)
		}
		buffer = append(buffer, d.bytes()...)
		d.buffer, d.start = buffer, 0
	}
	d.buffer = d.buffer[:len(d.buffer)+n]
	return d.buffer[len(d.buffer)-n:]
}

// A Queue holds values without keys: first in, first out, or as a stack.
type Queue struct {
	Shape
	isStack bool

	mu     sync.Mutex
	values deque
}

// Push adds a value. With Exist, a full queue drops its oldest to make room.
func (q *Queue) Push(value []byte, flags uint64) abi.Errno {
	if flags != Any && flags != Exist {
		return abi.EINVAL
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	full := uint32(len(q.values.bytes())/q.ValueSize) == q.MaxEntries
	if full && flags != Exist {
		return abi.E2BIG
	}
	room := q.values.extend(q.ValueSize, q.limit)
	if room == nil {
		return abi.ENOMEM
	}
	if copy(room, value); full {
		q.values.start += q.ValueSize
	}
	return abi.OK
}

// Next copies the next value into out, or zeros if there is none, and may remove it.
func (q *Queue) Next(out []byte, remove bool) abi.Errno {
	q.mu.Lock()
	defer q.mu.Unlock()
	values := &q.values
	if len(values.bytes()) == 0 {
		clear(out)
		return abi.ENOENT
	}
	if last := len(values.buffer) - q.ValueSize; q.isStack {
		if copy(out, values.buffer[last:]); remove {
			values.buffer = values.buffer[:last]
		}
	} else if copy(out, values.bytes()[:q.ValueSize]); remove {
		values.start += q.ValueSize
	}
	return abi.OK
}

// Values returns a copy of the values, oldest first.
func (q *Queue) Values() [][]byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Collect(slices.Chunk(slices.Clone(q.values.bytes()), q.ValueSize))
}

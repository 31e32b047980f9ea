package kernel

import (
	"errors"
	"runtime"
	"time"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
)

// A spin lock is a word in a map's value. A program can scribble on it, which
// makes others wait, so every wait has an end.

// A Backoff is told how long each wait for a lock took, and can give up.
type Backoff func(waited time.Duration) error

// programBackoff waits at the cost of one instruction a nanosecond.
func programBackoff(c call) Backoff {
	return func(waited time.Duration) error {
		if c.Context().Err() != nil {
			// A charge that uses up the slice of fuel notices the cancellation.
			waited = max(waited, time.Millisecond)
		}
		return c.Charge(uint64(max(waited, time.Microsecond)))
	}
}

// HostBackoff waits for about as long as a program with the default budget could hold a lock.
func HostBackoff() Backoff {
	left := 2 * time.Second
	return func(waited time.Duration) error {
		if left -= max(waited, time.Microsecond); left < 0 {
			return abi.EBUSY
		}
		return nil
	}
}

var errHoldsLock = errors.New("the program already holds a spin lock")

func acquire(lock []byte, backoff Backoff) error {
	const yields, nap = 100, 20 * time.Microsecond
	word := mapstore.LockWord(lock)
	if word == nil {
		return errors.New("the lock is not aligned to 4 bytes")
	}
	for try := 0; !word.CompareAndSwap(0, 1); try++ {
		if try < yields {
			runtime.Gosched()
			continue
		}
		start := time.Now()
		time.Sleep(nap)
		if err := backoff(time.Since(start)); err != nil {
			return err
		}
	}
	return nil
}

func spinLock(c call, lock []byte) (uint64, error) {
	r := c.run
	switch {
	case r.lock != nil:
		return 0, errHoldsLock
	case sandbox.NearestSlot(c.Arg(0)).IsFrame():
		// After a tail call, that memory could be another run's by the time we unlock it.
		return 0, errors.New("a lock must be in a map's value or a global, not on the stack")
	}
	if err := acquire(lock, programBackoff(c)); err != nil {
		return 0, err
	}
	r.lock = mapstore.LockWord(lock)
	return 0, nil
}

func spinUnlock(c call, lock []byte) (uint64, error) {
	if r := c.run; r.lock == nil || r.lock != mapstore.LockWord(lock) {
		return 0, errors.New("the program does not hold this lock")
	}
	c.run.unlock()
	return 0, nil
}

func (r *Run) unlock() {
	if r.lock != nil {
		// The race detector does not see generated code take a lock. After a plain store it would forget the earlier holders.
		r.lock.Swap(0)
		r.lock = nil
	}
}

// UpdateLocked is an update with the flag Locked: a value that exists is overwritten under its lock.
func (m *Map) UpdateLocked(key, value []byte, flags uint64, backoff Backoff) (abi.Errno, error) {
	// Linux looks at an array's index before it asks whether there is a lock.
	if flags &^= mapstore.Locked; flags > mapstore.Exist || m.LockOffset < 0 && m.Array == nil {
		return abi.EINVAL, nil
	}
	memory, e := m.Table.Lookup(key, 0)
	switch {
	case e != abi.OK || flags == mapstore.NoExist:
		return m.Table.Update(key, value, 0, flags), nil
	case m.LockOffset < 0:
		return abi.EINVAL, nil
	}
	return abi.OK, m.copyLocked(memory, value, memory[m.LockOffset:], backoff)
}

// ReadLocked copies a value under its lock.
func (m *Map) ReadLocked(key, out []byte) error {
	if m.LockOffset < 0 {
		return abi.EINVAL
	}
	memory, e := m.Table.Lookup(key, 0)
	if e != abi.OK {
		return e
	}
	return m.copyLocked(out, memory, memory[m.LockOffset:], HostBackoff())
}

// copyLocked copies a value, apart from its lock, while it holds lock.
func (m *Map) copyLocked(to, from, lock []byte, backoff Backoff) error {
	if err := acquire(lock, backoff); err != nil {
		return err
	}
	m.Write(to, from)
	mapstore.LockWord(lock).Store(0)
	return nil
}

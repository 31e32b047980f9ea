package mapstore

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
)

// A lock guards a map against Go and against generated code. That code only tries for
// the word, and never returns to Go while it holds it, so Go need only spin.
type lock struct {
	word atomic.Uint32
	mu   sync.Mutex // where other goroutines wait
}

func (l *lock) Lock() {
	l.mu.Lock()
	for !l.word.CompareAndSwap(0, 1) {
		runtime.Gosched()
	}
}

func (l *lock) Unlock() {
	l.word.Store(0)
	l.mu.Unlock()
}

// whileLocked adds what change adds to a native body, under the lock whose word is at an address.
// change ends each path at done, with a result, or at decline, which leaves the call to Go.
func whileLocked(c *build.Call, word build.Value, change func(done, decline *build.Label)) build.Value {
	field, done, decline := build.At(0, 4), c.Label(1), c.Label(0)
	c.Require(word.TryLock(field))
	change(done, decline)
	c.BindCold(decline)
	word.Unlock(field)
	c.Decline()
	result := c.Bind(done)[0]
	word.Unlock(field)
	return result
}

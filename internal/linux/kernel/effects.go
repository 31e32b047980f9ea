package kernel

import (
	"errors"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/heap"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// An Effect is something that a helper would have done outside the run. The public type explains it.
type Effect struct {
	Helper string
	Args   []int64
	Data   []byte
}

// transient is the state of one run that only helpers in Go keep. Most runs have none.
type transient struct {
	recorded int // bytes of clones, effects and output

	retval   int32
	thrown   *uint64
	newValue []byte // of the sysctl, if the program has set one

	sockets map[int]*sockets.Socket // by index, as the run has changed them
	views   map[uint64][]byte
	chosen  Redirect // to a socket

	tunnelOptions []byte
	reserved      int    // bytes of TCP options
	options       []byte // those that the program has written

	owned map[*heap.Object]ownership
}

// state returns the run's transient state, and sees that it is cleared before the next.
func (r *Run) state() *transient {
	r.hasState, r.dirty = true, true
	return &r.transient
}

// forget undoes what state was used for.
func (r *Run) forget() {
	r.hasState, r.transient, r.Result.Output = false, transient{}, nil
	r.memory.Restore()
}

// maxRecorded bounds what one run makes the host keep.
const maxRecorded = 16 << 20

// keep pays for adding n bytes to the result.
func (c call) keep(n int) error {
	s := c.run.state()
	if s.recorded += n; s.recorded > maxRecorded {
		return errors.New("one run may leave at most 16 MiB of clones, effects and output")
	}
	return c.charge(n)
}

// recordOverhead is what an entry of the result costs besides its data.
const recordOverhead = 128

// record adds the call to the run's effects, and returns success.
func (c call) record(data []byte, args ...int64) (uint64, error) {
	if err := c.keep(recordOverhead + len(data)); err != nil {
		return 0, err
	}
	c.run.addEffect(c.machine().HelperName(), data, args...)
	return 0, nil
}

func (r *Run) addEffect(helper string, data []byte, args ...int64) {
	all, n := &r.Result.Effects, len(r.Result.Effects)
	*all = slices.Grow(*all, 1)[:n+1]
	e := &(*all)[n] // whose memory is that of an earlier run's
	e.Helper, e.Args, e.Data = helper, append(e.Args[:0], args...), append(e.Data[:0], data...)
}

// int32 returns an argument that is an int.
func (c call) int32(arg int) int64 { return int64(int32(c.Arg(arg))) }

// uint32 returns an argument that is a u32.
func (c call) uint32(arg int) int64 { return int64(uint32(c.Arg(arg))) }

// recordsArguments returns the function of a helper that does nothing but act outside the run, on its arguments after the first.
func recordsArguments(n int) func(call) (uint64, error) {
	return func(c call) (uint64, error) {
		var args [4]int64
		for i := range n {
			args[i] = int64(c.Arg(1 + i))
		}
		return c.record(nil, args[:n]...)
	}
}

package kernel

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// A call is one call of a helper. It is small enough to stay in registers.
type call struct {
	*bpfvm.Call
	run *Run
	m   *Map // the argument that is one, of a type that the row allows
}

func newCall(from *bpfvm.Call) call {
	run, _ := from.Host().(*Run) // The C library's functions serve other hosts too.
	return call{Call: from, run: run}
}

// bind returns the helper as the root package takes it: a function that checks and fetches the arguments, and calls Func.
func (h *Helper) bind() bpfvm.Helper {
	packets, mapArg, buffers := h.packets(), h.mapParam(), h.buffers()
	withNone, _ := h.Func.(func(call) (uint64, error))
	withOne, _ := h.Func.(func(call, []byte) (uint64, error))
	withTwo, _ := h.Func.(func(call, []byte, []byte) (uint64, error))
	function := func(from *bpfvm.Call) (_ uint64, err error) {
		c := newCall(from)
		if packets != 0 && !packets.has(c.run.family) {
			if err := h.admitsWithoutPacket(c.run); err != nil {
				return 0, err
			}
		}
		if mapArg >= 0 {
			if c.m, err = h.Params[mapArg].fetchMap(from, mapArg); err != nil {
				return 0, err
			}
		}
		if len(buffers) == 0 {
			return withNone(c)
		}
		first, err := buffers[0].fetch(c)
		if err != nil {
			return 0, err
		} else if len(buffers) == 1 {
			return withOne(c, first)
		}
		second, err := buffers[1].fetch(c)
		if err != nil {
			return 0, err
		}
		return withTwo(c, first, second)
	}
	if packets == 0 && mapArg < 0 && len(buffers) == 0 { // as for the clock, which data paths read
		function = func(from *bpfvm.Call) (uint64, error) { return withNone(newCall(from)) }
	}
	return bpfvm.Helper{Name: h.Name, Func: function, MovesInput: h.Has(resizes), TailCalls: h.Effects&proof.TailCalls != 0, LooksUp: h.Result == found}
}

// admitsWithoutPacket refuses a program whose input is not the kind of packet that h needs, unless it has one in another way.
func (h *Helper) admitsWithoutPacket(r *Run) error {
	switch p := r.program; {
	case p.Type == ebpf.UnspecifiedProgram:
		return fmt.Errorf("%s has no type, and so no packet: say what type it is", p.Name())
	case !h.Only.Has(p.Type):
		return fmt.Errorf("a program of type %s cannot call this helper", abi.Program(p.Type).Name())
	case r.setup.Data == nil && !p.Traces():
		return errNoData
	}
	return nil
}

func (p *Param) fetchMap(from *bpfvm.Call, arg int) (*Map, error) {
	m, err := MapArg(from, arg)
	if err == nil && (!p.anyTable || m.Table == nil) && !slices.Contains(p.Maps, m.Spec.Type) {
		return nil, m.unsuitable()
	}
	return m, err
}

// A buffer is a parameter that points to memory. A map's value is not one, since what is done to it depends on the map.
type buffer struct {
	*Param
	arg      int
	written  bool
	sizeMask uint64 // of the next argument, or 0 if the size is fixed
}

var fixedBuffers = []proof.ArgKind{proof.ArgMemory, proof.ArgKey, proof.ArgLock, proof.ArgIterator, proof.ArgDynptr, proof.ArgTimer}

func (h *Helper) buffers() (all []buffer) {
	for i := range h.Params {
		switch p := &h.Params[i]; {
		case p.Kind == proof.ArgMemory && p.Type == nil:
			all = append(all, buffer{p, i, p.isWritten(), h.Params[i+1].mask})
		case slices.Contains(fixedBuffers, p.Kind):
			all = append(all, buffer{p, i, p.isWritten(), 0})
		}
	}
	return all
}

// fetch returns the memory, and pays for it unless it is sure to be small.
func (b *buffer) fetch(c call) (data []byte, err error) {
	var size, cost uint64
	if b.sizeMask != 0 {
		size = c.Arg(b.arg+1) & b.sizeMask
		cost = size / 8
	} else if size, _ = b.fixedSize(c.m); b.Kind == proof.ArgKey {
		cost = keyCost(&c.m.Shape)
	}
	if b.written {
		data, err = c.Writable(c.Arg(b.arg), size)
	} else {
		data, err = c.Readable(c.Arg(b.arg), size)
	}
	if err == nil && (b.sizeMask != 0 || b.Kind == proof.ArgKey) {
		err = c.Charge(cost)
	}
	return data, err
}

// charge pays for handling n bytes, at the rate of a program's own loads.
func (c call) charge(n int) error { return c.Charge(uint64(n) / 8) }

// readable returns size bytes at the address in an argument, and pays for them.
func (c call) readable(arg int, size uint64) ([]byte, error) {
	return c.paid(c.Readable(c.Arg(arg), size))
}

// writable is like readable, for memory that the helper fills.
func (c call) writable(arg int, size uint64) ([]byte, error) {
	return c.paid(c.Writable(c.Arg(arg), size))
}

func (c call) paid(data []byte, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	return data, c.charge(len(data))
}

func untilNUL(data []byte) []byte {
	text, _, _ := bytes.Cut(data, []byte{0})
	return text
}

// truth returns a C bool to the program.
func truth(b bool) (uint64, error) {
	if b {
		return 1, nil
	}
	return 0, nil
}

// errno returns an error number, or OK, to the program.
func errno(e abi.Errno) (uint64, error) { return e.R0(), nil }

// failZeroed is errno for a helper that promises to have filled out.
func failZeroed(e abi.Errno, out []byte) (uint64, error) {
	clear(out)
	return e.R0(), nil
}

// outcome returns what a map said to the program. Running out of the host's
// allowance is a fault, since Linux would have had room.
func outcome(e abi.Errno) (uint64, error) {
	if e == abi.ENOMEM {
		return 0, e
	}
	return e.R0(), nil
}

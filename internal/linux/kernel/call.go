package kernel

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// A call is one call of a helper, with the arguments that its row describes checked and fetched.
type call struct {
	*bpfvm.Call
	run *Run
	m   *Map
	// These are the memory of its first two parameters that point to some, paid for.
	buffer, second []byte
}

// bind returns the helper as the root package takes it.
func (h *Helper) bind() bpfvm.Helper {
	packets, mapArg := h.packets(), h.mapParam()
	var buffers []int
	for i, p := range h.Params {
		if p.isFetched() {
			buffers = append(buffers, i)
		}
	}
	function := func(from *bpfvm.Call) (_ uint64, err error) {
		c := call{Call: from}
		c.run, _ = from.Host().(*Run) // The C library's functions serve other hosts too.
		if packets != 0 && !packets.has(c.run.family) {
			return 0, c.run.program.lacksPacket()
		}
		if mapArg >= 0 {
			c.m, err = h.Params[mapArg].fetchMap(from, mapArg)
		}
		if err == nil && len(buffers) > 0 {
			c.buffer, err = h.fetch(c, buffers[0])
		}
		if err == nil && len(buffers) > 1 {
			c.second, err = h.fetch(c, buffers[1])
		}
		if err != nil {
			return 0, err
		}
		return h.Func(c)
	}
	return bpfvm.Helper{Name: h.Name, Func: function, MovesInput: h.Has(resizes), TailCalls: h.Effects&proof.TailCalls != 0, LooksUp: h.Result == found}
}

func (p *Program) lacksPacket() error {
	if p.Type == ebpf.UnspecifiedProgram {
		return fmt.Errorf("%s has no type, and so no packet: say what type it is", p.Name())
	}
	return fmt.Errorf("a program of type %s cannot call this helper", abi.Program(p.Type).Name())
}

func (p *Param) fetchMap(from *bpfvm.Call, arg int) (*Map, error) {
	m, err := MapArg(from, arg)
	if err == nil && (!p.anyTable || m.Table == nil) && !slices.Contains(p.Maps, m.Spec.Type) {
		return nil, m.unsuitable()
	}
	return m, err
}

// isFetched reports whether a call brings the memory that p points to. Whether a map's value is read or written depends on the map.
func (p *Param) isFetched() bool {
	return p.Kind == proof.ArgMemory || p.Kind == proof.ArgKey || p.Kind == proof.ArgLock || p.Kind == proof.ArgIterator
}

func (h *Helper) fetch(c call, arg int) ([]byte, error) {
	p, reach := &h.Params[arg], c.Readable
	if p.Flags&written != 0 || p.Kind == proof.ArgLock || p.Kind == proof.ArgIterator {
		reach = c.Writable
	}
	size, fixed := p.fixedSize(c.m)
	if !fixed {
		if size = c.Arg(arg + 1); !h.Params[arg+1].wide {
			size = uint64(uint32(size))
		}
		return c.paid(reach(c.Arg(arg), size))
	}
	data, err := reach(c.Arg(arg), size)
	if err == nil && p.Kind == proof.ArgKey {
		err = c.Charge(keyCost(&c.m.Shape))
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

// fail returns an error number to the program.
func fail(e abi.Errno) (uint64, error) { return e.R0(), nil }

// failZeroed is fail for a helper that promises to have filled out.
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

// get32 and put32 avoid the interface call of order.Binary, as every packet needs them.
func get32(b []byte, order isa.ByteOrder) uint32 {
	value := binary.LittleEndian.Uint32(b)
	if order == isa.BigEndian {
		return bits.ReverseBytes32(value)
	}
	return value
}

func put32(b []byte, value uint32, order isa.ByteOrder) {
	if order == isa.BigEndian {
		value = bits.ReverseBytes32(value)
	}
	binary.LittleEndian.PutUint32(b, value)
}

// swap16 converts between a number and what a program sees when it loads that
// number from a packet: it is both htons and ntohs.
func (s *System) swap16(value uint16) uint16 {
	if s.Order == isa.BigEndian {
		return value
	}
	return bits.ReverseBytes16(value)
}

package kernel

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// directSize is how much memory from bpfvm.InputAddress on a program without a
// packet can read with plain loads, as Linux lets it follow typed pointers.
const directSize = 1 << 20

// memory is the caller's stand-in for the memory of the kernel and the process.
type memory struct {
	regions []region // ordered by address
	direct  []region // those that are also copied to input
	input   []byte
}

type region struct {
	address uint64
	data    []byte
}

func (m *memory) set(contents map[uint64][]byte, hasInput bool) error {
	m.regions, m.direct = m.regions[:0], m.direct[:0]
	for address, data := range contents {
		m.regions = append(m.regions, region{address, data})
	}
	slices.SortFunc(m.regions, func(a, b region) int { return cmp.Compare(a.address, b.address) })
	size := 0
	for i, r := range m.regions {
		if i+1 < len(m.regions) && uint64(len(r.data)) > m.regions[i+1].address-r.address {
			return fmt.Errorf("the %d bytes of memory at %#x overlap those at %#x", len(r.data), r.address, m.regions[i+1].address)
		}
		if offset := r.address - bpfvm.InputAddress; hasInput && offset < directSize {
			m.direct, size = append(m.direct, r), int(offset)+len(r.data)
		}
	}
	m.input = resize(m.input, size)
	return nil
}

// fresh returns the input of a program without a packet, as the caller gave it.
func (m *memory) fresh() []byte {
	clear(m.input)
	for _, r := range m.direct {
		copy(m.input[r.address-bpfvm.InputAddress:], r.data)
	}
	return m.input
}

// from returns the bytes from an address to the end of its region, or nil.
func (m *memory) from(address uint64) []byte {
	i, exact := slices.BinarySearchFunc(m.regions, address, func(r region, a uint64) int { return cmp.Compare(r.address, a) })
	if !exact {
		i--
	}
	if i < 0 || address-m.regions[i].address >= uint64(len(m.regions[i].data)) {
		return nil
	}
	return m.regions[i].data[address-m.regions[i].address:]
}

// missCost pays for the fault that the sandbox words when a probe finds nothing.
const missCost = 256

// probe returns size bytes of the caller's memory, or else of the program's own.
func probe(c call, address uint64, size int) ([]byte, bool) {
	if data := c.run.memory.from(address); len(data) >= size {
		return data[:size], true
	}
	data, err := c.Readable(address, uint64(size))
	if err != nil {
		_ = c.Charge(missCost) // An error ends the run by itself.
	}
	return data, err == nil
}

// probeString is like probe for the bytes before the next NUL, or the first limit of them.
func probeString(c call, address uint64, limit int) ([]byte, bool) {
	if data := c.run.memory.from(address); data != nil {
		// The end of a region ends a string too, so that callers need not add the NUL.
		text, _, _ := bytes.Cut(data[:min(len(data), limit)], []byte{0})
		return text, true
	}
	text, err := c.CString(address, uint64(limit))
	if err != nil {
		_ = c.Charge(missCost) // An error ends the run by itself.
	}
	return text, err == nil
}

// An addressSpace says where a helper expects an address to lie, which decides only its error.
type addressSpace bool

const userSpace, kernelSpace addressSpace = false, true

// unreadable returns the error that Linux gives on x86-64.
func (s addressSpace) unreadable(address uint64) abi.Errno {
	if s == kernelSpace && int64(address) >= 0 {
		return abi.ERANGE
	}
	return abi.EFAULT
}

func (s addressSpace) read(c call, to []byte) (uint64, error) {
	from, ok := probe(c, c.Arg(2), len(to))
	if !ok {
		return failZeroed(s.unreadable(c.Arg(2)), to)
	}
	copy(to, from)
	return 0, nil
}

func (s addressSpace) readString(c call, to []byte) (uint64, error) {
	if len(to) == 0 {
		return 0, nil
	}
	text, ok := probeString(c, c.Arg(2), len(to))
	if !ok {
		return failZeroed(s.unreadable(c.Arg(2)), to)
	}
	n := copy(to[:len(to)-1], text)
	to[n] = 0
	return uint64(n + 1), nil
}

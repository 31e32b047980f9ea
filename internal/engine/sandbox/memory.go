package sandbox

import (
	"bytes"

	"github.com/bpfvm/bpfvm/isa"
)

func split(address uint64) (slot, offset uint64) {
	address -= Origin
	return address >> SlotShift, address & (1<<SlotShift - 1)
}

// Bytes returns the size bytes at address, if the guest may access them. An
// empty range is allowed anywhere, as Linux's helpers allow null with size 0.
func (m *Machine) Bytes(address, size uint64, access Access) ([]byte, error) {
	slot, offset := split(address)
	if slot < uint64(len(m.regions)) {
		region := &m.regions[slot]
		limit := region.Readable
		if access == Write {
			limit = region.Writable
		}
		if size <= limit && offset <= limit-size {
			return region.bytes()[offset : offset+size : offset+size], nil
		}
	}
	if size == 0 {
		return nil, nil
	}
	return nil, m.violation(address, size, access)
}

// CString returns the bytes at address up to a NUL, or the first limit of them.
func (m *Machine) CString(address, limit uint64) ([]byte, error) {
	var rest []byte
	if slot, offset := split(address); slot < uint64(len(m.regions)) && offset < m.regions[slot].Readable {
		rest = m.regions[slot].bytes()[offset:]
	}
	rest = rest[:min(uint64(len(rest)), limit)]
	if end := bytes.IndexByte(rest, 0); end >= 0 {
		return rest[:end:end], nil
	}
	// Without a NUL, the string runs to the limit or one byte out of its region.
	return m.Bytes(address, min(uint64(len(rest))+1, limit), Read)
}

// Decode returns the number that b holds, in up to eight bytes.
func Decode(b []byte, order isa.ByteOrder) (value uint64) {
	for i, x := range b {
		value |= uint64(x) << byteShift(i, len(b), order)
	}
	return value
}

// Encode fills b with the low bytes of value.
func Encode(b []byte, value uint64, order isa.ByteOrder) {
	for i := range b {
		b[i] = byte(value >> byteShift(i, len(b), order))
	}
}

func byteShift(i, size int, order isa.ByteOrder) int {
	if order == isa.BigEndian {
		i = size - 1 - i
	}
	return 8 * i
}

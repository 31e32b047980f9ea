package kernel

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// add32 is ones'-complement addition.
func add32(a, b uint32) uint32 {
	sum, carry := bits.Add32(a, b, 0)
	return sum + carry
}

// fold reduces a ones'-complement sum to 16 bits.
func fold(sum uint32) uint16 { return uint16((sum + bits.RotateLeft32(sum, 16)) >> 16) }

// sum adds data, as words in the program's byte order, to seed.
func sum(data []byte, seed uint32, order isa.ByteOrder) uint32 {
	for ; len(data) >= 4; data = data[4:] {
		seed = add32(seed, get32(data, order))
	}
	var last [4]byte
	copy(last[:], data)
	return add32(seed, get32(last[:], order))
}

func csumDiff(c call, from, to []byte) (uint64, error) {
	// The cases differ only in which of the two zeros they give.
	order, result := c.run.Order, uint32(c.Arg(4))
	switch {
	case len(from) == 0:
		result = sum(to, result, order)
	case len(to) == 0:
		result = ^sum(from, ^result, order)
	default:
		result = add32(sum(to, result, order), ^sum(from, 0, order))
	}
	return uint64(fold(result)), nil
}

// The flags of the helpers that replace a checksum.
const (
	checksumFieldSize    = 0xf
	checksumPseudoHeader = 1 << 4
	checksumMangleZero   = 1 << 5
	checksumEnforce      = 1 << 6
	checksumIPv6         = 1 << 7
)

func checksumFlags(transport bool) uint64 {
	if transport {
		return checksumFieldSize | checksumPseudoHeader | checksumMangleZero | checksumEnforce | checksumIPv6
	}
	return checksumFieldSize
}

func l3CsumReplace(c call) (uint64, error) { return errno(replaceChecksum(c, false)) }
func l4CsumReplace(c call) (uint64, error) { return errno(replaceChecksum(c, true)) }

func replaceChecksum(c call, transport bool) abi.Errno {
	r, offset, from, to, flags := c.run, uint32(c.Arg(1)), c.Arg(2), uint32(c.Arg(3)), c.Arg(4)
	field, ok := r.packet.span(offset, 2)
	switch {
	case flags&^checksumFlags(transport) != 0:
		return abi.EINVAL
	case !ok || offset > maxOffset || offset%2 != 0:
		return abi.EFAULT
	}
	old := r.Order.Binary().Uint16(field)
	if old == 0 && flags&(checksumMangleZero|checksumEnforce) == checksumMangleZero {
		return abi.OK // a UDP packet without a checksum
	}
	total := ^uint32(old)
	switch size := flags & checksumFieldSize; {
	case size == 0 && from == 0:
		total = add32(total, to)
	case size == 2 && !transport:
		total = uint32(^old) + uint32(^uint16(from)) + uint32(uint16(to))
	case size == 2:
		total = add32(add32(total, ^uint32(uint16(from))), uint32(uint16(to)))
	case size == 4:
		total = add32(add32(total, ^uint32(from)), to)
	default:
		return abi.EINVAL
	}
	checksum := ^fold(total)
	if checksum == 0 && flags&checksumMangleZero != 0 {
		checksum = 0xffff
	}
	r.Order.Binary().PutUint16(field, checksum)
	return abi.OK
}

// No device has summed or checked a packet, so there is no such sum to update and no level to report.

func csumUpdate(call) (uint64, error) { return errno(abi.ENOTSUPP) }

func csumLevel(c call) (uint64, error) {
	const query, reset = 0, 3
	switch level := c.Arg(1); {
	case level == query:
		return errno(abi.EACCES)
	case level > reset:
		return errno(abi.EINVAL)
	}
	return 0, nil
}

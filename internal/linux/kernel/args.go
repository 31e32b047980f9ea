package kernel

import (
	"encoding/binary"
	"math/bits"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// charge pays for handling n bytes, at the rate of a program's own loads.
func charge(call *bpfvm.Call, n int) error { return call.Charge(uint64(n) / 8) }

// readable returns size bytes at the address in an argument, and pays for them.
func readable(call *bpfvm.Call, arg int, size uint64) ([]byte, error) {
	data, err := call.Readable(call.Arg(arg), size)
	if err != nil {
		return nil, err
	}
	return data, charge(call, len(data))
}

// writable is like readable, for memory that the helper fills.
func writable(call *bpfvm.Call, arg int, size uint64) ([]byte, error) {
	data, err := call.Writable(call.Arg(arg), size)
	if err != nil {
		return nil, err
	}
	return data, charge(call, len(data))
}

// inBuffer and outBuffer are for a pointer whose size is the next argument.
func inBuffer(call *bpfvm.Call, arg int) ([]byte, error) {
	return readable(call, arg, uint64(uint32(call.Arg(arg+1))))
}

func outBuffer(call *bpfvm.Call, arg int) ([]byte, error) {
	return writable(call, arg, uint64(uint32(call.Arg(arg+1))))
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

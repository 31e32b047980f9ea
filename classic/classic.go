// Package classic reads classic BPF, the language of tcpdump's filters, socket
// filters and seccomp, and translates it to BPF that the bpfvm package runs.
//
// Where libpcap and Linux differ, a filter behaves as in libpcap: it may jump
// backwards, an offset never wraps around, and a shift by 32 or more gives 0.
// Scratch memory starts as zeros. A load past the end of the packet, or a
// division by zero, ends the filter with 0.
package classic

import (
	"errors"
	"fmt"

	"golang.org/x/net/bpf"

	"github.com/bpfvm/bpfvm/isa"
)

// A Filter is a classic program. Convert what [bpf.Assemble] returns, or use [Parse].
type Filter []bpf.RawInstruction

// MaxInstructions is the most that Linux's struct sock_fprog can count.
const MaxInstructions = 1<<16 - 1

// scratchWords is the size of the scratch memory, M[0] to M[15].
const scratchWords = 16

// Decode reads an array of struct sock_filter, as libseccomp exports it.
func Decode(data []byte, order isa.ByteOrder) (Filter, error) {
	const size = 8
	if len(data)%size != 0 {
		return nil, fmt.Errorf("the filter has %d bytes, which is not a multiple of %d: it may be cut short", len(data), size)
	}
	fields := order.Binary()
	filter := make(Filter, len(data)/size)
	for i := range filter {
		b := data[i*size:]
		filter[i] = bpf.RawInstruction{Op: fields.Uint16(b), Jt: b[2], Jf: b[3], K: fields.Uint32(b[4:])}
	}
	return filter, nil
}

// Validate checks that opcodes are known, that jumps and scratch addresses are
// in range, that no divisor is the constant 0, and that execution cannot run off
// the end. What it finds wrong with an instruction is an [*isa.Error].
func (f Filter) Validate() error {
	switch {
	case len(f) == 0:
		return errors.New("the filter has no instructions")
	case len(f) > MaxInstructions:
		return fmt.Errorf("the filter has %d instructions, but the limit is %d", len(f), MaxInstructions)
	}
	for at := range f {
		if reason := f.flaw(at); reason != "" {
			return &isa.Error{Index: at, Reason: reason}
		}
	}
	return nil
}

func (f Filter) flaw(at int) string {
	ins := f[at]
	form, known := forms[ins.Op]
	switch {
	case !known:
		return fmt.Sprintf("unknown opcode %#02x", ins.Op)
	case form.operand == scratch && ins.K >= scratchWords:
		return fmt.Sprintf("there is no M[%d]: scratch memory is M[0] to M[%d]", ins.K, scratchWords-1)
	case form.operand == constant && form.divides() && ins.K == 0:
		return "it divides by the constant 0"
	}
	for _, next := range f.successors(at) {
		switch {
		case next == int64(len(f)) && !form.jumps():
			return "execution runs off the end of the filter: end it with ret"
		case next < 0 || next >= int64(len(f)):
			return fmt.Sprintf("its target, instruction %d, is outside the filter (0 to %d)", next, len(f)-1)
		}
	}
	return ""
}

// successors returns where execution can go after f[at]: for a condition, first where it holds.
func (f Filter) successors(at int) []int64 {
	ins, next := f[at], int64(at)+1
	switch form := forms[ins.Op]; {
	case form.op == isa.Exit:
		return nil
	case form.op == isa.Jump:
		return []int64{next + int64(int32(ins.K))}
	case form.op.IsCondition():
		return []int64{next + int64(ins.Jt), next + int64(ins.Jf)}
	}
	return []int64{next}
}

package kernel

import (
	"cmp"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// This file has the helpers that format a value by its type.

// showTyped formats what a struct btf_ptr points to. The flags are an argument.
func showTyped(c call, pointer []byte, flagsArg int) ([]byte, abi.Errno, error) {
	const pointerSize = 16
	s, style := c.system(), marshal.Style(c.Arg(flagsArg))
	if style&^marshal.AllStyles != 0 || len(pointer) != pointerSize || get32(pointer[8:], s.Order) == 0 {
		return nil, abi.EINVAL, nil
	}
	// Without the kernel's types, the IDs in the code are still the object's own.
	types := s.KernelTypes
	if types == nil && s.manifest.Types == nil {
		return nil, abi.EINVAL, errNeedsKernelTypes
	} else if types == nil {
		types = s.manifest.Types.Spec
	}
	t, err := types.TypeByID(btf.TypeID(get32(pointer[8:], s.Order)))
	if err != nil {
		return nil, abi.ENOENT, nil //nolint:nilerr // That is Linux's answer.
	}
	size := marshal.SizeFor(nil, t)
	if size < 0 {
		return nil, abi.EINVAL, nil
	}
	data, e := kernelSpace.probe(c, s.Order.Binary().Uint64(pointer), size)
	if err := c.Charge(missCost * uint64(1+len(data))); e != abi.OK || err != nil {
		return nil, cmp.Or(e, abi.EINVAL), err
	}
	if text, ok := marshal.Show(t, data, s.Order, style); ok {
		return text, abi.OK, nil
	}
	return nil, abi.E2BIG, nil
}

func snprintfTyped(c call, out, pointer []byte) (uint64, error) {
	text, e, err := showTyped(c, pointer, 4)
	if e != abi.OK {
		return e.R0(), err
	}
	if len(out) > 0 {
		terminate(out, text)
	}
	return uint64(len(text)), nil
}

func seqPrintfTyped(c call, pointer []byte) (uint64, error) {
	text, e, err := showTyped(c, pointer, 3)
	if e != abi.OK {
		return e.R0(), err
	}
	return seqWrite(c, text)
}

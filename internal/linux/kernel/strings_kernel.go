package kernel

import (
	"bytes"
	"cmp"
	"math"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// This file has the kfuncs that search and compare strings anywhere in the kernel's memory.

// maxKernelString is how far they look.
const maxKernelString = 1 << 16

// kernelString returns the one at an argument, up to a limit of the caller's, and pays for it.
func kernelString(c call, arg int, limit uint64) ([]byte, abi.Errno) {
	if limit == 0 {
		return kernelSpace.probe(c, c.Arg(arg), 0)
	}
	text, e := kernelSpace.probeString(c, c.Arg(arg), int(min(limit, maxKernelString)))
	if _ = c.Charge(uint64(len(text))); len(text) == maxKernelString { // An error ends the run by itself.
		e = abi.E2BIG
	}
	return text, e
}

// onString returns a kfunc whose first argument is a string. Unless limitArg is 0, that argument says how much of it counts.
func onString(limitArg int, answer func(c call, text []byte, isWhole bool) int) func(call) (uint64, error) {
	return func(c call) (uint64, error) {
		limit := uint64(maxKernelString)
		if limitArg != 0 {
			limit = c.Arg(limitArg)
		}
		text, e := kernelString(c, 0, limit)
		if e != abi.OK {
			return errno(e)
		}
		return uint64(int64(answer(c, text, uint64(len(text)) < limit))), nil
	}
}

// onStrings is onString for one whose second argument is a string too.
func onStrings(limitArg int, answer func(a, b []byte) int) func(call) (uint64, error) {
	return onString(limitArg, func(c call, a []byte, _ bool) int {
		b, e := kernelString(c, 1, maxKernelString)
		if e != abi.OK {
			return -int(e)
		}
		return answer(a, b)
	})
}

// position turns an index that may be -1 into a kfunc's answer.
func position(index int) int {
	if index < 0 {
		return -int(abi.ENOENT)
	}
	return index
}

func lengthOf(_ call, text []byte, _ bool) int { return len(text) }

// findsByte searches for the one in an argument. The final NUL counts too.
func findsByte(arg int, index func([]byte, byte) int) func(call, []byte, bool) int {
	return func(c call, text []byte, isWhole bool) int {
		if wanted := byte(c.Arg(arg)); wanted != 0 || !isWhole {
			return position(index(text, wanted))
		}
		return len(text)
	}
}

// lastIndex is for the one kfunc that takes its byte as an int, and so finds none for a char that was sign-extended.
func lastIndex(c call, text []byte, isWhole bool) int {
	if c.uint32(1) > math.MaxUint8 {
		return position(-1)
	}
	return findsByte(1, bytes.LastIndexByte)(c, text, isWhole)
}

func indexOrEnd(text []byte, wanted byte) int {
	before, _, _ := bytes.Cut(text, []byte{wanted})
	return len(before)
}

func compareFolded(a, b []byte) int {
	lower := func(c byte) byte {
		if 'A' <= c && c <= 'Z' || 0xc0 <= c && c <= 0xde && c != 0xd7 { // Linux's letters are Latin-1's.
			return c + 'a' - 'A'
		}
		return c
	}
	for i := range min(len(a), len(b)) {
		if order := cmp.Compare(lower(a[i]), lower(b[i])); order != 0 {
			return order
		}
	}
	return cmp.Compare(len(a), len(b))
}

// spans returns how many bytes a text starts with that are in a set, or else are not.
func spans(inSet bool) func(text, set []byte) int {
	return func(text, set []byte) (n int) {
		var has [256]bool
		for _, c := range set {
			has[c] = true
		}
		for n < len(text) && has[text[n]] == inSet {
			n++
		}
		return n
	}
}

func substring(text, part []byte) int { return position(bytes.Index(text, part)) }

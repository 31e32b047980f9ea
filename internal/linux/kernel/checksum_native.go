package kernel

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
)

// A ones'-complement sum is 0 only if every term is, in whatever order they are added and
// whenever the carries are. So these add in 64 bits, and still give what checksum.go does.

// fold32 reduces a sum to 32 bits.
func fold32(sum build.Value) build.Value { return sum.Add(sum.Left(32).Or(sum.Right(32))).Right(32) }

// folded is fold.
func folded(sum build.Value) build.Value {
	return sum.Add(sum.Left(16).Or(sum.Right(16))).Right(16).Mask(0xffff)
}

// inverse returns the complement of the bits of x that mask has.
func (b *body) inverse(x build.Value, mask uint64) build.Value {
	return x.Mask(mask).Xor(b.Const(mask))
}

// sum is the function of that name, for size bytes at the address in an argument.
func (b *body) sum(arg int, size uint64, seed build.Value) build.Value {
	if size == 0 {
		return seed
	}
	for _, word := range b.Read(b.Arg(arg), int(size)) {
		seed = seed.Add(word.Uint32()).Add(word.Right(32))
	}
	return fold32(seed)
}

func (b *body) csumDiff() {
	from, fromKnown := b.size(1).Constant()
	to, toKnown := b.size(3).Constant()
	if !fromKnown || !toKnown || max(from, to) > build.MaxInRegisters {
		return
	}
	result := b.Arg(4).Uint32()
	switch {
	case from == 0:
		result = b.sum(2, to, result)
	case to == 0:
		result = b.inverse(b.sum(0, from, b.inverse(result, math.MaxUint32)), math.MaxUint32)
	default:
		result = fold32(b.sum(2, to, result).Add(b.inverse(b.sum(0, from, b.Const(0)), math.MaxUint32)))
	}
	b.Charge(from/8 + to/8)
	b.Return(folded(result))
}

func (b *body) replaceChecksum(transport bool) {
	from, to, flags := b.Arg(2), b.Arg(3), b.Specialize(b.Arg(4))
	size, word := flags.Mask(checksumFieldSize), build.At(0, 2)
	b.Require(flags.Mask(^checksumFlags(transport)).Or(b.Arg(1).Mask(1)).Is(0))
	field := b.span(b.Const(2))
	old := field.Get(word)
	b.If(flags.Mask(checksumMangleZero|checksumEnforce).Is(checksumMangleZero), func() { b.ReturnIf(old.Is(0), b.Const(0)) })

	total, summed := b.inverse(old, math.MaxUint32), b.Label(1)
	b.If(size.Is(4), func() { b.Goto(summed, total.Add(b.inverse(from, math.MaxUint32)).Add(to.Uint32())) })
	b.If(size.Is(2), func() {
		if !transport {
			b.Goto(summed, b.inverse(old, 0xffff).Add(b.inverse(from, 0xffff)).Add(to.Mask(0xffff)))
		} else {
			b.Goto(summed, total.Add(b.inverse(from.Mask(0xffff), math.MaxUint32)).Add(to.Mask(0xffff)))
		}
	})
	b.Require(size.Or(from).Is(0))
	checksum := b.inverse(folded(fold32(b.Enter(summed, total.Add(to.Uint32()))[0])), 0xffff)
	zero := b.Choose(flags.Mask(checksumMangleZero).Is(0), b.Const(0), b.Const(0xffff))
	if n, ok := zero.Constant(); !ok || n != 0 {
		checksum = b.Choose(checksum.Is(0), zero, checksum)
	}
	field.Set(word, checksum)
	b.succeed()
}

package kernel

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// A body is a call of a helper that is being compiled. Its Host is the Run.
type body struct {
	*build.Call
	system *System
	helper *Helper
}

var aRun Run

func runField[F any](field *F) build.Field { return build.FieldOf(&aRun, field) }

var (
	runFamily = runField(&aRun.family)
	runCPU    = runField(&aRun.setup.CPU)
	runRandom = runField(&aRun.random)
	runDirty  = runField(&aRun.dirty)
)

func (b *body) get(f build.Field) build.Value     { return b.Host().Get(f) }
func (b *body) set(f build.Field, to build.Value) { b.Host().Set(f, to) }
func (b *body) cpu() build.Value                  { return b.get(runCPU) }
func (b *body) succeed()                          { b.Return(b.Const(0)) }

// family returns the running program's. Only a function that is not inlined has to ask.
func (b *body) family() build.Value {
	for family, context := range packetContexts {
		if b.Context() == context {
			return b.Const(uint64(family))
		}
	}
	return b.get(runFamily)
}

// admits requires the kind of packet that the helper needs. It reports false if the call is sure to be refused.
func (b *body) admits() bool {
	first, last := uint64(abi.XDP), uint64(abi.SKB)
	switch packets := b.helper.packets(); {
	case packets == 0:
		return true
	case !packets.has(abi.XDP) && !packets.has(abi.SKB):
		return false
	case !packets.has(abi.XDP):
		first = last
	case !packets.has(abi.SKB):
		last = first
	}
	family := b.family()
	if known, ok := family.Constant(); ok {
		return first <= known && known <= last
	}
	b.Require(family.Minus(first).AtMost(last - first))
	return true
}

// confine tells the compiler what memory a helper touches, if its parameters say.
func (b *body) confine() {
	var buffers []build.Buffer
	var m *Map
	for i, p := range b.helper.Params {
		if p.Followed {
			return
		}
		switch p.Kind {
		case proof.ArgAnything, proof.ArgUnused, proof.ArgConstant, proof.ArgSize, proof.ArgContext:
		case proof.ArgObject:
			if p.Struct != AnySocket { // which call.socket finds only in the context or the input
				return
			}
		case proof.ArgMap:
			m = b.certainMap(i)
		case proof.ArgKey, proof.ArgValue, proof.ArgMemory, proof.ArgString, proof.ArgLock, proof.ArgIterator:
			buffer := build.Buffer{Address: b.Arg(i), Size: b.Int(build.UnknownSize), Written: p.isWritten()}
			if n, known := p.fixedSize(m); known {
				buffer.Size = b.Const(n)
			} else if p.Kind == proof.ArgMemory {
				buffer.Size = b.Arg(i + 1).Uint32()
			}
			buffers = append(buffers, buffer)
		default:
			return
		}
	}
	b.Confine(buffers...)
}

// changes reaches the size bytes that the first argument points to, to write them.
func (b *body) changes(size int) { b.Reach(b.Arg(0), b.Int(size), sandbox.Write) }

// charge is the function of that name, for at most build.MaxCopy bytes.
func (b *body) charge(n build.Value) { b.ChargeUpTo(n.Right(3), build.MaxCopy/8) }

// size returns an argument that is a 32-bit size, as a constant if it is likely to be one.
func (b *body) size(arg int) build.Value { return b.Specialize(b.Arg(arg)).Uint32() }

func (b *body) getPrandomU32() {
	state := b.get(runRandom)
	b.Require(state.IsNot(0))
	state = state.Plus(randomStep)
	b.set(runRandom, state)
	b.Return(state.Fold(state.Xor(b.Const(randomSalt))).Uint32())
}

package proof

import (
	"fmt"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

const (
	frameSize = 512
	// frameAlignment is what Linux rounds each frame up to when it compiles the program.
	frameAlignment = 16
	// tailCallStack is how much stack the callers of a function that makes a tail
	// call may hold, since each program in the chain keeps that much.
	tailCallStack = 256
)

const stackFix = "keep large variables in a per-CPU array map, not on the stack"

// A chain is the calls that take the most stack from some function on.
type chain struct {
	bytes      int
	call       int32 // the pc of the next call in it, or -1
	tailCall   int   // the most bytes held when a function that makes a tail call starts, or -1
	toTailCall int32 // the pc of the call that leads there
}

func (f *function) frameBytes() int { return (f.stack + frameAlignment - 1) &^ (frameAlignment - 1) }

// checkStackDepth returns the stack that the program needs, once each function's own is known.
func (p *program) checkStackDepth() (int, *Refusal) {
	chains := make([]*chain, len(p.functions))
	deepest := p.deepestChain(0, chains)
	if p.target.Exact {
		return deepest.bytes, nil
	}
	if deepest.tailCall >= tailCallStack {
		return deepest.bytes, p.at(deepest.toTailCall, Refuse(stackFix,
			"a function makes a tail call while its callers hold %d bytes of stack; they must hold less than %d", deepest.tailCall, tailCallStack))
	}
	if deepest.bytes <= frameSize {
		return deepest.bytes, nil
	}
	var frames []string
	culprit, used := int32(0), 0
	for number := int32(0); ; {
		f, call := p.functions[number], chains[number].call
		frames = append(frames, fmt.Sprintf("%s uses %d", f.name, f.frameBytes()))
		if used += f.frameBytes(); call < 0 {
			break
		}
		if used <= frameSize {
			culprit = call
		}
		number = p.code[call].target
	}
	refusal := Refuse(stackFix, "this chain of calls needs %d bytes of stack, but the limit for all frames together is %d", deepest.bytes, frameSize)
	refusal.Notes = []string{strings.Join(frames, ", ")}
	return deepest.bytes, p.at(culprit, refusal)
}

func (p *program) deepestChain(number int32, chains []*chain) *chain {
	if chains[number] != nil {
		return chains[number]
	}
	f := p.functions[number]
	c := &chain{bytes: f.frameBytes(), call: -1, tailCall: -1}
	chains[number] = &chain{call: -1, tailCall: -1} // for a function that takes its own address
	if f.effects&TailCalls != 0 {
		c.tailCall = 0
	}
	for _, pc := range f.calls {
		if p.code[pc].op == isa.LoadCodeAddress && p.functions[p.code[pc].target].timerMap != nil {
			continue // it runs on a stack of its own
		}
		below := p.deepestChain(p.code[pc].target, chains)
		if bytes := f.frameBytes() + below.bytes; bytes > c.bytes {
			c.bytes, c.call = bytes, pc
		}
		if below.tailCall >= 0 && f.frameBytes()+below.tailCall > c.tailCall {
			c.tailCall, c.toTailCall = f.frameBytes()+below.tailCall, pc
		}
	}
	chains[number] = c
	return c
}

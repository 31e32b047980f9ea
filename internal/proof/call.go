package proof

import (
	"fmt"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/isa"
)

func (p *prover) callLocal(number int32) *Refusal {
	f := p.functions[number]
	if f.global != nil {
		return p.callGlobal(number)
	}
	args := [5]value(p.top.cells[isa.R1:])
	return p.enter(number, false, &args)
}

// callGlobal holds a call to the function's contract, and has the function proved on its own.
func (p *prover) callGlobal(number int32) *Refusal {
	f := p.functions[number]
	if !f.queued {
		f.queued, p.roots = true, append(p.roots, number)
	}
	contract := *f.global
	contract.Effects = f.effects & MovesPacket
	return p.callHelper(&contract)
}

// paramShape returns what a global function can assume of an argument.
func (p *prover) paramShape(arg Arg) Shape {
	switch arg.Kind {
	case ArgContext:
		return Shape{Kind: Object, Type: p.target.Context}
	case ArgMemory:
		return Shape{Kind: Memory, Type: arg.Type, MaybeNull: arg.Flags&OrNull != 0}
	}
	return AnyNumber()
}

func (p *prover) callRegister(ins *instruction) *Refusal {
	if !p.target.Exact {
		return Refuse(indirectFix, "Linux does not allow calls through a pointer")
	}
	v, refusal := p.read(ins.src)
	if refusal != nil {
		return refusal
	}
	p.need(v)
	switch {
	case v.kind == Function && v.atStart():
		return p.callLocal(v.region)
	case v.kind == Number && v.isConst() && v.UMax() < 1<<31:
		if contract := p.target.Helper(isa.CallHelper, int32(v.UMax())); contract.Callback == nil && contract.Effects&TailCalls == 0 {
			return p.callHelper(contract)
		}
	case v.kind != Number:
		return p.about(Refuse("", "call through a pointer that is not the address of a function"), ins.src)
	}
	return p.about(NotModelled(indirectFix,
		"the verifier cannot follow a call through this register"), ins.src)
}

// enter starts a frame for a function that the current instruction calls.
func (p *prover) enter(number int32, callback bool, args *[5]value) *Refusal {
	if len(p.frames) == p.target.MaxFrames {
		return p.tooDeep()
	}
	key := [2]int32{p.top.chain, p.pc}
	chain, ok := p.chains[key]
	if !ok {
		chain = int32(len(p.chains) + 1)
		p.chains[key] = chain
	}
	p.push(frameHeader{function: number, call: p.pc, chain: chain, callback: callback, entered: int32(p.steps)})
	copy(p.top.cells[isa.R1:], args[:])
	p.pc = p.functions[number].start
	return nil
}

func (p *prover) exit() *Refusal {
	result := p.register(isa.R0)
	if len(p.frames) == 1 {
		return p.finishPath(result)
	}
	if result.kind == Stack && (!p.target.Exact || int(result.region) == len(p.frames)-1) {
		return p.about(Refuse("have the caller pass a buffer, and return an index or a value", "a function returns a pointer to the stack"), isa.R0)
	}
	if p.top.callback {
		contract := p.code[p.top.call].contract
		if refusal := p.checkResult("a callback of "+contract.Name, &contract.Callback.Returns); refusal != nil {
			return refusal
		}
		p.pc = p.top.call
		p.pop()
		return nil
	}
	p.leave(*result)
	return nil
}

// leave returns from a local call.
func (p *prover) leave(result value) {
	p.pc = p.top.call
	p.pop()
	p.finishCall(&result)
}

// finishCall moves past a call of any kind. The result is Nothing if it gives none.
func (p *prover) finishCall(result *value) {
	p.clobberScratch()
	if result.kind != Nothing {
		*p.register(isa.R0) = *result
	}
	p.pc++
}

// finishPath checks the exit of the function that is being proved.
func (p *prover) finishPath(result *value) *Refusal {
	if refusal := p.checkNothingHeld("the function can return"); refusal != nil {
		return refusal
	}
	var refusal *Refusal
	switch f := p.functions[p.top.function]; {
	case f.global != nil:
		refusal = p.checkResult("a global function", &AnyResult)
	case f.timerMap != nil:
		refusal = p.checkResult("a timer's callback", &Returns{Width: isa.Width32})
	case p.target.Returns != nil:
		refusal = p.checkResult("a program of type "+p.target.Name, p.target.Returns)
	case result.kind == Nothing:
		refusal = p.unset(isa.R0)
	}
	p.done = refusal == nil
	return refusal
}

func (p *prover) checkResult(who string, allowed *Returns) *Refusal {
	result, refusal := p.read(isa.R0)
	if refusal != nil {
		return refusal
	}
	if result.kind != Number {
		return p.about(Refuse("return a number", "%s cannot return a pointer", who), isa.R0)
	}
	if *allowed != AnyResult {
		p.need(result)
	}
	if r := result.SignExtend(allowed.Width); r.SMin() < allowed.Min || r.SMax() > allowed.Max {
		values := fmt.Sprintf("%d to %d", allowed.Min, allowed.Max)
		switch allowed.Max - allowed.Min {
		case 0:
			values = fmt.Sprint(allowed.Min)
		case 1:
			values = fmt.Sprintf("%d or %d", allowed.Min, allowed.Max)
		}
		return p.about(Refuse("return one of those values on every path", "%s must return %s", who, values), isa.R0)
	}
	return nil
}

// clobberScratch unsets r0 to r5, as a call does.
func (p *prover) clobberScratch() {
	for r := range isa.R6 {
		v := p.register(r)
		v.kind, v.id, v.ref, v.lost, v.born = Nothing, 0, 0, clobbered, p.pc+1
		v.from = sources{}
	}
	p.register(isa.R0).lost = noResult
}

// mayCallBack reports whether the helper at hand can call its callback once more.
func (p *prover) mayCallBack(c *Contract) bool {
	if !c.Callback.Counted {
		return true
	}
	// Only running out relies on the count. While there are rounds left, this path covers any.
	count := p.register(isa.R1)
	if count.kind == Number && uint64(p.top.rounds) >= count.Truncate(isa.Width32).UMax() {
		p.need(count)
		return false
	}
	return true
}

// callBack starts a round of the callback of the helper at hand. Its exit returns to the same instruction.
func (p *prover) callBack(c *Contract) *Refusal {
	var params [5]value
	var function int32
	var m *Map
	for i, arg := range c.Args {
		switch v := p.register(isa.R1 + isa.Register(i)); arg.Kind {
		case ArgCallback:
			function = v.region
		case ArgMap:
			m = p.typeOf(v).Map
		}
	}
	for i, param := range c.Callback.Params {
		switch {
		case param.Register != 0:
			params[i] = *p.register(param.Register)
		case param.Key:
			params[i] = p.make(Shape{Kind: Memory, Type: m.Key})
		case param.Value:
			params[i] = p.make(Shape{Kind: Memory, Type: m.Value})
		default:
			params[i] = p.make(param.Shape)
		}
	}
	p.top.rounds++
	p.trail = append(p.trail, decision{p.pc, true, true})
	return p.enter(function, true, &params)
}

// completeTailCall follows a tail call that succeeds in a local function, which then returns any number.
func (p *prover) completeTailCall() *Refusal {
	if p.top.callback {
		return Refuse("make the tail call from the program itself", "a callback makes a tail call")
	}
	p.movePacket()
	p.leave(p.number(bounds.Any()))
	return nil
}

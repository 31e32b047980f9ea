package proof

import (
	"fmt"

	"github.com/bpfvm/bpfvm/isa"
)

// checkArg checks argument i of a call, and applies what the helper does to it.
func (p *prover) checkArg(call *helperCall, i int) *Refusal {
	arg, r := &call.Args[i], isa.R1+isa.Register(i)
	if arg.Kind == ArgUnused || arg.Kind == ArgSize {
		return nil // a size is checked with its memory
	}
	v := p.register(r)
	if v.kind == Nothing {
		return call.inArg(r, p.unset(r))
	}
	if arg.Kind == ArgAnything {
		return nil
	}
	if arg.Kind != ArgNumber {
		p.need(v)
	}
	if arg.Kind == ArgMemory && arg.Type == nil {
		return p.checkSizedMemory(call, i)
	}
	if arg.Flags&OrNull != 0 && v.isZero() {
		return nil
	}
	if refusal := p.checkValue(call, arg, v); refusal != nil {
		return p.about(call.inArg(r, refusal), r)
	}
	if call.ref == 0 {
		call.ref = v.ref
	}
	return nil
}

// inArg says in refusal which argument it is about.
func (call *helperCall) inArg(r isa.Register, refusal *Refusal) *Refusal {
	refusal.Reason = fmt.Sprintf("argument %d of %s: %s", r, call.Name, refusal.Reason)
	return refusal
}

// wrongKind refuses v where something else is wanted.
func (p *prover) wrongKind(v *value, wanted, fix string) *Refusal {
	got := p.describe(v)
	if v.kind == Number {
		var advice string
		if got, advice = p.notAPointer(v); v.lost == stale || v.lost == released || v.lost == truncated || v.lost == wasNull {
			fix = advice
		}
	}
	return Refuse(fix, "it must be %s, but is %s", wanted, got)
}

func (p *prover) checkValue(call *helperCall, arg *Arg, v *value) *Refusal {
	if v.is(maybeNull) && arg.Flags&OrNull == 0 && arg.Kind != ArgNumber {
		return Refuse(nullFix, "it may be NULL")
	}
	switch arg.Kind {
	case ArgNumber:
		if v.kind != Number {
			return p.wrongKind(v, "a number", "declare the parameter as a pointer")
		}
	case ArgConstant:
		if v.kind != Number || !v.isConst() {
			return Refuse("use a constant such as sizeof(struct event), the most that you need", "it must be a constant")
		}
		call.size = int64(min(v.UMax(), maxOffset))
	case ArgContext:
		if !p.isContext(v) {
			return p.wrongKind(v, "the program's context", "pass the program's own argument, unchanged")
		}
	case ArgMap:
		if v.kind != MapHandle {
			return p.wrongKind(v, "a map", `pass the address of a variable that is declared with SEC(".maps")`)
		}
		if call.timerMap != nil && call.timerMap != p.typeOf(v) {
			return Refuse("pass the map that the timer was looked up in", "the timer is in %s, not in %s", call.timerMap.Name, p.typeOf(v).Name)
		}
		call.m = p.typeOf(v).Map
		return arg.check(p.typeOf(v))
	case ArgKey:
		refusal := p.checkFixedMemory(arg, v, call.m.Key)
		call.present = refusal == nil && call.Derived == FromLookup && p.keyBelow(v, call.m.Dense)
		return refusal
	case ArgValue:
		if call.m.Value.Field != nil {
			return p.checkObject(call, &Arg{Kind: ArgObject}, v)
		}
		return p.checkFixedMemory(arg, v, call.m.Value)
	case ArgMemory:
		return p.checkFixedMemory(arg, v, arg.Type)
	case ArgString:
		return p.checkString(v)
	case ArgObject, ArgRecord:
		return p.checkObject(call, arg, v)
	case ArgLock:
		return p.checkLock(call, v)
	case ArgTimer:
		return p.checkTimer(call, v)
	case ArgCallback, ArgHandler:
		return p.checkFunction(call, arg, v)
	case ArgStack:
		if v.kind != Stack {
			return p.wrongKind(v, "a pointer to the stack, or NULL", "put the pointer in a struct on the stack, and pass the struct's address")
		}
	case ArgDynptr, ArgIterator:
		return p.checkOpaque(call, arg, v)
	}
	return nil
}

func (p *prover) checkFunction(call *helperCall, arg *Arg, v *value) *Refusal {
	switch {
	case v.kind != Function || !v.atStart():
		return p.wrongKind(v, "a function", "pass the name of a static function")
	case p.functions[v.region].global != nil:
		return Refuse("make it static", "%s is a global function", p.functions[v.region].name)
	case arg.Kind == ArgHandler:
		return p.handleTimer(v.region, call.timerMap)
	}
	return nil
}

func (arg *Arg) check(t *Type) *Refusal {
	if arg.Check == nil {
		return nil
	}
	return arg.Check(t)
}

func (p *prover) isContext(v *value) bool {
	return v.kind == Object && p.typeOf(v) == p.target.Context && v.atStart()
}

// keyBelow reports whether key points to a 32-bit constant on the stack that is less than limit.
func (p *prover) keyBelow(key *value, limit uint32) bool {
	if limit == 0 || key.kind != Stack || !key.isConst() {
		return false
	}
	first, _ := reach(key, access{})
	if first%4 != 0 {
		return false
	}
	index := p.fill(p.frames[key.region].slot(int(first/8)), int(first%8), 4)
	if index.kind != Number || !index.isConst() || index.UMax() >= uint64(limit) {
		return false
	}
	p.need(&index)
	return true
}

func (p *prover) checkFixedMemory(arg *Arg, v *value, t *Type) *Refusal {
	a := access{size: int64(t.Size), write: arg.Flags&Written != 0}
	refusal := p.checkArgMemory(arg, v, a)
	switch {
	case refusal == nil && arg.Flags&Aligned != 0:
		return p.checkAlignment(v, a)
	case refusal != nil && refusal.Fix == sizeFix:
		refusal.Fix = fmt.Sprintf("pass the address of a variable of %s, the size of %s", byteCount(a.size), t.Name)
	}
	return refusal
}

// checkSizedMemory checks argument i together with its size, which is the next.
func (p *prover) checkSizedMemory(call *helperCall, i int) *Refusal {
	arg, r := &call.Args[i], isa.R1+isa.Register(i)
	pointer, size := p.register(r), p.register(r+1)
	var refusal *Refusal
	switch p.need(size); {
	case size.kind == Nothing:
		return call.inArg(r+1, p.unset(r+1))
	case size.kind != Number:
		refusal = p.wrongKind(size, "a size", "check the order of the arguments")
	case spansInput(pointer, size) && (arg.Flags&Written == 0 || !p.target.ReadOnlyInput) && (size.UMin() > 0 || call.Args[i+1].Flags&OrZero != 0):
		call.size = size.SMax()
		return nil
	case size.SMin() < 0:
		refusal = Refuse(p.indexFix(size), "the size may be negative")
	case size.UMax() >= maxOffset:
		refusal = Refuse(p.indexFix(size), "the size has no useful upper bound")
	case size.UMin() == 0 && call.Args[i+1].Flags&OrZero == 0:
		refusal = Refuse("skip the call when the size is 0", "the size may be 0")
	}
	if refusal != nil {
		return p.about(call.inArg(r+1, refusal), r+1)
	}
	call.size = size.SMax()
	if arg.Flags&OrNull != 0 && pointer.isZero() {
		if call.size == 0 {
			return nil
		}
		refusal = Refuse("pass a size of 0 with NULL", "it is NULL, but its size may not be 0")
	} else {
		refusal = p.checkArgMemory(arg, pointer, access{size: call.size, write: arg.Flags&Written != 0, upTo: !size.isConst()})
	}
	if refusal != nil {
		return p.about(call.inArg(r, refusal), r, r+1)
	}
	return nil
}

// checkArgMemory decides a helper's access to memory, and forgets what it may write.
func (p *prover) checkArgMemory(arg *Arg, v *value, a access) *Refusal {
	switch {
	case v.inPacket() && arg.Flags&OrPacket == 0:
		return Refuse("copy the bytes to the stack first", "this helper cannot be given a pointer into the packet")
	case v.kind == Stack && arg.Flags&NotStack != 0:
		return Refuse("use a global or a map's value", "it cannot be on the stack")
	case v.kind != Stack && v.kind != Memory && v.kind != Input && !v.inPacket():
		return p.wrongKind(v, "a pointer to memory", "put the data in a variable, and pass the variable's address")
	}
	pointer := *v
	if arg.Flags&OrNull != 0 {
		pointer.traits &^= maybeNull
	}
	if refusal := p.checkAccess(&pointer, a); refusal != nil || v.kind != Stack || a.size == 0 {
		return refusal
	}
	if a.write {
		return p.overwriteStack(v, a)
	}
	return p.checkNotOpaque(v, a)
}

func (p *prover) checkString(v *value) *Refusal {
	if v.kind != Memory || p.typeOf(v).Constant == nil || !v.isConst() {
		return p.wrongKind(v, "a constant string", "declare it static const")
	}
	for at := int64(0); ; at++ {
		a := access{offset: at, size: 1}
		if p.checkMemory(v, a) != nil {
			return Refuse("leave room for the NUL", "the string has no end inside %s", p.typeOf(v).Name)
		}
		if p.contents(v, a).Range.UMax() == 0 {
			p.steps += int(at / 64) // a long string is work too
			return nil
		}
	}
}

func (p *prover) checkObject(call *helperCall, arg *Arg, v *value) *Refusal {
	wanted, kind := "a pointer that a helper or the context gave", Object
	if arg.Kind == ArgRecord {
		wanted, kind = "memory that a helper lent", Memory
	}
	if v.kind != kind {
		return p.wrongKind(v, wanted, "pass the pointer that you were given")
	}
	if refusal := arg.check(p.typeOf(v)); refusal != nil {
		return refusal
	}
	if !v.atStart() {
		if p.typeOf(v).Movable {
			return NotModelled("", "a pointer to a member of %s is not modelled", p.typeOf(v).Name)
		}
		return Refuse("pass the pointer as you were given it", "it has been moved from the start of %s", p.typeOf(v).Name)
	}
	if arg.Flags&Releases != 0 {
		if v.ref == 0 {
			return Refuse("release only what the program looked up or reserved", "it is %s, which the program did not acquire", p.describe(v))
		}
		call.released = v.ref
	}
	return nil
}

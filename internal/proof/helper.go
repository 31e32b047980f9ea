package proof

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
)

// MaxErrno bounds the error numbers that helpers return, negated.
const MaxErrno = 4095

// A helperCall is what the arguments checked so far say about a call.
type helperCall struct {
	*Contract
	m        *Map
	timerMap *Type
	present  bool   // the key is surely in the map
	size     int64  // the most that the last size can be, or the last constant
	ref      uint8  // of the first argument that has one
	released uint8  // the reference that the call ends
	created  *value // the slot of a new dynptr or iterator
	iterator *value
}

func (p *prover) callHelper(c *Contract) *Refusal {
	if c.Refusal != nil {
		refusal := *c.Refusal
		return &refusal
	}
	if p.lock.taken != 0 && c.Effects&(Locks|Unlocks|WhileLocked) == 0 {
		refusal := Refuse("move the call before bpf_spin_lock or after bpf_spin_unlock", "%s is called while a spin lock is held", c.Name)
		refusal.Notes = []string{"the lock was taken at " + p.cite(p.lock.taken-1)}
		return refusal
	}
	call := helperCall{Contract: c}
	for i := range c.Args {
		if refusal := p.checkArg(&call, i); refusal != nil {
			return refusal
		}
	}
	var refusal *Refusal
	switch {
	case c.Effects&TailCalls != 0:
		if refusal = p.checkNothingHeld("a tail call can end the program"); refusal == nil && len(p.frames) > 1 {
			refusal = p.fork()
		}
	case c.Callback != nil:
		if p.mayCallBack(c) {
			refusal = p.fork()
		}
		p.top.calling, p.top.rounds = 0, 0
	case c.Derived == NextItem:
		if !call.iterator.is(drained) {
			refusal = p.fork()
		}
		call.iterator.traits |= drained
	}
	if refusal != nil {
		return refusal
	}
	return p.returnFrom(&call)
}

// returnFrom applies the effects of a call whose arguments are in order.
func (p *prover) returnFrom(call *helperCall) *Refusal {
	result := p.resultOf(call)
	if call.released != 0 {
		p.release(call.released)
	}
	if call.Effects&Acquires != 0 || call.Derived == FromLookup && call.m.Found.Type.ReleasedBy != "" {
		acquired := &result
		if call.created != nil {
			acquired = call.created
		}
		if refusal := p.acquire(acquired); refusal != nil {
			return refusal
		}
	}
	if call.Effects&MovesPacket != 0 {
		p.movePacket()
	}
	p.finishCall(&result)
	return nil
}

func (p *prover) resultOf(call *helperCall) value {
	shape := call.Result
	switch call.Derived {
	case FromLookup:
		shape = call.m.Found
		shape.MaybeNull = !call.present
	case MapValue:
		shape.Kind, shape.Type = Memory, call.m.Value
	case UpToSize:
		shape = NumberIn(bounds.Signed(-MaxErrno, call.size))
	case NextItem:
		return value{kind: Number, lost: wasNull, born: p.pc + 1}
	}
	result := p.make(shape)
	switch call.Derived {
	case FromLookup:
		if result.id == 0 && len(shape.Type.Reserved) > 0 {
			result.id = p.newID()
		}
	case SizedByArg:
		result.room, result.ref = int32(min(call.size, maxOffset)), call.ref
	case SameObject:
		result.ref = call.ref
	}
	return result
}

// nextItem follows a call to an iterator that has another item.
func (p *prover) nextItem(c *Contract) {
	p.trail = append(p.trail, decision{pc: p.pc, taken: true})
	item := p.make(c.Result)
	p.finishCall(&item)
}

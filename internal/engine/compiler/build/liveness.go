package build

import (
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/isa"
)

const (
	result    isa.Registers = 0b00_0000_0001
	arguments isa.Registers = 0b00_0011_1110
	preserved isa.Registers = 0b11_1100_0000
)

// liveness says which guest registers matter where.
type liveness struct {
	// before holds, for each instruction, the registers that may be read before they are next written.
	before []isa.Registers
	// returned holds the registers that some caller reads after a local call. Beyond
	// r0 that breaks the calling convention, but it works on a real machine.
	returned isa.Registers
}

// findLiveness propagates backwards until nothing changes. A set only grows and
// has ten members, so each instruction is visited a bounded number of times.
func findLiveness(p *link.Program) liveness {
	l := liveness{make([]isa.Registers, len(p.Code)), result}
	// The instructions that jump to or call each one, as linked lists.
	firstSource, nextSource := make([]int32, len(p.Code)), make([]int32, len(p.Code))
	work, exits := make([]int32, 0, len(p.Code)), []int32(nil)
	for at := range p.Code {
		switch ins := &p.Code[at]; {
		case ins.Op == 0:
			continue
		case ins.Op == isa.Exit:
			exits = append(exits, int32(at))
		case ins.Jumps(), ins.Op == isa.CallLocal:
			nextSource[at], firstSource[ins.Target] = firstSource[ins.Target], int32(at+1)
		}
		work = append(work, int32(at))
	}
	for len(work) > 0 {
		at := int(work[len(work)-1])
		work = work[:len(work)-1]
		if p.Code[at].Op == isa.CallLocal {
			if extra := l.before[at+1] & arguments &^ l.returned; extra != 0 {
				l.returned, work = l.returned|extra, append(work, exits...)
			}
		}
		live := l.transfer(p, at)
		if live == l.before[at] {
			continue
		}
		l.before[at] = live
		for previous := max(at-2, 0); previous < at; previous++ {
			if ins := &p.Code[previous]; ins.Op != 0 && ins.Next(previous) == at {
				work = append(work, int32(previous))
			}
		}
		for source := firstSource[at]; source != 0; source = nextSource[source-1] {
			work = append(work, source-1)
		}
	}
	return l
}

func (l *liveness) transfer(p *link.Program, at int) isa.Registers {
	ins := &p.Code[at]
	var live isa.Registers
	if ins.FallsThrough() {
		live = l.before[ins.Next(at)]
	}
	if ins.Jumps() {
		live |= l.before[ins.Target]
	}
	switch ins.Op {
	case isa.Exit:
		return l.returned
	case isa.CallLocal:
		return live&preserved | l.before[ins.Target]
	case isa.CallHelper, isa.CallRegister:
		live = live&preserved | arguments
	case isa.LoadPacket:
		live &= preserved
	}
	return live&^ins.Writes | ins.Reads
}

package isa

// Registers is a set of registers: bit n stands for register n.
type Registers uint16

// Has reports whether r is in the set.
func (s Registers) Has(r Register) bool { return s>>r&1 != 0 }

// Reads returns the registers that ins itself reads. What a called function
// reads, and the result that exit hands back, depend on the program and are left out.
func (ins Instruction) Reads() Registers {
	form := ins.form()
	if form == nil {
		return 0
	}
	var reads Registers
	if form.Has(OperandSrc) {
		reads = 1 << ins.Src
	}
	switch op := form.Op; {
	case op == CallRegister:
		reads |= 1 << ins.CallRegister()
	case op == AtomicCmpXchg:
		reads |= 1<<ins.Dst | 1<<R0
	case op == Mov, op == MovSX, op.loadsDst():
	case form.Has(OperandDst):
		reads |= 1 << ins.Dst
	}
	return reads
}

// Writes returns the registers that ins itself sets, leaving out those that a call clobbers.
func (ins Instruction) Writes() Registers {
	form := ins.form()
	if form == nil {
		return 0
	}
	switch op := form.Op; {
	case op.IsALU(), op.loadsDst():
		return 1 << ins.Dst
	case op.fetches():
		return 1 << ins.Src
	case op == AtomicCmpXchg, op == LoadPacket:
		return 1 << R0
	}
	return 0
}

func (op Op) loadsDst() bool { return op == Load || op == LoadSX || op == LoadAcquire || op.IsWide() }

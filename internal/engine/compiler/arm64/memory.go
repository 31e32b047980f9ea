package arm64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

func (e *emitter) loadOrStore(inst *regalloc.Inst) {
	v, op, r := inst.Value, opLoad, inst.Result
	switch {
	case v.Op == ir.Store:
		op, r = opStore, arg(inst, 2)
	case v.Flags&ir.Signed != 0:
		op = opLoadSigned
	}
	if index := arg(inst, 1); index != zr {
		e.accessIndexed(op, v.Width, r, arg(inst, 0), index, modifierOf(v), v.Scale != 0)
	} else {
		e.access(op, v.Width, r, arg(inst, 0), int64(v.Aux))
	}
}

// An update is how an atomic changes memory, with LSE and without. As in Linux, one
// that fetches is fully ordered, and one that does not orders nothing.
type update struct {
	single, plain opcode
	fetches       bool
}

var updates = map[isa.Op]update{
	isa.AtomicAdd: {opLdadd, opAdd, false}, isa.AtomicFetchAdd: {opLdadd, opAdd, true},
	isa.AtomicOr: {opLdset, opOrr, false}, isa.AtomicFetchOr: {opLdset, opOrr, true},
	isa.AtomicAnd: {opLdclr, opAnd, false}, isa.AtomicFetchAnd: {opLdclr, opAnd, true},
	isa.AtomicXor: {opLdeor, opEor, false}, isa.AtomicFetchXor: {opLdeor, opEor, true},
	isa.AtomicXchg: {opSwp, 0, true},
}

func (e *emitter) atomically(inst *regalloc.Inst) {
	v, old, base, x := inst.Value, inst.Result, arg(inst, 0), arg(inst, 1)
	switch {
	case v.Cond == isa.LoadAcquire:
		e.atomic(opLdar, v.Width, 0, old, base)
	case v.Cond == isa.StoreRelease:
		e.atomic(opStlr, v.Width, 0, x, base)
	case v.Cond == isa.AtomicCmpXchg && e.LSE:
		e.mov(v.Width, old, arg(inst, 2))
		e.atomic(opCasal, v.Width, old, x, base)
	case v.Cond == isa.AtomicCmpXchg:
		e.compareAndSwapLLSC(v.Width, old, base, x, arg(inst, 2))
	case e.LSE:
		e.updateLSE(updates[v.Cond], v.Width, old, base, x)
	default:
		e.updateLLSC(updates[v.Cond], v.Width, old, base, x)
	}
}

func (a *assembler) updateLSE(u update, width isa.Width, old, base, x reg) {
	if u.single == opLdclr {
		a.op(opOrr.with(complemented), width, scratch, zr, x)
		x = scratch
	}
	if u.fetches {
		a.atomic(u.single|ordered, width, x, old, base)
	} else {
		a.atomic(u.single, width, x, zr, base)
	}
}

// updateLLSC orders with a release and then a fence. An acquire and a release
// would let an access from before the loop change places with one from after it.
func (a *assembler) updateLLSC(u update, width isa.Width, old, base, x reg) {
	start := len(a.code)
	a.atomic(opLdxr, width, 0, old, base)
	if u.plain != 0 {
		a.op(u.plain, width, scratch, old, x)
		x = scratch
	}
	if !u.fetches {
		a.storeOrRetry(opStxr, width, x, base, start)
		return
	}
	a.storeOrRetry(opStlxr, width, x, base, start)
	a.emit(opFence)
}

func (a *assembler) compareAndSwapLLSC(width isa.Width, old, base, x, expected reg) {
	const toFence = 3 * 4
	start := len(a.code)
	a.atomic(opLdxr, width, 0, old, base)
	a.op(opSubs, width, zr, old, expected)
	a.branch(ifFlags(ne), toFence)
	a.storeOrRetry(opStlxr, width, x, base, start)
	a.emit(opFence)
}

func (a *assembler) storeOrRetry(op opcode, width isa.Width, x, base reg, start int) {
	const failed = addressScratch
	a.atomic(op, width, failed, x, base)
	a.branch(ifZero(32, failed).not(), start-len(a.code))
}

// copyBytes copies a multiple of 16 bytes. It changes vector register 0.
func (a *assembler) copyBytes(to, from reg, size int) {
	const loadVector, storeVector opcode = 0x3dc00000, 0x3d800000
	for i := range opcode(size / 16) {
		a.op(loadVector|i<<10, 0, 0, from, 0)
		a.op(storeVector|i<<10, 0, 0, to, 0)
	}
}

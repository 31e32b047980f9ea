package proof

import (
	"cmp"
	"slices"
	"sync"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/isa"
)

// A prover follows the paths of one program, depth first.
type prover struct {
	*program
	state
	options Options
	steps   int
	roots   []int32 // functions to prove, the current one first

	types   []*Type
	regions map[*Type]int32
	chains  map[[2]int32]int32 // by the chain below and the call
	lastID  uint32

	pending []fork
	stored  snapshot   // the frames and entries of all pending forks
	trail   []decision // of the current path
	done    bool       // the current path has ended

	pruner
}

// A fork is a state from which a second path is yet to be followed.
type fork struct {
	header
	frames, entries int // where its own start in stored
	open, trail     int // their lengths at the time
}

// A decision is a jump that a path has passed.
type decision struct {
	pc           int32
	taken, known bool // known if the other way was impossible
}

// provers keeps the buffers of finished proofs, which are most of what a small one allocates.
var provers = sync.Pool{New: func() any { return new(prover) }}

func newProver(program *program, options Options) *prover {
	options.Steps = cmp.Or(options.Steps, DefaultSteps)
	p := provers.Get().(*prover)
	p.program, p.options, p.lastID = program, options, metadataID
	p.regions, p.chains, p.sites = map[*Type]int32{}, map[[2]int32]int32{}, map[[2]int32]*site{}
	return p
}

func (p *prover) recycle() {
	*p = prover{
		state: state{frames: p.frames[:0]}, pending: p.pending[:0], trail: p.trail[:0],
		stored: snapshot{frames: p.stored.frames[:0], entries: p.stored.entries[:0]},
	}
	provers.Put(p)
}

// explore follows every path from the start of a function.
func (p *prover) explore(root int32) *Refusal {
	p.begin(root)
	for {
		var refusal *Refusal
		switch {
		case !p.done:
			refusal = p.step()
		case len(p.pending) > 0:
			p.backtrack()
			refusal = p.takeOtherPath(&p.code[p.pc])
		default:
			p.closeDownTo(0)
			return nil
		}
		if refusal != nil {
			return p.explain(refusal)
		}
	}
}

func (p *prover) begin(root int32) {
	f := p.functions[root]
	p.header, p.frames, p.trail, p.done = header{pc: f.start}, p.frames[:0], p.trail[:0], false
	p.push(frameHeader{function: root, chain: -root})
	args := p.top.cells[isa.R1:]
	switch {
	case f.global != nil:
		for i, arg := range f.global.Args {
			args[i] = p.make(p.paramShape(arg))
		}
	case f.timerMap != nil:
		args[0] = p.make(Shape{Kind: MapHandle, Type: f.timerMap})
		args[1] = p.make(Shape{Kind: Memory, Type: f.timerMap.Map.Key})
		args[2] = p.make(Shape{Kind: Memory, Type: f.timerMap.Map.Value})
	case p.target.Context != nil:
		args[0] = p.make(Shape{Kind: Object, Type: p.target.Context})
	default:
		args[0] = value{kind: Input}
		args[1] = value{kind: Number, Range: p.target.InputLength, traits: hasRoom}
		p.top.cells[lengthCell] = value{kind: Number, Range: p.target.InputLength}
	}
	for i := range 5 {
		args[i].born = 0 // no instruction produced it
	}
	p.logf("proving %s", f.name)
}

func (p *prover) step() *Refusal {
	ins := &p.code[p.pc]
	if p.steps++; p.steps > p.options.Steps {
		p.steps = p.options.Steps
		return p.tooComplex("more than %d instructions would have to be followed", p.options.Steps)
	}
	var refusal *Refusal
	if ins.repeats() {
		refusal = p.arriveAtLoop(ins)
	} else if ins.join {
		refusal = p.arriveAtJoin()
	}
	if refusal != nil || p.done {
		return refusal
	}
	if p.options.Claim != nil {
		p.claim(ins)
	}
	if p.options.Log != nil {
		p.logStep(ins)
	}
	return p.execute(ins)
}

func (p *prover) execute(ins *instruction) (refusal *Refusal) {
	switch op := ins.op; {
	case op.IsALU():
		refusal = p.alu(ins)
	case op == isa.Load, op == isa.LoadSX, op == isa.LoadAcquire:
		refusal = p.load(ins)
	case op == isa.Store, op == isa.StoreRelease:
		refusal = p.store(ins)
	case op.IsCondition():
		return p.branch(ins)
	case op == isa.Jump:
		p.decide(ins, true, true)
		return nil
	case op == isa.MayGoto:
		// The way out comes first, here and in the other loops that the platform ends.
		refusal = p.fork()
		p.decide(ins, true, false)
		return refusal
	case op == isa.CallHelper, op == isa.CallBTF:
		return p.callHelper(ins.contract)
	case op == isa.CallLocal:
		return p.callLocal(ins.target)
	case op == isa.CallRegister:
		return p.callRegister(ins)
	case op == isa.Exit:
		return p.exit()
	case op == isa.LoadPacket:
		refusal = p.loadPacket(ins)
	case op.IsAtomic():
		refusal = p.atomic(ins)
	default:
		refusal = p.loadAddress(ins)
	}
	if refusal == nil {
		p.pc++
	}
	return refusal
}

// takeOtherPath does what the instruction that forked left for later.
func (p *prover) takeOtherPath(ins *instruction) *Refusal {
	p.logf("back to instruction %d, for its other outcome", ins.index)
	if ins.op.IsCondition() {
		p.assume(ins, true)
		return nil
	}
	if !ins.repeats() {
		return p.completeTailCall()
	}
	p.iterations++
	p.last().continued = true
	switch {
	case ins.op == isa.MayGoto:
		p.decide(ins, false, false)
	case ins.contract.Callback != nil:
		return p.callBack(ins.contract)
	default:
		p.nextItem(ins.contract)
	}
	return nil
}

// decide leaves a jump one way.
func (p *prover) decide(ins *instruction, taken, known bool) {
	if !known || taken && ins.target <= p.pc {
		p.trail = append(p.trail, decision{p.pc, taken, known})
	}
	if taken {
		p.pc = ins.target
	} else {
		p.pc++
	}
}

// fork keeps the current state, for the other outcome of the current instruction.
func (p *prover) fork() *Refusal {
	if len(p.pending) == p.target.MaxPending && p.target.MaxPending > 0 {
		return p.tooComplex("one path passes more than %d undecided branches", p.target.MaxPending)
	}
	if len(p.stored.entries)+len(p.pending) > maxSaved/2 {
		return p.tooComplex("one path passes more undecided branches (%d) than there is memory for", len(p.pending))
	}
	p.pending = append(p.pending, fork{p.header, len(p.stored.frames), len(p.stored.entries), len(p.open), len(p.trail)})
	p.stored.entries = slices.Grow(p.stored.entries, p.size())
	p.save(&p.stored)
	p.forkedAt = p.steps
	return nil
}

// backtrack returns to the latest fork.
func (p *prover) backtrack() {
	f := &p.pending[len(p.pending)-1]
	p.closeDownTo(f.open)
	p.restore(&snapshot{f.header, p.stored.frames[f.frames:], p.stored.entries[f.entries:]})
	p.stored.frames, p.stored.entries = p.stored.frames[:f.frames], p.stored.entries[:f.entries]
	p.trail, p.pending, p.done, p.forkedAt = p.trail[:f.trail], p.pending[:len(p.pending)-1], false, p.steps
}

func (p *prover) claim(ins *instruction) {
	claim := Claim{Index: int(ins.index)}
	for r := range isa.R10 {
		claim.Registers[r] = bounds.Any()
		if v := p.register(r); ins.live.Has(r) && v.kind == Number {
			claim.Registers[r] = v.Range
		}
	}
	p.options.Claim(claim)
}

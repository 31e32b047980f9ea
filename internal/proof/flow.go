package proof

import (
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// A program is the functions that one entry can reach, decoded. A pc is an index
// into its code, where even a wide instruction takes one place.
type program struct {
	*Code
	target    *Target
	code      []instruction
	functions []*function // the entry first
	byIndex   map[int]int32
}

type instruction struct {
	op       isa.Op
	width    isa.Width
	dst, src isa.Register
	hasSrc   bool
	join     bool // paths can meet here
	offset   int16
	live     isa.Registers // may be read, from here on, before being written
	reads    isa.Registers
	writes   isa.Registers
	target   int32 // the pc of a jump's target, or a function's number
	index    int32 // in the object's code
	imm      uint64
	contract *Contract
}

type function struct {
	name       string
	start, end int32
	calls      []int32   // pcs that call a function or take its address
	global     *Contract // set if it is proved on its own
	queued     bool      // for that proof
	timerMap   *Type     // set if it handles that map's timers, and so is proved on its own too
	height     int       // frames in the longest chain of calls from here; 0 until known
	effects    Effects   // of it and all that it calls
	stack      int       // bytes used
}

const (
	argumentRegisters isa.Registers = 0b11_1110
	scratchRegisters  isa.Registers = 0b11_1111
	allRegisters      isa.Registers = 1<<isa.R10 - 1
)

func (ins *instruction) jumps() bool { return isa.Jump <= ins.op && ins.op <= isa.MayGoto }

func (ins *instruction) fallsThrough() bool { return ins.op != isa.Jump && ins.op != isa.Exit }

// analyse decodes the program at entry, and checks its control flow.
func analyse(c *Code, entry int, target *Target) (*program, *Refusal) {
	p := &program{Code: c, target: target, byIndex: map[int]int32{}}
	if _, refusal := p.visit(entry, 1); refusal != nil {
		return nil, refusal
	}
	if refusal := p.checkReferences(); refusal != nil {
		return nil, refusal
	}
	return p, nil
}

// checkReferences applies the rules that hold even for code which no path runs.
func (p *program) checkReferences() *Refusal {
	maps := map[uint64]bool{}
	for pc := range int32(len(p.code)) {
		ins := &p.code[pc]
		if ins.op != isa.LoadMapByIndex && ins.op != isa.LoadMapValueByIndex {
			continue
		}
		if _, refusal := p.target.Address(ins.op, int32(ins.imm), 0); refusal != nil && refusal.Verdict == Unsafe {
			return p.at(pc, refusal)
		}
		if maps[ins.imm] = true; p.target.MaxMaps > 0 && len(maps) > p.target.MaxMaps {
			return p.at(pc, Refuse("merge some, or put them in a map of maps", "the program uses more than %d maps and data sections", p.target.MaxMaps))
		}
	}
	return nil
}

// visit returns the number of the function at index, which is called as the given frame.
func (p *program) visit(index, frame int) (int32, *Refusal) {
	if number, seen := p.byIndex[index]; seen {
		return number, nil
	}
	number, f := int32(len(p.functions)), &function{name: p.functionName(index)}
	p.byIndex[index], p.functions = number, append(p.functions, f)
	if number > 0 && p.target.Global != nil {
		f.global = p.target.Global(index)
	}
	if refusal := p.decode(f, index); refusal != nil {
		return 0, refusal
	}
	if refusal := p.checkReach(f); refusal != nil {
		return 0, refusal
	}
	height := 1
	for _, pc := range f.calls {
		if frame == p.target.MaxFrames {
			return 0, p.at(pc, p.tooDeep())
		}
		called, refusal := p.visit(int(p.code[pc].target), frame+1)
		if refusal != nil {
			return 0, refusal
		}
		callee := p.functions[called]
		switch {
		case callee.height == 0 && p.code[pc].op == isa.LoadCodeAddress:
			// A timer's handler may name itself. A call through the address meets the limit on frames.
		case callee.height == 0:
			return 0, p.at(pc, Refuse("turn the recursion into a loop with a constant bound", "recursive call to %s", callee.name))
		case frame+callee.height > p.target.MaxFrames:
			return 0, p.at(pc, p.tooDeep())
		}
		p.code[pc].target, height = called, max(height, callee.height+1)
		f.effects |= callee.effects
		if p.code[pc].op == isa.CallLocal {
			p.code[pc].reads = p.code[callee.start].live & argumentRegisters
			if callee.global != nil {
				p.code[pc].reads = callee.global.reads()
			}
		}
	}
	f.height = height
	p.findLive(f)
	return number, nil
}

func (p *program) tooDeep() *Refusal {
	return Refuse("mark a function in the chain __always_inline", "calls nest more than %d frames deep", p.target.MaxFrames)
}

func (p *program) functionName(index int) string {
	if f := p.object.FunctionAt(index); f != nil && f.Start == index {
		return f.Name
	}
	return fmt.Sprint("the function at ", index)
}

// decode appends the function that starts at index to the code.
func (p *program) decode(f *function, index int) *Refusal {
	raw, end := p.object.Code, len(p.object.Code)
	if next, _ := slices.BinarySearch(p.starts, index+1); next < len(p.starts) {
		end = p.starts[next]
	}
	if symbol := p.object.FunctionAt(index); symbol != nil {
		end = min(end, symbol.End)
	}
	if index >= end || raw[index].Form() == nil {
		return &Refusal{Verdict: Unsafe, Index: min(index, len(raw)-1), Reason: f.name + " does not start at an instruction"}
	}
	f.start = int32(len(p.code))
	p.code = slices.Grow(p.code, end-index)
	pcs := make([]int32, end-index)
	for at := index; at < end; {
		form, pc := raw[at].Form(), int32(len(p.code))
		pcs[at-index] = pc
		p.code = append(p.code, p.decodeOne(form, at))
		if ins := &p.code[pc]; ins.op == isa.CallLocal || ins.op == isa.LoadCodeAddress {
			f.calls = append(f.calls, pc)
		} else if ins.contract != nil {
			f.effects |= ins.contract.Effects
		}
		at += form.Slots()
	}
	f.end = int32(len(p.code))
	if p.code[f.end-1].fallsThrough() {
		return p.at(f.end-1, Refuse("end it with exit; in C, look for a path that has undefined behaviour or never returns",
			"execution runs off the end of %s", f.name))
	}
	for pc := f.start; pc < f.end; pc++ {
		switch ins := &p.code[pc]; {
		case ins.op == isa.CallLocal:
			p.code[pc+1].join = true
		case !ins.jumps():
		case int(ins.target) < index || int(ins.target) >= end:
			return p.at(pc, Refuse("use a call", "jump out of %s, to instruction %d", f.name, ins.target))
		default:
			ins.target = pcs[int(ins.target)-index]
			p.code[ins.target].join = true
		}
	}
	return nil
}

func (p *program) decodeOne(form *isa.Form, at int) instruction {
	raw := p.object.Code[at]
	ins := instruction{
		op: form.Op, width: form.Width, dst: raw.Dst, src: raw.Src, hasSrc: form.Has(isa.OperandSrc),
		offset: raw.Offset, imm: uint64(raw.Imm), index: int32(at), reads: raw.Reads(), writes: raw.Writes(),
	}
	if form.Has(isa.OperandJump | isa.OperandFarJump) {
		target, _ := raw.Target(at)
		ins.target = int32(target)
	}
	switch form.Op {
	case isa.LoadImm64:
		ins.imm = isa.Imm64(p.object.Code, at)
	case isa.CallHelper, isa.CallBTF:
		ins.contract = p.target.Helper(form.Op, raw.Imm)
		ins.reads, ins.writes = ins.contract.reads(), scratchRegisters
	case isa.CallRegister:
		ins.src = raw.CallRegister()
		ins.reads, ins.writes = ins.reads|argumentRegisters, scratchRegisters
	case isa.CallLocal:
		ins.writes = scratchRegisters
	case isa.LoadPacket:
		ins.reads, ins.writes = ins.reads|1<<isa.R6, scratchRegisters
	case isa.Exit:
		ins.reads = 1 << isa.R0
	}
	return ins
}

func (c *Contract) reads() (reads isa.Registers) {
	for i, arg := range c.Args {
		if arg.Kind != ArgUnused {
			reads |= 2 << i
		}
	}
	return reads
}

// checkReach refuses a function with an instruction that no path leads to.
func (p *program) checkReach(f *function) *Refusal {
	reached := make([]bool, f.end-f.start)
	for pending := []int32{f.start}; len(pending) > 0; {
		pc := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		for ; !reached[pc-f.start]; pc++ {
			reached[pc-f.start] = true
			if p.code[pc].jumps() {
				pending = append(pending, p.code[pc].target)
			}
			if !p.code[pc].fallsThrough() {
				break
			}
		}
	}
	if first := slices.Index(reached, false); first >= 0 {
		return p.at(f.start+int32(first), Refuse("remove it, or jump to it", "no path leads to this instruction"))
	}
	return nil
}

// findLive works out which registers are live at each instruction of f.
func (p *program) findLive(f *function) {
	// Compiled code settles in a few passes. A chain of backward jumps could take one each.
	const maxPasses = 32
	for range maxPasses {
		changed := false
		for pc := f.end - 1; pc >= f.start; pc-- {
			ins := &p.code[pc]
			var after isa.Registers
			if ins.fallsThrough() {
				after = p.code[pc+1].live
			}
			if ins.jumps() {
				after |= p.code[ins.target].live
			}
			live := (after&^ins.writes | ins.reads) & allRegisters
			changed, ins.live = changed || live != ins.live, live
		}
		if !changed {
			return
		}
	}
	for pc := f.start; pc < f.end; pc++ {
		p.code[pc].live = allRegisters
	}
}

// at places a refusal at a pc.
func (p *program) at(pc int32, r *Refusal) *Refusal {
	r.Index, r.Instruction = int(p.code[pc].index), p.format(pc)
	return r
}

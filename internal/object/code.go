package object

import (
	"debug/elf"
	"errors"
	"fmt"
	"sort"

	"github.com/bpfvm/bpfvm/isa"
)

// Trap is the weak extern that a function calls if it gets past a final call
// that should not have returned. LLVM 21 uses the same name for the same job.
const Trap = "__bpf_trap"

// The opcodes that the linker, the loader and the assembler look for or write.
const (
	OpcodeJump         = 0x05
	OpcodeFarJump      = 0x06
	OpcodeWide         = 0x18
	OpcodeCall         = 0x85
	OpcodeCallRegister = 0x8d
	OpcodeExit         = 0x95
)

// The values of src that say what a call or a wide load refers to.
const (
	SrcCallLocal   = 1
	SrcCallBTF     = 2
	SrcCodeAddress = 4
	SrcMap         = 5
	SrcMapValue    = 6
)

// A piece is a function's range of slots in its section, and where that is in Code.
type piece struct {
	from, to int
	start    int
	symbol   *symbol // nil if it has none
}

func tooMuchCode(slots uint64) error {
	return fmt.Errorf("the object has at least %d instructions, and the limit is %d: split it", slots, MaxInstructions)
}

// layOutCode copies every function into Code.
func (l *linker) layOutCode() error {
	var sections []*section
	var slots uint64
	for _, s := range l.sections {
		if s.role() == roleCode {
			sections = append(sections, s)
			slots += uint64(len(s.data) / isa.SlotSize)
		}
	}
	if slots > MaxInstructions {
		return tooMuchCode(slots)
	}
	l.object.Code = make([]isa.Instruction, 0, slots)
	for _, s := range sections {
		if err := l.layOutSection(s); err != nil {
			return err
		}
	}
	return nil
}

func (l *linker) layOutSection(s *section) error {
	bytecode, err := s.records(isa.SlotSize)
	if err != nil {
		return err
	}
	code, err := isa.Decode(bytecode, l.order)
	if err != nil {
		return err
	}
	l.gnu.normalize(code)
	pieces, err := split(s, code)
	if err != nil {
		return err
	}
	for i := range pieces {
		p := &pieces[i]
		p.start = len(l.object.Code)
		function := Function{Name: s.name, Section: s.name, Start: p.start}
		if p.symbol != nil {
			function.Name, function.Global = p.symbol.name, p.symbol.global()
			function.Hidden = p.symbol.visibility == elf.STV_HIDDEN || p.symbol.visibility == elf.STV_INTERNAL
		} else if p.from > 0 {
			function.Name = fmt.Sprintf("%.100s+%#x", s.name, p.from*isa.SlotSize)
		}
		l.object.Code = append(l.object.Code, code[p.from:p.to]...)
		l.terminate(function.Name)
		function.End = len(l.object.Code)
		l.object.Functions = append(l.object.Functions, function)
	}
	l.code[s] = pieces
	return nil
}

// terminate makes sure that the function at the end of Code cannot run on into the next.
func (l *linker) terminate(name string) {
	switch last := l.object.Code[len(l.object.Code)-1]; {
	case last.Form() == nil && last.Opcode != 0, endsFlow(last):
		// Validation explains an unknown encoding better.
	case last.Opcode == OpcodeCall && last.Src != 0:
		// Compilers put nothing after a call to a function that is declared not to return.
		trap := isa.Instruction{Opcode: OpcodeCall, Src: SrcCallBTF, Imm: int32(l.externFunction(Trap, true))}
		l.object.Code = append(l.object.Code, trap, isa.Instruction{Opcode: OpcodeExit})
	default:
		l.flaws = append(l.flaws, &Flaw{
			Index: len(l.object.Code) - 1, Fatal: true,
			Reason: fmt.Sprintf("execution runs off the end of function %q", name), Fix: "end it with exit, or in C make every path return",
		})
	}
}

func endsFlow(ins isa.Instruction) bool {
	form := ins.Form()
	return form != nil && (form.Op == isa.Exit || form.Op == isa.Jump)
}

// split divides a section into functions. It leaves out the padding between them.
func split(s *section, code []isa.Instruction) ([]piece, error) {
	starts, err := functionSymbols(s, code)
	if err != nil {
		return nil, err
	}
	var pieces []piece
	done := 0
	// Code that no symbol covers is what remains of stripped static functions.
	gapUntil := func(to int) {
		for done < to && isPadding(code[done]) {
			done++
		}
		if end := trimPadding(code, done, to); done < end {
			pieces = append(pieces, piece{from: done, to: end})
		}
	}
	for i, sym := range starts {
		from, limit := int(sym.value/isa.SlotSize), len(code)
		if i+1 < len(starts) {
			limit = int(starts[i+1].value / isa.SlotSize)
		}
		gapUntil(from)
		if slots := sym.size / isa.SlotSize; slots > 0 && slots <= uint64(limit-from) {
			done = from + int(slots)
		} else {
			done = trimPadding(code, from, limit)
		}
		pieces = append(pieces, piece{from: from, to: done, symbol: sym})
	}
	gapUntil(len(code))
	return pieces, nil
}

// functionSymbols returns one symbol for each named function of a section, in order.
func functionSymbols(s *section, code []isa.Instruction) ([]*symbol, error) {
	called := map[uint64]bool{0: true}
	for at, ins := range code {
		if ins.Opcode == OpcodeCall && ins.Src == SrcCallLocal && ins.Imm != -1 {
			called[uint64(int64(at)+1+int64(ins.Imm))*isa.SlotSize] = true
		}
	}
	var starts []*symbol
	var covered uint64 // the end of the last function that has a size
	for _, sym := range s.symbols {
		// Assemblers and old compilers give functions no type, and then they look like labels.
		untyped := sym.kind == elf.STT_NOTYPE && sym.value >= covered && sym.value < uint64(len(s.data))
		switch {
		case sym.kind != elf.STT_FUNC && (!untyped || !sym.global() && !called[sym.value]):
			continue
		case sym.value == uint64(len(s.data)):
			continue // empty: its whole body was unreachable
		case sym.value > uint64(len(s.data)) || sym.value%isa.SlotSize != 0:
			return nil, damaged("function %q does not start at an instruction of section %q", sym.name, s.name)
		}
		if last := len(starts) - 1; last < 0 || starts[last].value != sym.value {
			starts = append(starts, sym)
		} else if rank(sym) > rank(starts[last]) {
			starts[last] = sym
		}
		covered = max(covered, sym.value+min(sym.size, uint64(len(s.data))))
	}
	return starts, nil
}

// rank orders the names of one address by how well they describe a function there.
func rank(sym *symbol) int {
	rank := 0
	for _, merit := range []bool{sym.size > 0, sym.global(), sym.kind == elf.STT_FUNC} {
		rank *= 2
		if merit {
			rank++
		}
	}
	return rank
}

// isPadding reports whether ins is what assemblers align code with: a jump to
// the next instruction, or no instruction at all.
func isPadding(ins isa.Instruction) bool {
	return ins.Opcode == 0 || ins == isa.Instruction{Opcode: OpcodeJump} || ins == isa.Instruction{Opcode: 0x15}
}

// trimPadding returns where code[from:to] ends without the padding after its last exit or jump.
func trimPadding(code []isa.Instruction, from, to int) int {
	end := to
	for end > from && isPadding(code[end-1]) {
		end--
	}
	if end > from && endsFlow(code[end-1]) {
		return end
	}
	return to
}

// codeIndex returns the index in Code of the instruction at a byte offset in a section.
func (l *linker) codeIndex(s *section, offset int64) (index int, ok bool) {
	pieces, slot := l.code[s], offset/isa.SlotSize
	i := sort.Search(len(pieces), func(i int) bool { return int64(pieces[i].to) > slot })
	if offset%isa.SlotSize != 0 || i == len(pieces) || slot < int64(pieces[i].from) {
		return 0, false
	}
	return pieces[i].start + int(slot) - pieces[i].from, true
}

// retarget corrects the instructions of a section that refer to another of its
// functions without a relocation, since functions may have moved apart.
func (l *linker) retarget(s *section, relocated map[int]bool) {
	for _, p := range l.code[s] {
		for slot := p.from; slot < p.to; slot++ {
			at := p.start + slot - p.from
			ins := &l.object.Code[at]
			target, ok := ins.Target(slot)
			if !ok || relocated[at] || p.from <= target && target < p.to {
				continue
			}
			switch index, ok := l.codeIndex(s, int64(target)*isa.SlotSize); {
			case !refersToFunction(*ins):
				l.refuse(at, errors.New("the jump leaves its function: use a call, or in C make every path return"))
			case !ok:
				l.refuse(at, fmt.Errorf("it refers to instruction %d of section %q, which is in no function", target, s.name))
			default:
				ins.Imm = int32(index - at - 1)
			}
		}
	}
}

// refersToFunction reports whether ins calls a local function, or takes the address of one.
func refersToFunction(ins isa.Instruction) bool {
	return ins.Opcode == OpcodeCall && ins.Src == SrcCallLocal || ins.Opcode == OpcodeWide && ins.Src == SrcCodeAddress
}

package assembler

import (
	"bytes"
	"debug/elf"
	"encoding/hex"
	"math/big"
	"regexp"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// BigEndianComment starts a listing of big-endian code. It is a comment so that
// other assemblers accept the listing.
const BigEndianComment = "# byte order: big"

// The lines that objdump and bpftool print.
var (
	headerLine     = regexp.MustCompile(`(?i):\s+file\s+format\s+\S+\s*$`)
	sectionLine    = regexp.MustCompile(`(?i)^\s*Disassembly\s+of\s+section\s+(.+):\s*$`)
	symbolLine     = regexp.MustCompile(`^\s*(?:[[:xdigit:]]{8,16}\s+)?<(.+)>:\s*$`)
	relocationLine = regexp.MustCompile(`(?i)^\s*[[:xdigit:]]+:\s+R_BPF_\w+\s+(\S+)\s*$`)
	coreLine       = regexp.MustCompile(`(?i)^\s*[[:xdigit:]]+:\s+CO-RE\s`)
	objdumpLine    = regexp.MustCompile(`^\s*[[:xdigit:]]+:((?:\s+[[:xdigit:]]{2}\b){8}(?:(?:\s+[[:xdigit:]]{2}\b){8})?)`)
	addressLine    = regexp.MustCompile(`^\s*[[:xdigit:]]+:\s+\S`)
	bpftoolLine    = regexp.MustCompile(`^\s*\d+:\s*\(([[:xdigit:]]{2})\)`)
	prototypeLine  = regexp.MustCompile(`^\s*[A-Za-z_][\w\s*]*\([\w\s*,.()\[\]]*\):\s*$`)
	opcodesLine    = regexp.MustCompile(`^(?:\s*[[:xdigit:]]{2}\b){8,16}\s*$`)

	targetSuffix = regexp.MustCompile(`\s<[^<>\s]+>\s*$`)
	callSuffix   = regexp.MustCompile(`(?i)call\s+(\w+)#(-?\d+)`)
	branchLabel  = regexp.MustCompile(`^(\.L|LBB|L\d+$)`)
)

// listing is what the parser remembers about pasted output.
type listing struct {
	objdump, bpftool bool
	forBigEndian     int  // instructions whose bytes match only as big-endian, less the reverse
	halfShown        bool // GNU objdump puts the second slot's bytes on the next line

	// bareCalls are the calls by number that objdump printed. It prints calls to
	// helpers and to functions alike, so only the bytes tell them apart.
	bareCalls []bareCall
}

type bareCall struct {
	site
	bytesShown bool
}

// pastedLine reads the current line if it is one that objdump or bpftool prints.
func (p *parser) pastedLine() (is bool, err error) {
	line := p.line.Uncommented()
	switch {
	case p.inComment:
		return false, nil
	case strings.EqualFold(strings.TrimSpace(p.line.Text), BigEndianComment):
		p.forBigEndian++
		return true, nil
	case !strings.Contains(line, ":"):
		return p.bpftool && opcodesLine.MatchString(line), nil
	case headerLine.MatchString(line), prototypeLine.MatchString(line), coreLine.MatchString(line):
		return true, nil
	}
	if m := sectionLine.FindStringSubmatch(line); m != nil {
		p.objdump = true
		return true, p.enter(m[1], elf.SHF_ALLOC|elf.SHF_EXECINSTR)
	}
	if m := symbolLine.FindStringSubmatch(line); m != nil {
		p.objdump = true
		return true, p.pastedSymbol(m[1])
	}
	if m := relocationLine.FindStringSubmatch(line); m != nil {
		return true, p.pastedRelocation(m[1])
	}
	if m := bpftoolLine.FindStringSubmatchIndex(line); m != nil {
		p.bpftool = true
		return true, p.bpftoolInstruction(m[1], line[m[2]:m[3]] == "18")
	}
	if m := objdumpLine.FindStringSubmatchIndex(line); m != nil {
		raw, _ := hex.DecodeString(strings.Join(strings.Fields(line[m[2]:m[3]]), "")) // the pattern admits only hex
		return true, p.objdumpInstruction(m[1], raw)
	}
	if (p.objdump || targetSuffix.MatchString(line)) && addressLine.MatchString(line) {
		return true, p.objdumpInstruction(strings.Index(line, ":")+1, nil)
	}
	return false, nil
}

func (p *parser) pastedSymbol(name string) error {
	s := p.symbol(name)
	switch {
	case !branchLabel.MatchString(name):
		s.kind, s.bind = elf.STT_FUNC, elf.STB_GLOBAL
	case s.defined():
		return nil // objdump numbers its own labels afresh in each function
	}
	return p.define(name)
}

// pastedRelocation applies to the instruction before it, whose addend is in place.
func (p *parser) pastedRelocation(name string) error {
	if len(p.section.origins) == 0 {
		return p.line.Errorf(0, "no instruction comes before this relocation")
	}
	in := p.section
	r := relocation{offset: in.origins[len(in.origins)-1].offset, kind: object.RelocCall, line: p.line}
	if len(in.data)-r.offset > isa.SlotSize {
		r.kind = object.RelocWide
	} else if n := len(p.bareCalls); n > 0 && p.bareCalls[n-1].section == in && p.bareCalls[n-1].offset == r.offset {
		p.makeLocal(p.bareCalls[n-1].site)
		p.bareCalls = p.bareCalls[:n-1]
	}
	return p.whenKnown(false, func() error {
		if r.within = p.sectionsByName[name]; r.within == nil {
			r.symbol = p.symbol(name)
		}
		in.relocations = append(in.relocations, r)
		return nil
	})
}

func (p *parser) bpftoolInstruction(from int, wide bool) error {
	line := p.line.Text
	if m := callSuffix.FindStringSubmatchIndex(line); m != nil {
		// After a helper's name comes its address in that kernel, which is of no use.
		if _, known := object.HelperID(line[m[2]:m[3]]); !known {
			line = line[:m[2]] + strings.Repeat(" ", m[4]-m[2]) + line[m[4]:]
		}
	}
	line, _, _ = strings.Cut(line, ";") // the verifier's log goes on with what it knows
	p.start(line, min(from, len(line)))
	if n := len(p.tokens); wide && n == 4 {
		p.tokens = slices.Insert(p.tokens, n-1, token{kind: tokenWord, folded: "ll"})
	}
	s, err := p.statement()
	if err != nil {
		return err
	}
	return p.emit(s)
}

// objdumpInstruction goes by the text, which may have been edited, and takes
// from the bytes only what objdump leaves out of it.
func (p *parser) objdumpInstruction(from int, raw []byte) error {
	line := p.line.Uncommented()
	p.start(line[:from]+targetSuffix.ReplaceAllString(line[from:], ""), from)
	if half := p.halfShown; raw != nil && (p.atEnd() || p.peek().is("ld_pseudo") || p.peek().is("<")) {
		if p.halfShown = false; half {
			return nil
		}
		return p.write(raw)
	}
	s, err := p.statement()
	if err != nil {
		return err
	}
	at := p.here()
	p.halfShown = raw != nil && len(raw) < s.form.Slots()*isa.SlotSize
	var shown isa.Instruction
	if raw != nil {
		shown = p.slotAt(raw)
	}
	switch {
	case s.form.Op == isa.LoadPacket && len(s.operands) == 0:
		s.operands = []operand{{isa.OperandImm, value{n: big.NewInt(int64(shown.Imm))}}}
	case s.form.Op == isa.AtomicAdd && shown.Opcode == s.ins.Opcode:
		s.ins.Imm = shown.Imm // without --mcpu, LLVM prints a 32-bit fetch as a plain add
	case s.form.Op == isa.CallHelper && s.literals == 1 && s.operands[0].isNumber():
		p.bareCalls = append(p.bareCalls, bareCall{at, raw != nil})
		if shown.Opcode == s.ins.Opcode {
			s.ins.Src = shown.Src
		}
	}
	if err := p.emit(s); err != nil {
		return err
	}
	if raw != nil {
		p.voteOnOrder(p.slotAt(at.section.data[at.offset:]), raw)
	}
	return nil
}

func (p *parser) voteOnOrder(ins isa.Instruction, raw []byte) {
	if bytes.HasPrefix(raw, isa.Encode([]isa.Instruction{ins}, isa.BigEndian)) {
		p.forBigEndian++
	}
	if bytes.HasPrefix(raw, isa.Encode([]isa.Instruction{ins}, isa.LittleEndian)) {
		p.forBigEndian--
	}
}

// settleCalls decides which calls in a listing without bytes are to functions:
// those that go backwards, or land on one. It also notes any call that the
// listing leaves unresolved.
func (p *parser) settleCalls() error {
	type place struct {
		section *section
		offset  int64
	}
	functions := map[place]string{}
	for _, s := range p.symbols {
		if s.kind == elf.STT_FUNC {
			functions[place{s.section, int64(s.offset)}] = s.name
		}
	}
	var doubt error
	usesHelpers := false
	for _, call := range p.bareCalls {
		ins := p.slotAt(call.section.data[call.offset:])
		callee, lands := functions[place{call.section, int64(call.offset) + (int64(ins.Imm)+1)*isa.SlotSize}]
		if ins.Imm == -1 || ins.Src == object.SrcCallLocal && !lands && len(functions) > 0 {
			p.unresolved = call.line.Errorf(0, "the listing does not say what this calls: make it with objdump -dr, which shows relocations")
		}
		switch {
		case call.bytesShown:
		case !lands && ins.Imm >= 0:
			usesHelpers = true
		default:
			p.makeLocal(call.site)
			if helper := object.HelperName(ins.Imm); helper != "" {
				doubt = call.line.Errorf(0, "this may call %s or %s: write the name, or make the listing with its bytes", callee, helper)
			}
		}
	}
	if usesHelpers {
		return doubt
	}
	return nil
}

func (p *parser) makeLocal(call site) {
	slot := call.section.data[call.offset:]
	ins := p.slotAt(slot)
	ins.Src = object.SrcCallLocal
	copy(slot, isa.Encode([]isa.Instruction{ins}, p.Order))
}

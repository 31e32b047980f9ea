package enginetest

import (
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

// FuzzEngines compares the engines on whatever bytecode is valid. It starts from
// generated programs, and reaches those that the generator would never write.
func FuzzEngines(f *testing.F) {
	for seed, added := uint64(0), 0; added < 40; seed++ {
		p := progen.Generate(seed)
		if len(p.Lines) > 120 {
			continue
		}
		var flags uint8
		for i, flag := range p.Flags() {
			if *flag.On {
				flags |= 1 << i
			}
		}
		f.Add(isa.Encode(asm.MustAssemble(p.String()), isa.LittleEndian), uint16(seed), uint8(p.Length-1), flags)
		added++
	}
	all := configurations()
	f.Fuzz(func(t *testing.T, bytecode []byte, seed uint16, length, flags uint8) {
		code, _ := isa.Decode(bytecode[:len(bytecode)&^(isa.SlotSize-1)], isa.LittleEndian)
		p := &progen.Program{Seed: uint64(seed), Length: int(length) + 1, Lines: repair(code)}
		for i, flag := range p.Flags() {
			*flag.On = flags>>i&1 != 0
		}
		s, err := newSubject(p)
		if err == nil {
			_, err = newHost(s, Engines()[0], 1)
		}
		if err != nil {
			t.Skip(err)
		}
		if err := Compare(p, share(all, p.Seed)); err != nil {
			t.Fatal(err)
		}
	})
}

// repair spells code with what would most often get it refused put right, so that few mutations are wasted.
func repair(code []isa.Instruction) (lines []string) {
	code = slices.Concat(code, asm.MustAssemble("exit"))
	for at := 0; at < len(code); at += code[at].Form().Slots() {
		ins := &code[at]
		ins.Dst, ins.Src = ins.Dst%(isa.R10+1), ins.Src%(isa.R10+1)
		target, jumps := ins.Target(at)
		if form := ins.Form(); form == nil || at+form.Slots() >= len(code) && form.Op != isa.Exit ||
			ins.Writes().Has(isa.R10) || jumps && (target < 0 || target >= len(code)) {
			*ins = asm.MustAssemble("r0 += r1")[0]
		}
		lines = append(lines, isa.Format(code, at))
	}
	return lines
}

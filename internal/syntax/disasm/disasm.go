// Package disasm prints linked objects as assembly that assembles again, and as graphs.
package disasm

import (
	"fmt"
	"path"
	"strings"
	"unicode"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/isa"
)

// Options configure a listing or a graph.
type Options struct {
	Mnemonic bool   // rather than LLVM's syntax
	Program  string // if set, only this function or section and what it uses
}

type printer struct {
	strings.Builder
	*object.Object
	Options
	selection
	names
}

func newPrinter(o *object.Object, options Options) (*printer, error) {
	selection, err := choose(o, options.Program)
	return &printer{Object: o, Options: options, selection: selection, names: newNames(o)}, err
}

// Listing returns an object as text. It fails only if there is no such program.
func Listing(o *object.Object, options Options) (string, error) {
	p, err := newPrinter(o, options)
	if err != nil {
		return "", err
	}
	if o.ByteOrder == isa.BigEndian {
		fmt.Fprintln(p, assembler.BigEndianComment)
	}
	section := ""
	for _, f := range p.functions {
		if f.Section != section {
			section = f.Section
			p.section(section, "ax")
		}
		p.function(f)
	}
	p.data()
	return strings.TrimPrefix(p.String(), "\n"), nil
}

func (p *printer) section(name, flags string) {
	if name == ".text" {
		fmt.Fprint(p, "\n\t.text\n")
	} else {
		fmt.Fprintf(p, "\n\t.section %s,%q\n", quoteSection(name), flags)
	}
}

func (p *printer) function(f *object.Function) {
	if name := p.labels[f.Start]; !isBare(p.Object) {
		fmt.Fprintln(p)
		if f.Global {
			fmt.Fprintf(p, "\t.globl %s\n", name)
		}
		fmt.Fprintf(p, "\t.type %s,@function\n", name)
	}
	var shown object.Line
	for at := range instructions(p.Object, f) {
		if label, ok := p.labels[at]; ok {
			fmt.Fprintf(p, "%s:\n", label)
		}
		p.WriteString(p.lines(at, &shown))
	}
}

// lines returns what a listing has for Code[at], apart from its label.
func (p *printer) lines(at int, shown *object.Line) string {
	text, note := p.instruction(at)
	if note != "" {
		note = " " + note
	}
	lines := fmt.Sprintf("\t%-39s # %d%s\n", text, at, note)
	if source := p.newLine(at, shown); source != "" {
		return "\t# " + source + "\n" + lines
	}
	return lines
}

// newLine describes the source line of Code[at], unless that is the one last shown.
func (p *printer) newLine(at int, shown *object.Line) string {
	line := p.LineAt(at)
	if line == nil || line.File == shown.File && line.Line == shown.Line {
		return ""
	}
	*shown = *line
	place := fmt.Sprintf("%s:%d", path.Base(line.File), line.Line)
	if source := strings.TrimSpace(line.Text); source != "" {
		place += ": " + source
	}
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, place)
}

// instruction returns the text of Code[at], and a note about it.
func (p *printer) instruction(at int) (text, note string) {
	ins, form := p.Code[at], isa.FormAt(p.Code, at)
	if form == nil {
		word := p.ByteOrder.Binary().Uint64(isa.Encode(p.Code[at:at+1], p.ByteOrder))
		return fmt.Sprintf(".quad %#016x", word), "not an instruction"
	}
	template := p.pick(form.LLVM, form.Mnemonic)
	address := func(name string) string {
		return fmt.Sprintf(p.pick("r%d = %s ll", "lddw %%r%d, %s"), ins.Dst, name)
	}
	target, jumps := ins.Target(at)
	label, labelled := p.labels[target]
	switch ref, refers := p.RefAt(at); {
	case refers && form.Op == isa.CallBTF:
		return "call " + p.refs[ref], ""
	case refers:
		offset := int64(p.Code[at+1].Imm)
		return address(p.address(ref, offset)), stringAt(&p.Refs[ref], offset)
	case form.Op == isa.LoadCodeAddress && labelled && !isBare(p.Object):
		return address(label), ""
	case form.Op.IsWide() && ins.Src != 0 && p.Code[at+1].Imm == 0 && !p.Mnemonic:
		// This is all that LLVM knows of these forms, so the RFC's name is the note.
		return fmt.Sprintf("ld_pseudo r%d, %d, %d", ins.Dst, ins.Src, ins.Imm), isa.Expand(strings.TrimPrefix(template, "r{dst} = "), p.Code, at)
	case jumps && labelled:
		before, after, _ := strings.Cut(strings.NewReplacer("pc{far}", "\n", "{far}", "\n", "{jump}", "\n").Replace(template), "\n")
		return isa.Expand(before, p.Code, at) + label + after, ""
	case form.Op == isa.CallHelper:
		note = object.HelperName(ins.Imm)
	case form.Op == isa.LoadPacket && ins.Imm == 0:
		template = strings.Replace(template, " + {imm}", "", 1) // the only way that LLVM reads it
	}
	return isa.Expand(template, p.Code, at), note
}

func (p *printer) pick(llvm, mnemonic string) string {
	if p.Mnemonic {
		return mnemonic
	}
	return llvm
}

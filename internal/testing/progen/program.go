// Package progen generates valid programs from a seed, to test engines with.
//
// Programs are assembly, so that one which shows a bug can be shrunk line by
// line, read, and kept. They are made of the idioms that an optimiser looks for
// and of their near misses. Most run to the end, and fold all that they computed
// into r0. host.go describes the memory and helpers that they expect.
package progen

import (
	"fmt"
	"strconv"
	"strings"
)

// A Program is assembly, and how to load it.
type Program struct {
	Seed   uint64 // it also decides what memory holds in each run
	Length int    // of input that the code may take for granted

	BigEndian     bool
	ContextInR1   bool
	ReadOnlyInput bool
	MovesInput    bool // whether the host has MoveInput and TailCall
	Entries       bool // whether the targets of local calls are programs too
	Probes        bool // whether the host answers loads, as ProbeOf says

	Lines []string // each an instruction, or a label with its colon
}

// A Flag is one of a Program's switches, with its name in the text form.
type Flag struct {
	Name string
	On   *bool
}

// Flags returns the program's switches.
func (p *Program) Flags() []Flag {
	return []Flag{
		{"big-endian", &p.BigEndian}, {"context", &p.ContextInR1}, {"read-only", &p.ReadOnlyInput},
		{"moves", &p.MovesInput}, {"entries", &p.Entries}, {"probes", &p.Probes},
	}
}

// IsLabel reports whether one of a program's Lines is a label.
func IsLabel(line string) bool { return strings.HasSuffix(line, ":") }

const header = "#!"

// String returns assembly whose first line, a comment, holds the other fields.
func (p *Program) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s seed=%d length=%d", header, p.Seed, p.Length)
	for _, flag := range p.Flags() {
		if *flag.On {
			text.WriteString(" " + flag.Name)
		}
	}
	text.WriteString("\n")
	for _, line := range p.Lines {
		if !IsLabel(line) {
			text.WriteString("\t")
		}
		text.WriteString(line + "\n")
	}
	return text.String()
}

// Parse is the inverse of Program.String. It drops comments and indentation.
func Parse(text string) (*Program, error) {
	p := &Program{}
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if settings, ok := strings.CutPrefix(line, header); ok {
			for setting := range strings.FieldsSeq(settings) {
				if err := p.set(setting); err != nil {
					return nil, err
				}
			}
		} else if line != "" && line[0] != '#' {
			p.Lines = append(p.Lines, line)
		}
	}
	return p, nil
}

func (p *Program) set(setting string) (err error) {
	name, value, _ := strings.Cut(setting, "=")
	switch name {
	case "seed":
		p.Seed, err = strconv.ParseUint(value, 10, 64)
		return err
	case "length":
		p.Length, err = strconv.Atoi(value)
		return err
	}
	for _, flag := range p.Flags() {
		if flag.Name == setting {
			*flag.On = true
			return nil
		}
	}
	return fmt.Errorf("%q is not a setting of a program", setting)
}

package disasm

import (
	"fmt"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// Graph returns the control flow in Graphviz's DOT language: a box for each basic
// block, named by its first instruction, and a cluster for each function. A
// condition's edges are labelled, and calls are dashed.
func Graph(o *object.Object, options Options) (string, error) {
	p, err := newPrinter(o, options)
	if err != nil {
		return "", err
	}
	fmt.Fprint(p, "digraph bpf {\n\tnode [shape=box, fontname=\"monospace\"];\n")
	// An edge inside a cluster would pull its other end into it.
	var edges strings.Builder
	for _, f := range p.functions {
		fmt.Fprintf(p, "\tsubgraph cluster_%d {\n\t\tlabel=\"%s\";\n", f.Start, dotEscaper.Replace(f.Name))
		for _, block := range p.blocks(f) {
			p.block(block)
			p.edges(&edges, block, f.End)
		}
		fmt.Fprint(p, "\t}\n")
	}
	fmt.Fprintf(p, "%s}\n", &edges)
	return p.String(), nil
}

var dotEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;", "\n", `\l`)

// blocks divides a function's instructions, by index, into basic blocks.
func (p *printer) blocks(f *object.Function) [][]int {
	var blocks [][]int
	ended := true
	for at := range instructions(p.Object, f) {
		if ended || p.labels[at] != "" {
			blocks = append(blocks, nil)
		}
		blocks[len(blocks)-1] = append(blocks[len(blocks)-1], at)
		form := isa.FormAt(p.Code, at)
		ended = form == nil || form.Op == isa.Exit || form.Op == isa.Jump || form.Has(isa.OperandJump)
	}
	return blocks
}

func (p *printer) block(block []int) {
	var label strings.Builder
	if name := p.labels[block[0]]; name != "" {
		fmt.Fprintf(&label, "%s:\n", name)
	}
	var shown object.Line
	for _, at := range block {
		if line := p.newLine(at, &shown); line != "" {
			fmt.Fprintf(&label, "# %s\n", line)
		}
		text, note := p.instruction(at)
		if note != "" {
			text += "  # " + note
		}
		fmt.Fprintf(&label, "%4d: %s\n", at, text)
	}
	fmt.Fprintf(p, "\t\tb%d [label=\"%s\"];\n", block[0], dotEscaper.Replace(label.String()))
}

func (p *printer) edges(out *strings.Builder, block []int, end int) {
	edge := func(to int, attributes string) { fmt.Fprintf(out, "\tb%d -> b%d%s;\n", block[0], to, attributes) }
	for i, at := range block {
		form := isa.FormAt(p.Code, at)
		if form == nil || form.Op == isa.Exit {
			return
		}
		taken, onward := "", ""
		switch {
		case form.Op == isa.CallLocal, form.Op == isa.LoadCodeAddress:
			taken = " [style=dashed]"
		case form.Op != isa.Jump && form.Has(isa.OperandJump):
			taken, onward = ` [label="yes"]`, ` [label="no"]`
		}
		if target, ok := p.Code[at].Target(at); ok && p.labels[target] != "" {
			edge(target, taken)
		}
		if next := at + form.Slots(); i == len(block)-1 && form.Op != isa.Jump && next < end {
			edge(next, onward)
		}
	}
}

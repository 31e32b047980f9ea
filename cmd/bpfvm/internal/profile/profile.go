// Package profile counts a trace's instructions by call stack, for pprof.
package profile

import (
	"io"

	pprof "github.com/google/pprof/profile"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/isa"
)

// maxNodes bounds the memory that a recursive program can take. Past it, a new stack loses its callers.
var maxNodes = 1 << 18

// A Profile is a tree of the call stacks of one module. The zero Profile is empty.
type Profile struct {
	nodes []*node
	find  map[edge]*node
	stack []*node // of the last step
}

type edge struct {
	caller      *node
	instruction int
}

// A node is an instruction under some callers.
type node struct {
	bpfvm.Location
	caller *node
	count  int64
}

// Add counts a step. It is a trace function.
func (p *Profile) Add(step *bpfvm.Step) {
	if step.Resumed {
		return
	}
	at := edge{instruction: step.Instruction}
	if step.Depth > 0 {
		at.caller = p.stack[step.Depth-1]
	}
	n := p.find[at]
	if n == nil && len(p.nodes) >= maxNodes {
		at.caller = nil
		n = p.find[at]
	}
	if n == nil {
		if p.find == nil {
			p.find = map[edge]*node{}
		}
		n = &node{Location: step.Location, caller: at.caller}
		p.find[at], p.nodes = n, append(p.nodes, n)
	}
	n.count++
	p.stack = append(p.stack[:step.Depth], n)
}

// Write writes the profile of the object with a name, compressed.
func (p *Profile) Write(out io.Writer, name string) error {
	unit := &pprof.ValueType{Type: "instructions", Unit: "count"}
	// The mapping says that it has its symbols, so that pprof does not look for a binary.
	mapping := &pprof.Mapping{ID: 1, File: name, HasFunctions: true, HasFilenames: true, HasLineNumbers: true, HasInlineFrames: true}
	result := &pprof.Profile{SampleType: []*pprof.ValueType{unit}, PeriodType: unit, Period: 1, Mapping: []*pprof.Mapping{mapping}}
	functions, locations := map[[2]string]*pprof.Function{}, map[int]*pprof.Location{}
	for _, n := range p.nodes {
		key := [2]string{n.Function, n.File}
		if functions[key] == nil {
			functions[key] = &pprof.Function{ID: uint64(len(functions) + 1), Name: n.Function, Filename: n.File}
			result.Function = append(result.Function, functions[key])
		}
		if locations[n.Instruction] == nil {
			address, lines := uint64(n.Instruction)*isa.SlotSize, []pprof.Line{{Function: functions[key], Line: int64(n.Line)}}
			locations[n.Instruction] = &pprof.Location{ID: uint64(len(locations) + 1), Mapping: mapping, Address: address, Line: lines}
			result.Location, mapping.Limit = append(result.Location, locations[n.Instruction]), max(mapping.Limit, address+isa.SlotSize)
		}
		sample := &pprof.Sample{Value: []int64{n.count}}
		for frame := n; frame != nil; frame = frame.caller {
			sample.Location = append(sample.Location, locations[frame.Instruction]) // callers come first in nodes
		}
		result.Sample = append(result.Sample, sample)
	}
	return result.Write(out)
}

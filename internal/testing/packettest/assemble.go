package packettest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	ebpfasm "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

// Each collection has one data section, which assembly calls "globals".
const (
	globalsSection = ".bss"
	globalsSize    = 64
)

func isLabel(line string) bool { return strings.HasSuffix(line, ":") }

// A reference is a name that the loader resolves, and the src field that says what it names.
type reference struct {
	name string
	kind ebpfasm.Register
}

// Assemble reads LLVM's syntax, with statements and labels apart on lines or
// between semicolons. "r1 = NAME ll" loads a function if NAME is a label, and
// otherwise a map. A call may name a label, a helper or a kfunc.
func Assemble(source string) (ebpfasm.Instructions, error) {
	var statements []string
	labels, count := map[string]int{}, 0
	for statement := range strings.FieldsFuncSeq(source, func(r rune) bool { return r == '\n' || r == ';' }) {
		if statement = strings.TrimSpace(statement); isLabel(statement) {
			labels[strings.TrimSuffix(statement, ":")] = count
		} else if statement != "" {
			count++
		}
		statements = append(statements, statement)
	}
	references := make([]reference, 0, count)
	for i, statement := range statements {
		if statement != "" && !isLabel(statement) {
			var r reference
			statements[i], r = takeReference(statement, labels)
			references = append(references, r)
		}
	}
	code, err := asm.Assemble(strings.Join(statements, "\n"))
	if err != nil {
		return nil, err
	}
	instructions, err := ebpfasm.AppendInstructions(nil, bytes.NewReader(isa.Encode(code, isa.LittleEndian)), binary.LittleEndian, "linux")
	if err != nil {
		return nil, err
	}
	for i, r := range references {
		if r.name == "" {
			continue
		}
		instructions[i].Src = r.kind
		instructions[i] = instructions[i].WithReference(r.name)
		if at, ok := labels[r.name]; ok && at == count {
			return nil, fmt.Errorf("the function %s is empty", r.name)
		} else if ok {
			instructions[at] = instructions[at].WithSymbol(r.name)
		}
	}
	return instructions, nil
}

// takeReference replaces with zero a name that package asm cannot resolve.
func takeReference(statement string, labels map[string]int) (string, reference) {
	if name, ok := strings.CutPrefix(statement, "call "); ok {
		if _, ok := labels[name]; ok {
			return "call 0", reference{name, ebpfasm.PseudoCall}
		}
		if strings.HasPrefix(name, "bpf_iter_") || strings.HasPrefix(name, "mem") {
			return "call 0", reference{name, ebpfasm.PseudoKfuncCall}
		}
	}
	load, isWide := strings.CutSuffix(statement, " ll")
	register, name, _ := strings.Cut(load, " = ")
	if !isWide || name == "" || name[0] < 'a' {
		return statement, reference{}
	}
	r := reference{name, ebpfasm.PseudoMapFD}
	if _, ok := labels[name]; ok {
		r.kind = ebpfasm.PseudoFunc
	} else if name == "globals" {
		r = reference{globalsSection, ebpfasm.PseudoMapValue}
	}
	return register + " = 0 ll", r
}

// WithLock returns the type of a map's value that has a spin lock at an offset.
func WithLock(size, offset uint32) btf.Type {
	lock := &btf.Struct{Name: "bpf_spin_lock", Size: 4}
	return &btf.Struct{Size: size, Members: []btf.Member{{Name: "lock", Type: lock, Offset: btf.Bits(8 * offset)}}}
}

// lockOffset is the inverse of WithLock.
func lockOffset(spec *ebpf.MapSpec) (int, bool) {
	value, ok := spec.Value.(*btf.Struct)
	if !ok {
		return 0, false
	}
	return int(value.Members[0].Offset.Bytes()), true
}

func (c *Case) order() binary.ByteOrder {
	if c.BigEndian {
		return binary.BigEndian
	}
	return binary.LittleEndian
}

// A subject is a Case that has been assembled. foreign is nil if no program is.
type subject struct {
	*Case
	own, foreign *ebpf.CollectionSpec
}

func newSubject(c *Case) (*subject, error) {
	s := &subject{Case: c, own: c.emptyCollection()}
	for _, p := range c.Programs {
		instructions, err := Assemble(strings.Join(p.Lines, "\n"))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
		home := s.own
		if p.Foreign {
			if s.foreign == nil {
				s.foreign = c.emptyCollection()
				// This sorts first, so that a map has another handle in each collection.
				s.foreign.Maps["a"] = &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
			}
			home = s.foreign
		}
		home.Programs[p.Name] = &ebpf.ProgramSpec{Name: p.Name, Type: c.Type, Instructions: instructions}
	}
	return s, nil
}

func (c *Case) emptyCollection() *ebpf.CollectionSpec {
	spec := &ebpf.CollectionSpec{
		ByteOrder: c.order(), Programs: map[string]*ebpf.ProgramSpec{},
		Maps: map[string]*ebpf.MapSpec{globalsSection: {Type: ebpf.Array, KeySize: 4, ValueSize: globalsSize, MaxEntries: 1}},
	}
	for _, m := range c.Maps {
		if m.InnerOf == "" {
			spec.Maps[m.Name] = m.MapSpec
		}
	}
	return spec
}

package bpfvm

import (
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/bpfvm/bpfvm/internal/base/safefile"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Spec is code and data that have been read but not loaded. It never changes,
// so it can be loaded any number of times, from any goroutine.
type Spec object.Opaque

// ReadFile reads an ELF object, as clang or GCC writes it for BPF.
func ReadFile(path string) (*Spec, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close() //nolint:errcheck // It was only read.
	data, err := safefile.ReadAll(file, path, object.MaxFileSize)
	if err != nil {
		return nil, err
	}
	spec, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return spec, nil
}

// Parse is [ReadFile] for an object that is in memory.
func Parse(elf []byte) (*Spec, error) {
	o, err := object.ParseELF(elf)
	if err != nil {
		return nil, err
	}
	return (*Spec)(object.Hide(o)), nil
}

// NewSpec returns a Spec with one program, "main", that starts at the first
// instruction. Use [isa.Decode] to get instructions from raw bytecode.
func NewSpec(code []isa.Instruction, order isa.ByteOrder) *Spec {
	return (*Spec)(object.Hide(object.FromCode(slices.Clone(code), order)))
}

// linked returns nil for a Spec that did not come from this package.
func (s *Spec) linked() *object.Object { return object.Reveal((*object.Opaque)(s)) }

// Programs returns the names of the functions that can be run.
func (s *Spec) Programs() []string {
	if s.linked() == nil {
		return []string{}
	}
	return functionNames(s.linked().Programs())
}

func functionNames(functions []*object.Function) []string {
	names := make([]string, len(functions))
	for i, f := range functions {
		names[i] = f.Name
	}
	return names
}

// A programIndex holds the index of each program whose name is its own. A host may
// ask for every program by name, and a guest chooses how many there are.
type programIndex map[string]int

func indexPrograms(programs []*object.Function) programIndex {
	const shared = -1
	index := make(programIndex, len(programs))
	for i, f := range programs {
		if _, seen := index[f.Name]; seen {
			i = shared
		}
		index[f.Name] = i
	}
	maps.DeleteFunc(index, func(name string, i int) bool { return i == shared || name == "" })
	return index
}

// find returns the index of the program that name picks, as Module.Program describes.
func (index programIndex) find(programs []*object.Function, name string) (int, error) {
	if i, ok := index[name]; ok {
		return i, nil
	}
	rules := []func(*object.Function) bool{
		func(f *object.Function) bool { return f.Name == name },
		func(f *object.Function) bool { return f.Section == name },
	}
	if name == "" {
		rules = []func(*object.Function) bool{
			func(*object.Function) bool { return true },
			func(f *object.Function) bool { return !f.InText() },
		}
	}
	for _, matches := range rules {
		if first := slices.IndexFunc(programs, matches); first >= 0 && !slices.ContainsFunc(programs[first+1:], matches) {
			return first, nil
		}
	}
	return 0, object.CannotChoose(name, functionNames(programs), name == "")
}

// ErrNoProgram matches the error for a name that picks no program, or more than one.
var ErrNoProgram = object.ErrNoProgram

package object

import (
	"debug/elf"
	"fmt"
	"strings"
)

// A linker builds an Object from an ELF file.
type linker struct {
	*elfFile
	object *Object
	gnu    gnuQuirks

	code     map[*section][]piece // each code section's functions, in order
	maps     map[*section][]int   // each maps section's Refs, in order
	data     map[*section]int     // each data section's Ref
	common   map[*symbol]int      // each common symbol's Ref
	externs  map[string]int       // each undefined symbol's Ref
	routines map[string]int       // where in Code each support routine starts

	placed   []*section // the keys of data, in the order of their Refs
	dataSize uint64
	pointers int
	flaws    []*Flaw // in the order found
}

// ParseELF reads and links a relocatable object, as clang, bpf-gcc and rustc
// emit. The result shares no memory with data. An instruction that cannot be linked
// is poisoned, and is an error only if that leaves no program to run.
func ParseELF(data []byte) (*Object, error) {
	file, err := readELF(data)
	if err != nil {
		return nil, err
	}
	l := &linker{
		elfFile:  file,
		object:   &Object{ByteOrder: file.order},
		gnu:      detectGNU(file),
		code:     map[*section][]piece{},
		maps:     map[*section][]int{},
		data:     map[*section]int{},
		common:   map[*symbol]int{},
		externs:  map[string]int{},
		routines: map[string]int{},
	}
	for _, step := range []func() error{l.layOutCode, l.layOutData, l.checkStripped, l.relocateCode, l.relocatePointers} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	if len(l.object.Code) == 0 && len(l.object.Refs) == 0 {
		return nil, ErrNoCode
	}
	if len(l.object.Code) > MaxInstructions {
		return nil, tooMuchCode(uint64(len(l.object.Code)))
	}
	if s := file.sectionNamed("license"); s != nil {
		l.object.License = string(untilNUL(s.data))
	}
	l.choosePrograms()
	l.readBTF(data)
	if err := l.poison(); err != nil {
		return nil, err
	}
	return l.object, nil
}

// refuse records why Code[index] cannot be linked.
func (l *linker) refuse(index int, err error) {
	l.flaws = append(l.flaws, &Flaw{Index: index, Reason: err.Error(), Fatal: true})
}

// poison applies the flaws. It returns one as an error if they stop every program.
func (l *linker) poison() error {
	if len(l.flaws) == 0 {
		return nil
	}
	o := l.object
	for _, flaw := range l.flaws {
		o.Poison(flaw)
	}
	flaws := o.poisoned()
	if o.spread(flaws); !flaws.StopAll(o.Programs()) {
		return nil
	}
	first := flaws.First(o.Programs())
	f := o.FunctionAt(first.Index)
	return fmt.Errorf("function %q, instruction %d: %w", f.Name, first.Index-f.Start, first)
}

// A role is what the linker makes of a section.
type role uint8

const (
	roleNone     role = iota
	roleCode          // functions
	roleMaps          // definitions of maps
	roleData          // variables and constants
	roleMetadata      // meant for tools, but treated as data if the program refers to it
)

func (s *section) role() role {
	switch {
	case s.kind != elf.SHT_PROGBITS && s.kind != elf.SHT_NOBITS:
		return roleNone
	case s.name == ".maps" || s.name == "maps" || strings.HasPrefix(s.name, "maps/"):
		return roleMaps
	case s.flags&elf.SHF_EXECINSTR != 0 || len(s.symbols) > 0 && s.symbols[0].kind == elf.STT_FUNC:
		return roleCode
	case s.flags&elf.SHF_ALLOC == 0, s.name == "license", s.name == "version", s.name == ".eh_frame", strings.HasPrefix(s.name, ".BTF"):
		return roleMetadata
	}
	return roleData
}

func (l *linker) addRef(ref Ref) int {
	l.object.Refs = append(l.object.Refs, ref)
	return len(l.object.Refs) - 1
}

// extern returns the Ref of an undefined symbol. ELF does not say whether that
// is a function, so it counts as a variable until something shows otherwise.
func (l *linker) extern(name string, weak bool) int {
	ref, ok := l.externs[name]
	if !ok {
		ref = l.addRef(Ref{Kind: ExternVariable, Name: name, Weak: weak})
		l.externs[name] = ref
	}
	return ref
}

func (l *linker) externFunction(name string, weak bool) int {
	ref := l.extern(name, weak)
	l.object.Refs[ref].Kind = ExternFunction
	return ref
}

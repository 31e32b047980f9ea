package object

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cilium/ebpf/btf"
)

// ErrNoBTF is what [Object.Types] returns for an object without type information.
var ErrNoBTF = errors.New("the object has no BTF: build it with -g")

// Types is what an object's BTF says. It is shared, so do not change it.
type Types struct {
	Spec    *btf.Spec
	Funcs   map[int]*btf.Func // by the index in Code at which each starts
	CORE    []CORERelocation  // ordered by Index
	Externs map[string]Extern // by name
}

// An Extern is the declaration of something that the object does not define.
type Extern struct {
	Section string   // such as ".kconfig" or ".ksyms"; empty if it names none
	Type    btf.Type // a *btf.Var or a *btf.Func
}

// A CORERelocation marks an instruction that depends on how the target lays out a
// type. As it stands, the instruction suits the object's own types.
type CORERelocation struct {
	Index  int // in Code
	Type   btf.Type
	Access string // such as "0:1:2"
	Kind   uint32 // a value of Linux's enum bpf_core_relo_kind
}

// Types decodes the object's BTF, once. The error is [ErrNoBTF] if it has none.
func (o *Object) Types() (*Types, error) {
	if o.types == nil {
		return nil, ErrNoBTF
	}
	return o.types()
}

// A typeSource keeps what decoding needs, until someone asks.
type typeSource struct {
	file         []byte
	declarations []declaration
	strings      *btfStrings
	funcs, core  []annotation
	err          error
}

func (s *typeSource) load() (types *Types, err error) {
	defer func() {
		// Package btf trusts some of what it reads.
		if r := recover(); r != nil {
			err = fmt.Errorf("it is damaged: %v", r)
		}
		if err != nil {
			types, err = nil, fmt.Errorf("the object's BTF cannot be read: %w", err)
		}
	}()
	if s.err != nil {
		return nil, s.err
	}
	types = &Types{Funcs: map[int]*btf.Func{}}
	if types.Spec, err = btf.LoadSpecFromReader(bytes.NewReader(s.file)); err != nil {
		return nil, err
	}
	for _, a := range s.funcs {
		// A function that a linker merged away may have lost its type.
		typ, _ := types.Spec.TypeByID(btf.TypeID(a.words[0]))
		if function, ok := typ.(*btf.Func); ok {
			types.Funcs[a.index] = function
		}
	}
	if types.CORE, err = s.relocations(types.Spec); err != nil {
		return nil, err
	}
	types.Externs, err = s.externs(types.Spec)
	return types, err
}

func (s *typeSource) relocations(spec *btf.Spec) ([]CORERelocation, error) {
	relocations := make([]CORERelocation, len(s.core))
	for i, a := range s.core {
		typ, err := spec.TypeByID(btf.TypeID(a.words[0]))
		if err != nil {
			return nil, err
		}
		relocations[i] = CORERelocation{a.index, typ, s.strings.at(a.words[1]), a.words[2]}
	}
	return relocations, nil
}

func (s *typeSource) externs(spec *btf.Spec) (map[string]Extern, error) {
	externs := map[string]Extern{}
	for _, d := range s.declarations {
		typ, err := spec.TypeByID(btf.TypeID(d.id))
		if err != nil {
			return nil, err
		}
		externs[d.name] = Extern{Section: d.section, Type: typ}
	}
	return externs, nil
}

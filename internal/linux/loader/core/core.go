// Package core relocates code from the types that it was compiled with to a
// kernel's (CO-RE), with libbpf's answers.
//
// Each relocation asks one question about a type of the object: where a field is,
// whether a type exists, what an enumerator's value is. It is answered from the
// kernel's types of the same name, less any ___flavour.
package core

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A kind is a question: a value of Linux's enum bpf_core_relo_kind.
type kind uint32

const (
	fieldOffset kind = iota
	fieldSize
	fieldExists
	fieldSigned
	fieldLeftShift
	fieldRightShift
	localTypeID
	kernelTypeID
	typeExists
	typeSize
	enumeratorExists
	enumeratorValue
	typeMatches
)

func (k kind) ofField() bool      { return k <= fieldRightShift }
func (k kind) ofEnumerator() bool { return k == enumeratorExists || k == enumeratorValue }

func (k kind) asksWhether() bool {
	return k == fieldExists || k == typeExists || k == enumeratorExists || k == typeMatches
}

// Damaged types can be circular or vast. The first two limits are libbpf's, and the
// third is about a second of work.
const (
	maxDepth = 32
	maxPath  = 64
	maxWork  = 1 << 26
)

var errTooComplex = errors.New("its types are circular, or too large to compare")

// GiveTypes is the advice for whatever needs the kernel's types.
const GiveTypes = "name the kernel's BTF, such as /sys/kernel/btf/vmlinux, with --btf or Options.KernelTypes"

// A Relocator answers the relocations of one object. Set its fields before the first.
type Relocator struct {
	// Either may be nil. Without the Kernel's types, the object's Own stand in for them.
	Own, Kernel *btf.Spec
	Order       isa.ByteOrder
	// AsCilium gives cilium/ebpf's answers where they are not libbpf's.
	AsCilium bool

	families    map[family][]btf.Type
	narrowed    map[btf.Type][]btf.Type // the kernel's types that each of the object's may still be
	chosen      map[string]btf.Type     // by essential name, the one whose fields the code reads
	pointerSize uint64                  // the kernel's
	work        int
}

// spend counts the work of looking at something with a name.
func (r *Relocator) spend(name string) error {
	if r.work += 1 + len(name)/64; r.work > maxWork {
		return errTooComplex
	}
	return nil
}

// Apply relocates one instruction of code, or returns why it must be poisoned.
func (r *Relocator) Apply(code []isa.Instruction, relocation object.CORERelocation) *object.Flaw {
	if r.families == nil {
		r.families, r.narrowed, r.chosen = map[family][]btf.Type{}, map[btf.Type][]btf.Type{}, map[string]btf.Type{}
		r.pointerSize = r.kernelPointerSize()
	}
	q := &question{kind: kind(relocation.Kind), root: relocation.Type}
	err := r.relocate(code[relocation.Index:], q, relocation.Access)
	if err == nil {
		return nil
	}
	flaw, ok := errors.AsType[*object.Flaw](err)
	if !ok {
		flaw = &object.Flaw{Reason: fmt.Sprintf("CO-RE cannot relocate %s: %v", q, err), Fatal: true}
	}
	flaw.Index = relocation.Index
	return flaw
}

func (r *Relocator) relocate(code []isa.Instruction, q *question, access string) error {
	if err := cmp.Or(r.spend(q.root.TypeName()), r.spend(access)); err != nil {
		return err
	}
	if r.standsAlone(q) {
		if q.kind != localTypeID && q.kind != kernelTypeID {
			return nil
		}
		// A static linker renumbers types, and leaves the instruction as it was.
		id, err := r.Own.TypeID(q.root)
		if err != nil {
			return err
		}
		return patch(code, answer{loose: true}, answer{value: uint64(id)})
	}
	if err := q.parse(access); err != nil {
		return err
	}
	compiled, err := r.answer(q, q.own, r.Own)
	if err != nil {
		return err
	}
	ask := r.askKernel
	if r.Kernel == nil {
		ask = r.askObject
	}
	wanted, err := ask(q)
	switch {
	case err != nil:
		return err
	case wanted.absent && r.Kernel == nil:
		return &object.Flaw{Reason: fmt.Sprintf("the object's own %.100s has no %s", EssentialName(q.root.TypeName()), q), Fix: GiveTypes, Unsure: true}
	case wanted.absent:
		return &object.Flaw{Reason: fmt.Sprint("the kernel's types have no ", q), Fix: "guard the use with bpf_core_field_exists or bpf_core_type_exists"}
	case r.AsCilium:
		wanted.width = compiled.width
	case accessesMemory(code[0]) && wanted.width != compiled.width && (wanted.extension != compiled.extension || wanted.extension == cannotExtend):
		return &object.Flaw{
			Reason: fmt.Sprintf("%s has another size in the kernel, and only a pointer or an unsigned integer can be resized", q),
			Fix:    "declare it with the kernel's type, or read it with BPF_CORE_READ_BITFIELD",
		}
	}
	return patch(code, compiled, wanted)
}

// standsAlone reports whether the answer comes from the very type that was compiled against.
func (r *Relocator) standsAlone(q *question) bool {
	if q.kind == localTypeID || r.Kernel != nil {
		return q.kind == localTypeID
	}
	return !isFlavour(q.root) || len(r.candidatesOf(q.root)) == 1 && r.candidatesOf(q.root)[0] == q.root
}

// A family is the types of one kind that share an essential name.
type family struct {
	kind reflect.Type
	name string
}

func (r *Relocator) candidatesOf(root btf.Type) []btf.Type {
	if narrowed, ok := r.narrowed[root]; ok {
		return narrowed
	}
	key := family{reflect.TypeOf(root), EssentialName(root.TypeName())}
	candidates, ok := r.families[key]
	if !ok {
		if candidates = ofKind(root, Named(cmp.Or(r.Kernel, r.Own), key.name)); r.Kernel == nil {
			candidates = descriptions(candidates)
		}
		r.families[key] = candidates
	}
	return candidates
}

// askKernel answers from the candidates that have what q refers to, which must agree.
// As in libbpf, the others are then no longer candidates for the same type.
func (r *Relocator) askKernel(q *question) (agreed answer, err error) {
	if q.root.TypeName() == "" {
		return agreed, errors.New("a type without a name cannot be found in the kernel")
	}
	var matching []btf.Type
	var first *place
	for _, candidate := range r.candidatesOf(q.root) {
		found, err := r.find(q, candidate)
		if err != nil {
			return agreed, err
		} else if found == nil {
			continue
		}
		a, err := r.answer(q, found, r.Kernel)
		switch {
		case err != nil:
			return agreed, err
		case first == nil:
			agreed, first = a, found
		case a.value != agreed.value || found.bit != first.bit:
			return agreed, errors.New("the kernel has several types of that name, and they disagree")
		}
		matching = append(matching, candidate)
	}
	if first == nil {
		return r.answer(q, nil, r.Kernel)
	}
	r.narrowed[q.root] = matching
	if q.kind.ofField() {
		r.chosen[EssentialName(q.root.TypeName())] = matching[0]
	}
	return agreed, nil
}

// askObject answers for a flavour without the kernel's types. Any of the object's
// descriptions may be the true one, so there is an answer only if all give it.
func (r *Relocator) askObject(q *question) (agreed answer, err error) {
	for i, candidate := range r.candidatesOf(q.root) {
		found, err := r.find(q, candidate)
		if err != nil {
			return agreed, err
		}
		a, err := r.answer(q, found, r.Own)
		if err != nil {
			return agreed, err
		}
		if i > 0 && (a.value != agreed.value || a.absent != agreed.absent || a.width != agreed.width) {
			return agreed, &object.Flaw{
				Reason: fmt.Sprintf("%s depends on which of the object's descriptions of %.100s is the kernel's", q, EssentialName(q.root.TypeName())),
				Fix:    GiveTypes, Unsure: true,
			}
		}
		agreed = a
	}
	return agreed, nil
}

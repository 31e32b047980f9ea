// Package rules puts Linux 6.18 in the verifier's terms, as a privileged loader finds it. Its
// facts come from package abi, the table of helpers, and the BTF of the object and the kernel.
package rules

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// Linux's limits on nested calls, on the undecided branches of one path, and on a program's maps.
const (
	maxFrames  = 8
	maxPending = 8192
	maxMaps    = 64
)

// rules holds what the programs of one object share.
type rules struct {
	*loader.Manifest
	vmlinux     *btf.Spec     // the kernel's types, or nil if the caller named none
	refs        []*proof.Type // of data sections and maps, like Object.Refs
	flaws       []error       // in the definitions of maps, likewise
	misdeclared []bool        // of kfuncs, likewise
	structs     map[btf.Type]*proof.Type
}

// A programRules holds what depends on one program's hook.
type programRules struct {
	*rules
	abi.Hook
	target *proof.Target
}

// Describe returns the programs of m with their rules. vmlinux may be nil.
func Describe(m *loader.Manifest, vmlinux *btf.Spec) *proof.Description {
	r := &rules{Manifest: m, vmlinux: vmlinux, refs: proof.DataTypes(m.Object), structs: map[btf.Type]*proof.Type{}}
	r.flaws, r.misdeclared = make([]error, len(r.refs)), make([]bool, len(r.refs))
	for i, ref := range m.Object.Refs {
		switch {
		case m.Maps[i] != nil:
			r.refs[i] = mapType("the map "+ref.Name, m.Maps[i])
			r.flaws[i] = flawIn(m.Maps[i])
		case ref.Kind == object.ExternFunction:
			r.misdeclared[i] = m.Misdeclared(ref)
		case ref.Kind == object.Data && !ref.ReadOnly && m.Types != nil:
			var section *btf.Datasec
			if m.Types.Spec != nil && m.Types.Spec.TypeByName(ref.Name, &section) == nil {
				r.refs[i].Reserved = r.reservedInSection(i, section)
			}
		}
	}
	description := &proof.Description{Object: m.Object}
	for _, program := range m.Programs {
		described := proof.Program{Function: program.Function, Target: r.targetOf(program.Hook)}
		if flaw := m.Flaws[program.Start]; flaw != nil {
			// A target's refusal is placed where the proof starts.
			described.Function, described.Target.Refusal = &object.Function{Name: program.Name, Start: flaw.Index}, proof.RefusalOf(flaw)
		}
		description.Programs = append(description.Programs, described)
	}
	return description
}

func (r *rules) targetOf(hook abi.Hook) *proof.Target {
	p := &programRules{rules: r, Hook: hook}
	if hook.Type == ebpf.UnspecifiedProgram {
		p.target = proof.PlainTarget()
	} else {
		p.target = &proof.Target{Name: abi.Program(hook.Type).Name(), MaxFrames: maxFrames, MaxPending: maxPending, MaxMaps: maxMaps, Global: p.global}
		p.describeType()
	}
	p.target.Helper, p.target.Address = p.helper, p.address
	return p.target
}

func refusing(name string, refusal *proof.Refusal) *proof.Contract {
	return &proof.Contract{Name: name, Refusal: refusal}
}

func notModelled(name string) *proof.Contract {
	return refusing(name, proof.NotModelled("", "%s is not modelled", name))
}

func (p *programRules) helper(op isa.Op, id int32) *proof.Contract {
	if op == isa.CallBTF {
		return p.kfunc(id)
	}
	name := object.HelperName(id)
	if name == "" {
		return refusing(fmt.Sprint("helper ", id), proof.Refuse("check the number against linux/bpf.h", "Linux has no helper %d", id))
	}
	h := kernel.Helpers()[name]
	switch refusal := p.unavailable(h); {
	case refusal != nil:
		return refusing(name, refusal)
	case h.Has(kernel.Unverified):
		return notModelled(name)
	case h.Has(kernel.GPLOnly) && p.Type != ebpf.UnspecifiedProgram && !gplCompatible[p.Object.License]:
		return refusing(name, proof.Refuse(`declare char LICENSE[] SEC("license") = "GPL"; or "Dual BSD/GPL"`,
			"%s is only for programs under the GPL, and this one's licence is %q", name, p.Object.License))
	}
	return p.contract(h)
}

var gplCompatible = map[string]bool{
	"GPL": true, "GPL v2": true, "GPL and additional rights": true, "Dual BSD/GPL": true, "Dual MIT/GPL": true, "Dual MPL/GPL": true,
}

func (p *programRules) kfunc(index int32) *proof.Contract {
	if index < 0 || int(index) >= len(p.Object.Refs) {
		return notModelled(fmt.Sprint("the kfunc with BTF ID ", index))
	}
	ref := p.Object.Refs[index]
	switch name := p.KernelName(ref); {
	case ref.Kind == object.Poison:
		return refusing(ref.Name, proof.RefusalOf(ref.Flaw))
	case p.misdeclared[index]:
		return refusing(ref.Name, proof.RefusalOf(loader.Misdeclaration(ref)))
	case knownKfunc(name) != nil:
		return p.contract(knownKfunc(name))
	case p.kernelLacks(name):
		return refusing(ref.Name, proof.Refuse("check its name, or declare it __weak and test it with bpf_ksym_exists", "the kernel has no function %s", name))
	}
	return refusing(ref.Name, proof.NotModelled("from Go, give its contract in the verifier's Options.Externs", "the kfunc %s is not modelled", ref.Name))
}

// kernelLacks reports whether the kernel's types are known, and have nothing of a name.
func (r *rules) kernelLacks(name string) bool {
	if r.vmlinux == nil {
		return false
	}
	_, err := r.vmlinux.AnyTypesByName(name)
	return err != nil
}

func (p *programRules) address(op isa.Op, index, offset int32) (proof.Shape, *proof.Refusal) {
	if op != isa.LoadMapByIndex && op != isa.LoadMapValueByIndex || index < 0 || int(index) >= len(p.refs) {
		return proof.Shape{}, proof.NotModelled("verify the ELF object, which defines its maps", "the code refers to a map or variable that has no definition")
	}
	ref, t := p.Object.Refs[index], p.refs[index]
	switch {
	case t == nil:
		return p.extern(ref)
	case abi.Program(p.Type).Has(abi.NoLocks) && holdsLockOrTimer(t):
		return proof.Shape{}, proof.Refuse("use atomics, or a per-CPU map", "%s holds a spin lock or a timer, which %s programs cannot use", t.Name, p.target.Name)
	case ref.Kind == object.Data:
		return proof.Shape{Kind: proof.Memory, Type: t, Offset: offset}, nil
	case p.flaws[index] != nil:
		return proof.Shape{}, proof.Refuse("correct the map's definition, or "+mapSpecsFix, "Linux would not create %s: %v", t.Name, p.flaws[index])
	case op == isa.LoadMapValueByIndex:
		return proof.Shape{}, proof.Refuse("look the element up with bpf_map_lookup_elem", "the code takes an address inside %s", t.Name)
	}
	return proof.Shape{Kind: proof.MapHandle, Type: t}, nil
}

// extern returns the address of something that the caller has not supplied.
func (p *programRules) extern(ref object.Ref) (proof.Shape, *proof.Refusal) {
	name := p.KernelName(ref)
	known := knownKfunc(name) != nil
	switch {
	case ref.Weak && !known && p.kernelLacks(name):
		return proof.NumberIn(bounds.Const(0)), nil
	case known || ref.Kind == object.ExternFunction && p.vmlinux != nil:
		return proof.NumberIn(bounds.Unsigned(1, 1<<64-1)), nil
	case ref.Kind == object.ExternFunction:
		return proof.AnyNumber(), nil // it may or may not exist, so both cases are checked
	}
	return proof.Shape{}, proof.NotModelled("give its address or contents in Options.Symbols", "the extern %s has no value", ref.Name)
}

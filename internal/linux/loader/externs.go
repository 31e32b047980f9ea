package loader

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/loader/core"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// KernelName returns the name that Linux knows an extern by. libbpf drops its ___flavour, and cilium/ebpf does not.
func (m *Manifest) KernelName(ref object.Ref) string {
	if m.relocator.AsCilium {
		return ref.Name
	}
	return core.EssentialName(ref.Name)
}

// Prototype returns the type that the object declares a kfunc with, or nil.
func (m *Manifest) Prototype(ref object.Ref) *btf.FuncProto {
	if m.Types == nil {
		return nil
	}
	return prototypeOf(m.Types.Externs[ref.Name].Type)
}

func prototypeOf(t btf.Type) (prototype *btf.FuncProto) {
	if function, ok := t.(*btf.Func); ok {
		prototype, _ = function.Type.(*btf.FuncProto)
	}
	return prototype
}

// Misdeclared reports whether the kernel's types have a kfunc, but with another
// prototype than the object's. That is how libbpf chooses between flavours of one.
func (m *Manifest) Misdeclared(ref object.Ref) bool {
	own := m.Prototype(ref)
	for _, t := range core.Named(m.relocator.Kernel, m.KernelName(ref)) {
		if kernel := prototypeOf(t); own != nil && kernel != nil && t.TypeName() == m.KernelName(ref) {
			return !m.relocator.Compatible(own, kernel)
		}
	}
	return false
}

// SetSymbols resolves the extern variables that values names. A uint64 is a symbol's
// address; a []byte is its contents, which become read-only data. Linux would have a
// value for any other that is not weak, so only a run that needs it is stopped.
func (m *Manifest) SetSymbols(values map[string]any) error {
	addresses, missing := map[int]uint64{}, map[int]object.Flaw{}
	for i := range m.Object.Refs {
		ref := &m.Object.Refs[i]
		if ref.Kind != object.ExternVariable {
			continue
		}
		value, ok := values[ref.Name]
		if !ok {
			value = values[m.KernelName(*ref)]
		}
		switch value := value.(type) {
		case nil:
			if !ref.Weak {
				missing[i] = m.missingSymbol(ref.Name)
			}
		case uint64:
			addresses[i] = value
		case []byte:
			ref.Kind, ref.Size, ref.Contents, ref.ReadOnly = object.Data, len(value), slices.Clone(value), true
		default:
			return fmt.Errorf("symbol %s: give its address as a uint64 or its contents as a []byte, not a %T", ref.Name, value)
		}
	}
	m.setAddresses(addresses)
	m.poisonUses(missing)
	return nil
}

func (m *Manifest) missingSymbol(name string) object.Flaw {
	flaw := object.Flaw{
		Reason: fmt.Sprintf("the program uses the kernel's variable %s, which has no value", name),
		Fix:    `give its address or its contents in Options.Symbols, or under "symbols" in the file of --setup`, Unsure: true,
	}
	if m.Types == nil {
		flaw.Fix += "; if it is a __kconfig or a function, build the object with -g, and do not strip .BTF"
	}
	return flaw
}

// Omit makes the addresses of some Refs null, as those of weak externs are when Linux lacks them.
func (m *Manifest) Omit(refs []int) {
	addresses := map[int]uint64{}
	for _, ref := range refs {
		addresses[ref] = 0
	}
	m.setAddresses(addresses)
}

// setAddresses turns each load of the address of one of these Refs into a constant.
func (m *Manifest) setAddresses(addresses map[int]uint64) {
	code := m.Object.Code
	for at := 0; len(addresses) > 0 && at < len(code); at++ {
		ref, refers := m.Object.RefAt(at)
		if address, ok := addresses[ref]; refers && ok && code[at].Form().Op == isa.LoadMapValueByIndex {
			address += uint64(code[at+1].Imm)
			code[at].Src, code[at].Imm, code[at+1].Imm = 0, int32(address), int32(address>>32)
		}
	}
}

// poisonUses poisons each instruction that refers to one of these Refs.
func (m *Manifest) poisonUses(flaws map[int]object.Flaw) {
	for at := 0; len(flaws) > 0 && at < len(m.Object.Code); at++ {
		ref, refers := m.Object.RefAt(at)
		if flaw, ok := flaws[ref]; refers && ok {
			flaw.Index = at
			m.poison(&flaw)
		}
	}
}

// SetKfuncs leaves out the weak kfuncs that are declared as some other version of Linux has
// them. Without the kernel's types, flavours of one are told apart by how many parameters
// they have: takes returns Linux's number, if it is known.
func (m *Manifest) SetKfuncs(takes func(kfunc string) (int, bool)) {
	fits := func(ref object.Ref) bool {
		params, known := takes(m.KernelName(ref))
		return known && m.Prototype(ref) != nil && len(m.Prototype(ref).Params) == params
	}
	hasFitting := map[string]bool{}
	for _, ref := range m.Object.Refs {
		if ref.Kind == object.ExternFunction && m.relocator.Kernel == nil && fits(ref) {
			hasFitting[m.KernelName(ref)] = true
		}
	}
	addresses, absent := map[int]uint64{}, map[int]object.Flaw{}
	for i, ref := range m.Object.Refs {
		if ref.Kind == object.ExternFunction && ref.Weak && (m.Misdeclared(ref) || hasFitting[m.KernelName(ref)] && !fits(ref)) {
			addresses[i], absent[i] = 0, *Misdeclaration(ref)
		}
	}
	m.setAddresses(addresses)
	m.poisonUses(absent)
}

// Misdeclaration returns the flaw of a call to a kfunc that Linux declares otherwise.
func Misdeclaration(ref object.Ref) *object.Flaw {
	return &object.Flaw{
		Reason: fmt.Sprintf("the prototype of %s is not that of the kernel's %s", ref.Name, core.EssentialName(ref.Name)),
		Fix:    "correct its declaration, or declare it __weak and test it with bpf_ksym_exists",
	}
}

package loader

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// FirstUnresolved is the helper that libbpf calls in place of an instruction
// which it cannot relocate. A program may hold such calls if it never makes them.
const FirstUnresolved = btf.COREBadRelocationSentinel

// Relocate makes the code suit the layout that target gives its types (CO-RE).
func (m *Manifest) Relocate(target *btf.Spec) error {
	m.kernel = target
	if m.Types == nil || len(m.Types.CORE) == 0 {
		return nil
	}
	fixups, err := m.fixups(target)
	if err != nil {
		return fmt.Errorf("CO-RE: %w", err)
	}
	for i, r := range m.Types.CORE {
		// Fixups show their result only as text, except on Linux.
		_, result, _ := strings.Cut(fixups[i].String(), "->")
		if value, err := strconv.ParseUint(result, 10, 64); err != nil {
			m.poison(r)
		} else if err := m.patch(r.Index, value); err != nil {
			return fmt.Errorf("CO-RE: %s: %w", describe(r), err)
		}
	}
	return nil
}

func (m *Manifest) fixups(target *btf.Spec) (fixups []btf.COREFixup, err error) {
	defer func() {
		// Package btf trusts some of what it reads.
		if r := recover(); r != nil {
			err = fmt.Errorf("the BTF is damaged: %v", r)
		}
	}()
	relocations := make([]*btf.CORERelocation, len(m.Types.CORE))
	for i, r := range m.Types.CORE {
		relocations[i] = r.Relocation
	}
	return btf.CORERelocate(relocations, []*btf.Spec{target}, m.Object.ByteOrder.Binary(), m.Types.Spec.TypeID)
}

func (m *Manifest) patch(at int, value uint64) error {
	code := m.Object.Code
	switch form := code[at].Form(); {
	case form == nil:
	case form.Op == isa.LoadImm64 && at+1 < len(code):
		setImm64(code[at:], value)
		return nil
	case form.Has(isa.OperandOffset):
		if value > math.MaxInt16 {
			return fmt.Errorf("the offset %d does not fit in instruction %d", value, at)
		}
		code[at].Offset = int16(value)
		return nil
	case form.Op.IsALU() && form.Has(isa.OperandImm):
		code[at].Imm = int32(value)
		return nil
	}
	return fmt.Errorf("instruction %d has no constant to relocate", at)
}

// setImm64 makes the wide instruction at code[0] load a constant.
func setImm64(code []isa.Instruction, value uint64) {
	code[0].Src, code[0].Imm, code[1].Imm = 0, int32(value), int32(value>>32)
}

func (m *Manifest) poison(r object.CORERelocation) {
	code := m.Object.Code[r.Index:]
	if code[0].Opcode == object.OpcodeWide && len(code) > 1 {
		code[1] = isa.Instruction{Opcode: object.OpcodeJump}
	}
	code[0] = isa.Instruction{Opcode: object.OpcodeCall, Imm: int32(FirstUnresolved + len(m.Unresolved))}
	m.Unresolved = append(m.Unresolved, describe(r))
}

// describe names what a relocation refers to, such as "task_struct.mm.pgd".
func describe(r object.CORERelocation) string {
	if r.Type == nil {
		return r.Relocation.String()
	}
	path, t := r.Type.TypeName(), r.Type
	_, isEnum := btf.As[*btf.Enum](t)
	steps := strings.Split(r.Access, ":")
	if !isEnum {
		steps = steps[1:] // the first indexes the pointer itself
	}
	for _, step := range steps {
		n, _ := strconv.ParseUint(step, 10, 31)
		i := int(n)
		switch container := btf.UnderlyingType(t).(type) {
		case *btf.Array:
			path, t = fmt.Sprintf("%s[%d]", path, i), container.Type
		case *btf.Enum:
			if i < len(container.Values) {
				path += "." + container.Values[i].Name
			}
		default:
			if members := marshal.Members(container); i < len(members) {
				path, t = strings.TrimSuffix(path+"."+members[i].Name, "."), members[i].Type
			}
		}
	}
	return path
}

package core

import (
	"cmp"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// This file has the three senses in which a type of the object can be like one of
// the kernel, from the loosest to the strictest. All see through typedefs and qualifiers.

// compatibleFields reports whether a field of one type can be read as the other.
func compatibleFields(own, kernel btf.Type) bool {
	for range maxDepth {
		own, kernel = btf.UnderlyingType(own), btf.UnderlyingType(kernel)
		if !sameKind(own, kernel) {
			return isComposite(own) && isComposite(kernel)
		}
		switch t := own.(type) {
		case *btf.Array:
			own, kernel = t.Type, kernel.(*btf.Array).Type
		case *btf.Enum, *btf.Fwd:
			return own.TypeName() == "" || kernel.TypeName() == "" || sameName(own.TypeName(), kernel.TypeName())
		case *btf.Int, *btf.Float, *btf.Pointer, *btf.Struct, *btf.Union:
			return true
		default:
			return false
		}
	}
	return false
}

func isComposite(t btf.Type) bool {
	return sameKind(t, (*btf.Struct)(nil)) || sameKind(t, (*btf.Union)(nil))
}

// Compatible reports whether two types are of the same kinds, through pointers, arrays and prototypes.
func (r *Relocator) Compatible(own, kernel btf.Type) bool {
	alike, _ := r.compatible(own, kernel, maxDepth)
	return alike
}

func (r *Relocator) compatible(own, kernel btf.Type, depth int) (bool, error) {
	if err := r.spend(""); err != nil || depth == 0 {
		return false, errTooComplex
	}
	own, kernel = btf.UnderlyingType(own), btf.UnderlyingType(kernel)
	if !sameKind(own, kernel) {
		return false, nil
	}
	inner := func(own, kernel btf.Type) (bool, error) { return r.compatible(own, kernel, depth-1) }
	switch own := own.(type) {
	case *btf.Void, *btf.Int, *btf.Enum, *btf.Struct, *btf.Union, *btf.Fwd:
		return true, nil
	case *btf.Pointer:
		return inner(own.Target, kernel.(*btf.Pointer).Target)
	case *btf.Array:
		return inner(own.Type, kernel.(*btf.Array).Type)
	case *btf.FuncProto:
		return comparePrototypes(own, kernel.(*btf.FuncProto), inner)
	}
	return false, nil
}

func comparePrototypes(own, kernel *btf.FuncProto, compare func(own, kernel btf.Type) (bool, error)) (bool, error) {
	if len(own.Params) != len(kernel.Params) {
		return false, nil
	}
	for i, param := range own.Params {
		if alike, err := compare(param.Type, kernel.Params[i].Type); !alike {
			return false, err
		}
	}
	return compare(own.Return, kernel.Return)
}

// matches reports whether the kernel's type has all that the object's declares, by
// name, size and sign. Of a struct or union that is pointed to, only the name counts.
func (r *Relocator) matches(own, kernel btf.Type, pointedTo bool, depth int) (bool, error) {
	own, kernel = btf.UnderlyingType(own), btf.UnderlyingType(kernel)
	if err := cmp.Or(r.spend(own.TypeName()), r.spend(kernel.TypeName())); err != nil || depth == 0 {
		return false, errTooComplex
	}
	switch {
	case !sameName(own.TypeName(), kernel.TypeName()):
		return false, nil
	case pointedTo && tagOf(own) != "":
		return tagOf(own) == tagOf(kernel), nil
	case !sameKind(own, kernel):
		return false, nil
	}
	inner := func(own, kernel btf.Type) (bool, error) { return r.matches(own, kernel, pointedTo, depth-1) }
	switch own := own.(type) {
	case *btf.Void, *btf.Fwd:
		return tagOf(own) == tagOf(kernel), nil
	case *btf.Int:
		return own.Size == kernel.(*btf.Int).Size && isSigned(own) == isSigned(kernel), nil
	case *btf.Enum:
		return r.enumsMatch(own, kernel.(*btf.Enum))
	case *btf.Struct, *btf.Union:
		return r.membersMatch(marshal.Members(own), marshal.Members(kernel), inner)
	case *btf.Pointer:
		return r.matches(own.Target, kernel.(*btf.Pointer).Target, true, depth-1)
	case *btf.Array:
		if array := kernel.(*btf.Array); own.Nelems == array.Nelems {
			return inner(own.Type, array.Type)
		}
	case *btf.FuncProto:
		return comparePrototypes(own, kernel.(*btf.FuncProto), inner)
	}
	return false, nil
}

// tagOf returns "struct" or "union" for a definition or a declaration of one.
func tagOf(t btf.Type) string {
	switch t := t.(type) {
	case *btf.Struct:
		return btf.FwdStruct.String()
	case *btf.Union:
		return btf.FwdUnion.String()
	case *btf.Fwd:
		return t.Kind.String()
	}
	return ""
}

func (r *Relocator) enumsMatch(own, kernel *btf.Enum) (bool, error) {
	for _, v := range own.Values {
		if found, err := r.findEnumerator(&place{root: kernel}, v.Name); !found {
			return false, err
		}
	}
	return own.Size == kernel.Size && len(own.Values) <= len(kernel.Values), nil
}

func (r *Relocator) membersMatch(own, kernel []btf.Member, compare func(own, kernel btf.Type) (bool, error)) (bool, error) {
	for _, wanted := range own {
		found, err := false, error(nil)
		for i := 0; i < len(kernel) && !found && err == nil; i++ {
			if err = cmp.Or(r.spend(wanted.Name), r.spend(kernel[i].Name)); err == nil && sameName(wanted.Name, kernel[i].Name) {
				found, err = compare(wanted.Type, kernel[i].Type)
			}
		}
		if !found {
			return false, err
		}
	}
	return len(own) <= len(kernel), nil
}

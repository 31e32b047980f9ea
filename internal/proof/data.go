package proof

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// DataTypes returns the type of each of an object's data sections, indexed like its
// Refs. What a read-only one holds is constant.
func DataTypes(o *object.Object) []*Type {
	types := make([]*Type, len(o.Refs))
	for i := range o.Refs {
		ref := o.Refs[i]
		if ref.Kind != object.Data {
			continue
		}
		types[i] = &Type{Name: "the section " + ref.Name, Size: ref.Size, ReadOnly: ref.ReadOnly}
		if ref.ReadOnly {
			ref.Pointers = slices.SortedFunc(slices.Values(ref.Pointers), func(a, b object.Pointer) int { return a.Offset - b.Offset })
			types[i].Constant = func(offset, size int) (Shape, bool) { return constantAt(o.ByteOrder, &ref, types, offset, size) }
		}
	}
	for _, g := range o.Globals {
		if t := types[g.Ref]; t != nil {
			t.Globals = append(t.Globals, g)
		}
	}
	return types
}

func constantAt(order isa.ByteOrder, ref *object.Ref, types []*Type, offset, size int) (Shape, bool) {
	i, _ := slices.BinarySearchFunc(ref.Pointers, offset-7, func(p object.Pointer, first int) int { return p.Offset - first })
	if i < len(ref.Pointers) && ref.Pointers[i].Offset < offset+size {
		p := ref.Pointers[i]
		if p.Offset != offset || size != 8 || p.Ref == object.InCode || types[p.Ref] == nil || p.Addend < 0 || p.Addend >= maxOffset {
			return Shape{}, false
		}
		return Shape{Kind: Memory, Type: types[p.Ref], Offset: int32(p.Addend)}, true
	}
	var word [8]byte
	low := word[:size]
	if order == isa.BigEndian {
		low = word[8-size:]
	}
	copy(low, ref.Contents[min(offset, len(ref.Contents)):])
	return NumberIn(bounds.Const(order.Binary().Uint64(word[:]))), true
}

package core

import (
	"errors"
	"math"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/isa"
)

// pointerSize is BPF's own. A kernel's may be 4.
const pointerSize = 8

// An answer is the constant that an instruction needs, for one set of types.
type answer struct {
	value  uint64
	absent bool // there is nothing to ask about, so there is no value
	loose  bool // a compiler may fairly have arrived at another value

	// These describe a load or a store at the offset of a field that is not a bitfield.
	width     uint64
	extension extension
}

// An extension says how a field keeps its value when it is read at another width.
type extension uint8

const (
	cannotExtend extension = iota
	asUnsigned
	asPointer
)

var errNoSize = errors.New("it has no size")

// answer answers q from a place among some types. p is nil if they have none.
func (r *Relocator) answer(q *question, p *place, types *btf.Spec) (answer, error) {
	pointer := uint64(pointerSize)
	if p != q.own {
		pointer = r.pointerSize
	}
	switch {
	case q.kind.asksWhether():
		return truth(p != nil), nil
	case p == nil:
		// libbpf gives a type that is absent the size and the ID 0.
		return answer{absent: q.kind.ofField() || q.kind.ofEnumerator() || r.AsCilium}, nil
	case q.kind == kernelTypeID:
		id, err := types.TypeID(p.root)
		return answer{value: uint64(id), loose: true}, err
	case q.kind == typeSize:
		size, err := sizeOf(p.root, pointer)
		return answer{value: size}, err
	case q.kind.ofField():
		return p.field(q.kind, pointer, r.Order)
	case p.typ.(*btf.Enum).Size < 8 && !r.AsCilium:
		return answer{value: uint64(int32(p.value))}, nil // even if the enum is unsigned
	}
	return answer{value: p.value}, nil
}

func truth(yes bool) answer {
	if yes {
		return answer{value: 1}
	}
	return answer{}
}

func (p *place) field(k kind, pointer uint64, order isa.ByteOrder) (answer, error) {
	offset, size, err := p.span(pointer)
	if err != nil {
		return answer{}, err
	}
	a, bits := answer{loose: p.bitfield != 0}, p.bitfield
	if bits == 0 {
		bits = 8 * size
	}
	switch before := p.bit - 8*offset; {
	case k == fieldOffset:
		if a.value = offset; p.bitfield == 0 {
			a.width, _ = sizeOf(elementOf(p.typ), pointer)
			a.extension = extensionOf(p.typ)
		}
	case k == fieldSize:
		a.value = size
	case !p.isMember:
		return a, errors.New("an element of an array has only an offset and a size")
	case k == fieldSigned:
		return truth(isSigned(p.typ)), nil
	case k == fieldRightShift:
		return answer{value: 64 - bits}, nil
	case order == isa.BigEndian:
		a.value = 64 - 8*size + before
	default:
		a.value = 64 - before - bits
	}
	return a, nil
}

// span returns the bytes to load for a field. For a bitfield, that is the
// smallest aligned word that holds it all, and is no smaller than its type.
func (p *place) span(pointer uint64) (offset, size uint64, err error) {
	if size, err = sizeOf(p.typ, pointer); err != nil || p.bitfield == 0 {
		return p.bit / 8, size, err
	}
	for ; size > 0; size *= 2 {
		if offset = p.bit / 8 / size * size; p.bit+p.bitfield <= 8*(offset+size) {
			return offset, size, nil
		}
		if size >= 8 {
			break
		}
	}
	return 0, 0, errors.New("no aligned word holds all of the bitfield")
}

// elementOf returns what t is an array of, in any number of dimensions, or else t.
func elementOf(t btf.Type) btf.Type {
	for range maxDepth {
		if array, ok := btf.As[*btf.Array](t); ok {
			t = array.Type
		} else {
			break
		}
	}
	return btf.UnderlyingType(t)
}

func sizeOf(t btf.Type, pointer uint64) (uint64, error) {
	size, err := btf.Sizeof(t)
	if err != nil || size < 0 || uint64(size) > math.MaxUint32 {
		return 0, errNoSize
	}
	if _, ok := elementOf(t).(*btf.Pointer); ok {
		return uint64(size) / pointerSize * pointer, nil
	}
	return uint64(size), nil
}

// kernelPointerSize goes by the size of a long, since BTF gives pointers none.
func (r *Relocator) kernelPointerSize() uint64 {
	for _, name := range []string{"long", "long int", "unsigned long", "long unsigned int"} {
		for _, t := range Named(r.Kernel, name) {
			if long, ok := t.(*btf.Int); ok && (long.Size == 4 || long.Size == 8) && !r.AsCilium {
				return uint64(long.Size)
			}
		}
	}
	return pointerSize
}

func isSigned(t btf.Type) bool {
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Int:
		return t.Encoding&btf.Signed != 0
	case *btf.Enum:
		return t.Signed
	}
	return false
}

func extensionOf(t btf.Type) extension {
	switch btf.UnderlyingType(t).(type) {
	case *btf.Pointer:
		return asPointer
	case *btf.Int:
		if !isSigned(t) {
			return asUnsigned
		}
	}
	return cannotExtend
}

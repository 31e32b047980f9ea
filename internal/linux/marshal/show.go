package marshal

import (
	"cmp"
	"fmt"
	"math/big"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/isa"
)

// A Style is a set of the flags of bpf_snprintf_btf.
type Style uint64

// The flags.
const (
	Compact Style = 1 << iota
	NoNames
	RawPointers
	WithZeros

	AllStyles = 2*WithZeros - 1
)

// Show returns a value as Linux writes it for programs, or false if its type is absurdly large. data must be of the type's size.
func Show(t btf.Type, data []byte, order isa.ByteOrder, style Style) (text []byte, ok bool) {
	s := shower{Style: style, order: order, steps: 1024 + 64*len(data)}
	s.value(btf.Member{Type: t}, data, 0)
	return s.out, s.steps >= 0
}

type shower struct {
	Style
	order   isa.ByteOrder
	out     []byte
	steps   int
	inArray bool // where nothing has a label, as far as the next array's end
}

func (s *shower) line(depth int, parts ...string) {
	if s.Style&Compact == 0 {
		parts = append(append([]string{strings.Repeat(" ", depth)}, parts...), "\n")
	}
	text := strings.Join(parts, "")
	s.out, s.steps = append(s.out, text...), s.steps-len(text)/16
}

func separator(depth int) string { return ","[:min(depth, 1)] }

// label returns a member's name, its type as a cast, and the bracket that opens it.
func (s *shower) label(m btf.Member) string {
	var name, keyword, stars, arrays, bracket string
	t := m.Type
	if btf.QualifiedType(t) != t { // Linux looks past a qualifier only inside another type.
		return s.cast(m.Name, "", "")
	}
	for range maxDepth {
		switch inner := btf.QualifiedType(t).(type) {
		case *btf.Typedef:
			name, t = cmp.Or(name, inner.Name), inner.Type
		case *btf.Array:
			arrays, bracket, t = arrays+"[]", "[", inner.Type
		case *btf.Pointer:
			if _, isVoid := inner.Target.(*btf.Void); isVoid {
				stars += "*"
				return s.cast(m.Name, name+" "+stars+arrays, "")
			}
			stars, t = stars+"*", inner.Target
		}
	}
	switch t = btf.QualifiedType(t); t.(type) {
	case *btf.Struct:
		keyword, bracket = "struct ", cmp.Or(bracket, "{")
	case *btf.Union:
		keyword, bracket = "union ", cmp.Or(bracket, "{")
	case *btf.Enum:
		keyword = "enum "
	}
	if name = cmp.Or(name, strings.TrimSpace(keyword+t.TypeName())); stars != "" {
		name, bracket = name+" "+stars, ""
	}
	return s.cast(m.Name, name+arrays, bracket)
}

func (s *shower) cast(member, typ, bracket string) string {
	switch {
	case s.inArray:
		return ""
	case s.Style&NoNames != 0:
		return bracket
	case member != "":
		member = "." + member + " = "
	}
	const longest = 79
	label := member + "(" + typ + ")" + bracket
	return label[:min(len(label), longest)]
}

// value shows a member whose bytes data starts with, unless it is zero. It reports whether it did.
func (s *shower) value(m btf.Member, data []byte, depth int) bool {
	start, wasInArray := len(s.out), s.inArray
	shown := s.visit(m, data, depth)
	// Linux walks a value once to see whether it is zero. An array that ends in that walk brings the labels back for the next.
	if shown && wasInArray && !s.inArray && s.Style&WithZeros == 0 {
		s.out = s.out[:start]
		return s.visit(m, data, depth)
	}
	return shown
}

func (s *shower) visit(m btf.Member, data []byte, depth int) bool {
	size := sizeOf(m.Type)
	if s.steps--; s.steps < 0 || depth > maxDepth || m.BitfieldSize == 0 && (size < 0 || size > len(data)) {
		s.steps = -1
		return false
	}
	start, isWanted := len(s.out), depth == 0 || s.Style&WithZeros != 0
	switch t := btf.UnderlyingType(m.Type).(type) {
	case *btf.Struct, *btf.Union:
		s.line(depth, s.label(m))
		for _, member := range Members(t) {
			isWanted = s.value(member, data[min(int(member.Offset.Bytes()), len(data)):], depth+1) || isWanted
		}
		s.line(depth, "}", separator(depth))
	case *btf.Array:
		s.line(depth, s.label(m))
		isWanted = s.elements(t, data[:size], depth+1) || isWanted
		s.line(depth, "]", separator(depth))
	case *btf.Float:
		s.out = append(s.out, "<unsupported kind:16>"...)
		return false
	default:
		text, isZero := s.scalar(m, t, data)
		s.line(depth, s.label(m), text, separator(depth))
		isWanted = isWanted || !isZero
	}
	if !isWanted {
		s.out = s.out[:start]
	}
	return isWanted
}

func (s *shower) elements(t *btf.Array, data []byte, depth int) (shown bool) {
	integer, isInteger := btf.As[*btf.Int](t.Type)
	stride, isText := max(sizeOf(t.Type), 0), isInteger && integer.Size == 1
	switch btf.UnderlyingType(t.Type).(type) {
	case *btf.Pointer, *btf.Array: // BTF gives these no size, so Linux shows the first for each.
		stride = 0
	}
	for i := uint32(0); i < t.Nelems && len(data) >= stride && s.steps >= 0; i, data = i+1, data[stride:] {
		if s.inArray = false; isText && data[0] == 0 {
			break
		} else if isText && ' ' <= data[0] && data[0] != 0x7f && (data[0] < 0x80 || data[0] >= 0xa0) {
			s.line(depth, "'", string(data[:1]), "',")
			shown = true
			continue
		}
		s.inArray = true
		shown = s.value(btf.Member{Type: t.Type}, data, depth) || shown
		s.inArray = false
	}
	return shown
}

func (s *shower) scalar(m btf.Member, t btf.Type, data []byte) (text string, isZero bool) {
	offset, width := int(m.Offset%8), int(m.BitfieldSize)
	if width == 0 {
		width = 8 * sizeOf(t)
	}
	if width <= 0 || width > maxBits || offset+width > 8*len(data) {
		return "", true
	}
	n := bitsOf(data, offset, width, s.order)
	if _, isPointer := t.(*btf.Pointer); isPointer {
		return fmt.Sprintf("0x%016x", n), n.Sign() == 0
	} else if m.BitfieldSize != 0 || width > 64 {
		return fmt.Sprintf("%#x", n), n.Sign() == 0
	}
	if enum, ok := t.(*btf.Enum); ok {
		for _, v := range enum.Values {
			if v.Value<<(64-width) == n.Uint64()<<(64-width) {
				return v.Name, false
			}
		}
	}
	if isSigned(t) && n.Bit(width-1) == 1 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(width)))
	}
	return n.String(), n.Sign() == 0
}

package marshal

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// maxDepth bounds the nesting of types, which damaged BTF can make endless.
const maxDepth = 64

// ToJSON returns data as JSON. The type may be nil. Data that does not suit it is given in hex.
//
// A struct or a union is an object, an enum is its name, a pointer is a string of
// hex digits, and an array of characters is a string. A number of a type such as
// __be16 is its value in network order. Any value can also be {"hex": "..."}.
func ToJSON(t btf.Type, data []byte, order isa.ByteOrder) json.RawMessage {
	// Unions can describe the same bytes any number of times.
	f := formatter{steps: 1024 + 64*len(data)}
	if f.value(t, data, order, 0); f.steps < 0 {
		return AppendHex(nil, data)
	}
	return f.out
}

type formatter struct {
	out   []byte
	steps int // left
}

// AppendHex appends data as {"hex": "..."}.
func AppendHex(out, data []byte) []byte { return fmt.Appendf(out, `{"hex":"%x"}`, data) }

// resolve strips qualifiers and typedefs, and applies the byte order that a typedef implies.
func resolve(t btf.Type, order isa.ByteOrder) (btf.Type, isa.ByteOrder) {
	for range maxDepth {
		if t == nil {
			break
		}
		t = btf.QualifiedType(t)
		alias, ok := t.(*btf.Typedef)
		if !ok {
			return t, order
		}
		switch alias.Name {
		case "__be16", "__be32", "__be64", "__sum16":
			order = isa.BigEndian
		case "__le16", "__le32", "__le64":
			order = isa.LittleEndian
		}
		t = alias.Type
	}
	return nil, order
}

// sizeOf returns the size of a type, or -1.
func sizeOf(t btf.Type) int {
	if t != nil {
		if size, err := btf.Sizeof(t); err == nil {
			return size
		}
	}
	return -1
}

// orNumber gives bytes without a type that of a number, if one has their size.
func orNumber(t btf.Type, size int) btf.Type {
	switch {
	case sizeOf(t) == size:
		return t
	case size == 1 || size == 2 || size == 4 || size == 8:
		return &btf.Int{Size: uint32(size)}
	}
	return nil
}

func (f *formatter) value(t btf.Type, data []byte, order isa.ByteOrder, depth int) {
	if f.steps--; f.steps < 0 || depth > maxDepth {
		f.steps = -1
		return
	}
	t, order = resolve(t, order)
	switch t := orNumber(t, len(data)).(type) {
	case *btf.Int, *btf.Enum:
		f.number(t, data, 0, 8*len(data), order)
	case *btf.Pointer:
		f.out = fmt.Appendf(f.out, `"%#x"`, sandbox.Decode(data, order))
	case *btf.Float:
		f.float(data, order)
	case *btf.Array:
		f.array(t, data, order, depth)
	case *btf.Struct, *btf.Union:
		f.out = append(f.out, '{')
		f.members(t, data, order, depth)
		f.out = append(bytes.TrimSuffix(f.out, []byte(",")), '}')
	default:
		f.hex(data)
	}
}

func (f *formatter) hex(data []byte) { f.out, f.steps = AppendHex(f.out, data), f.steps-len(data) }

func (f *formatter) string(s string) {
	quoted, _ := json.Marshal(s) // A string cannot fail.
	f.out, f.steps = append(f.out, quoted...), f.steps-len(s)/8
}

// maxBits is the width of the widest integer.
const maxBits = 128

// bitPlace returns the byte and the mask of bit i of a field, counting from its least significant.
func bitPlace(offset, width, i int, order isa.ByteOrder) (int, byte) {
	if order == isa.BigEndian {
		at := offset + width - 1 - i
		return at / 8, 0x80 >> (at % 8)
	}
	return (offset + i) / 8, 1 << ((offset + i) % 8)
}

func isSigned(t btf.Type) bool {
	integer, _ := t.(*btf.Int)
	enum, _ := t.(*btf.Enum)
	return integer != nil && integer.Encoding == btf.Signed || enum != nil && enum.Signed
}

func (f *formatter) number(t btf.Type, data []byte, offset, width int, order isa.ByteOrder) {
	if width == 0 || width > maxBits {
		f.hex(data)
		return
	}
	var n big.Int
	for i := range width {
		if at, mask := bitPlace(offset, width, i, order); data[at]&mask != 0 {
			n.SetBit(&n, i, 1)
		}
	}
	if enum, ok := t.(*btf.Enum); ok && width <= 64 {
		for _, v := range enum.Values {
			if v.Name != "" && v.Value<<(64-width) == n.Uint64()<<(64-width) && (width >= 32 || v.Value>>width == 0 || enum.Signed) {
				f.string(v.Name)
				return
			}
		}
	}
	if isSigned(t) && n.Bit(width-1) == 1 {
		n.Sub(&n, new(big.Int).Lsh(big.NewInt(1), uint(width)))
	}
	if integer, ok := t.(*btf.Int); ok && integer.Encoding == btf.Bool && n.BitLen() <= 1 {
		f.out = strconv.AppendBool(f.out, n.Sign() != 0)
	} else {
		f.out = n.Append(f.out, 10)
	}
}

func (f *formatter) float(data []byte, order isa.ByteOrder) {
	x := math.NaN()
	if len(data) == 4 {
		x = float64(math.Float32frombits(order.Binary().Uint32(data)))
	} else if len(data) == 8 {
		x = math.Float64frombits(order.Binary().Uint64(data))
	}
	if math.IsNaN(x) || math.IsInf(x, 0) {
		f.hex(data)
	} else {
		f.out = strconv.AppendFloat(f.out, x, 'g', -1, 8*len(data))
	}
}

// byteElement returns the type of an array's elements if they are single bytes.
func byteElement(t *btf.Array) *btf.Int {
	if element, ok := btf.As[*btf.Int](t.Type); ok && element.Size == 1 && element.Encoding != btf.Bool {
		return element
	}
	return nil
}

// asText returns the string that an array of bytes holds. Unsigned bytes are more
// often numbers, so they must look more like text.
func asText(data []byte, element *btf.Int) (string, bool) {
	s := string(bytes.TrimRight(data, "\x00"))
	_, isAddress := parseAddress(s, len(data))
	if isAddress || strings.ContainsFunc(s, func(r rune) bool { return r < ' ' && r != '\n' && r != '\t' || r > '~' }) {
		return "", false
	}
	return s, element.Name == "char" || len(data) >= 8 && len(s) >= 2 && len(s) < len(data)
}

func (f *formatter) array(t *btf.Array, data []byte, order isa.ByteOrder, depth int) {
	const fewBytes = 16
	if element := byteElement(t); element != nil {
		if s, ok := asText(data, element); ok {
			f.string(s)
			return
		}
		if len(data) > fewBytes {
			f.hex(data)
			return
		}
	}
	f.out = append(f.out, '[')
	if len(data) > 0 {
		for element := range slices.Chunk(data, len(data)/int(t.Nelems)) {
			f.value(t.Type, element, order, depth+1)
			f.out = append(f.out, ',')
		}
	}
	f.out = append(bytes.TrimSuffix(f.out, []byte(",")), ']')
}

// A field is a named member of a struct or a union, or of one within it that has no name.
type field struct {
	name          string
	typ           btf.Type
	offset, width int // in bits
	isBitfield    bool
}

func (f field) bytes(data []byte) []byte { return data[f.offset/8:][:f.width/8] }

// Members returns those of a struct or a union, behind any typedefs and qualifiers. Other types have none.
func Members(t btf.Type) []btf.Member {
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		return t.Members
	case *btf.Union:
		return t.Members
	}
	return nil
}

// fields returns the fields that lie within size bytes, or false if there are absurdly many.
func fields(t btf.Type, size int) (found []field, ok bool) {
	steps := 1 << 16
	var walk func(t btf.Type, base int64, depth int)
	walk = func(t btf.Type, base int64, depth int) {
		for _, m := range Members(t) {
			if steps--; steps < 0 || depth > maxDepth {
				steps = -1
				return
			}
			offset, width := base+int64(m.Offset), int64(m.BitfieldSize)
			if width == 0 {
				width = 8 * int64(sizeOf(m.Type))
			}
			if m.Name == "" {
				walk(m.Type, offset, depth+1)
			} else if width > 0 && offset+width <= min(8*int64(size), math.MaxInt32) {
				found = append(found, field{m.Name, m.Type, int(offset), int(width), m.BitfieldSize != 0})
			}
		}
	}
	walk(t, 0, 0)
	return found, steps >= 0
}

func (f *formatter) members(t btf.Type, data []byte, order isa.ByteOrder, depth int) {
	members, ok := fields(t, len(data))
	if !ok {
		f.steps = -1
	}
	for _, m := range members {
		if f.steps--; f.steps < 0 {
			return
		}
		f.string(m.name)
		f.out = append(f.out, ':')
		if m.isBitfield {
			f.number(btf.UnderlyingType(m.typ), data, m.offset, m.width, order)
		} else {
			f.value(m.typ, m.bytes(data), order, depth+1)
		}
		f.out = append(f.out, ',')
	}
}

// TypeName returns a type as C would write it, or "" for nil.
func TypeName(t btf.Type) string {
	suffix := ""
	for range maxDepth {
		if t == nil {
			break
		}
		switch inner := btf.QualifiedType(t).(type) {
		case *btf.Pointer:
			t, suffix = inner.Target, " *"+strings.TrimPrefix(suffix, " ")
		case *btf.Array:
			t, suffix = inner.Type, fmt.Sprintf("%s[%d]", suffix, inner.Nelems)
		case *btf.Struct:
			return strings.TrimSpace("struct "+inner.Name) + suffix
		case *btf.Union:
			return strings.TrimSpace("union "+inner.Name) + suffix
		case *btf.Enum:
			return strings.TrimSpace("enum "+inner.Name) + suffix
		case *btf.Void:
			return "void" + suffix
		default:
			return inner.TypeName() + suffix
		}
	}
	return ""
}

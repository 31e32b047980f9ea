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
	"unicode"
	"unicode/utf8"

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
	return new(formatter).format(t, data, order)
}

// EventToJSON is ToJSON for a record, which may stop short of its type's end or go on past it.
// It returns the bytes that the type does not account for.
func EventToJSON(t btf.Type, data []byte, order isa.ByteOrder) (_ json.RawMessage, rest []byte) {
	size, used := sizeOf(t), 0
	switch {
	case size >= 0 && size <= len(data) && !IsOpen(t):
		return ToJSON(t, data[:size], order), data[size:]
	case Members(t) == nil:
		return AppendHex(nil, data), nil
	}
	members, _ := fields(t, len(data))
	for _, m := range members {
		used = max(used, (m.offset+m.width+7)/8)
	}
	return (&formatter{anyLength: true}).format(t, data[:used], order), data[used:]
}

type formatter struct {
	out   []byte
	steps int // left
	// anyLength is set for a record whose last array has the length that was needed, and may be several strings.
	anyLength bool
}

func (f *formatter) format(t btf.Type, data []byte, order isa.ByteOrder) json.RawMessage {
	f.steps = 1024 + 64*len(data) // Unions can describe the same bytes any number of times.
	if f.value(t, data, order, 0); f.steps < 0 {
		return AppendHex(nil, data)
	}
	return f.out
}

// AppendHex appends data as {"hex": "..."}.
func AppendHex(out, data []byte) []byte { return fmt.Appendf(out, `{"hex":"%x"}`, data) }

func (f *formatter) value(t btf.Type, data []byte, order isa.ByteOrder, depth int) {
	if f.steps--; f.steps < 0 || depth > maxDepth {
		f.steps = -1
		return
	}
	t, order = resolve(t, order)
	if _, isArray := t.(*btf.Array); (!f.anyLength || !isArray && Members(t) == nil) && (!IsOpen(t) || sizeOf(t) > len(data)) {
		t = orNumber(t, len(data))
	}
	switch t := t.(type) {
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

// bitsOf returns a field as a number without a sign.
func bitsOf(data []byte, offset, width int, order isa.ByteOrder) *big.Int {
	n := new(big.Int)
	for i := range width {
		if at, mask := bitPlace(offset, width, i, order); data[at]&mask != 0 {
			n.SetBit(n, i, 1)
		}
	}
	return n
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
	n := bitsOf(data, offset, width, order)
	if enum, ok := t.(*btf.Enum); ok && width <= 64 {
		for _, v := range enum.Values {
			if v.Name != "" && v.Value<<(64-width) == n.Uint64()<<(64-width) && (width >= 32 || v.Value>>width == 0 || enum.Signed) {
				f.string(v.Name)
				return
			}
		}
	}
	if isSigned(t) && n.Bit(width-1) == 1 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(width)))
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
func (f *formatter) asText(data []byte, element *btf.Int) (string, bool) {
	s := string(bytes.TrimRight(data, "\x00"))
	_, isAddress := parseAddress(s, len(data))
	isBinary := func(r rune) bool {
		if r > '~' {
			return element.Name != "char" || r == utf8.RuneError || !unicode.IsPrint(r)
		}
		return r < ' ' && r != '\n' && r != '\t' && (r != 0 || !f.anyLength)
	}
	if isAddress || strings.ContainsFunc(s, isBinary) {
		return "", false
	}
	return s, element.Name == "char" || len(data) >= 8 && len(s) >= 2 && len(s) < len(data)
}

func (f *formatter) array(t *btf.Array, data []byte, order isa.ByteOrder, depth int) {
	const fewBytes = 16
	if element := byteElement(t); element != nil {
		if s, ok := f.asText(data, element); ok {
			f.string(s)
			return
		}
		if len(data) > fewBytes {
			f.hex(data)
			return
		}
	}
	f.out = append(f.out, '[')
	for element := range slices.Chunk(data, max(sizeOf(t.Type), 1)) {
		f.value(t.Type, element, order, depth+1)
		f.out = append(f.out, ',')
	}
	f.out = append(bytes.TrimSuffix(f.out, []byte(",")), ']')
}

func (f *formatter) members(t btf.Type, data []byte, order isa.ByteOrder, depth int) {
	members, seen := fields(t, len(data))
	if f.steps -= (seen - len(members)) / 8; seen > maxMembers {
		f.steps = -1
	}
	for _, m := range members {
		if f.steps--; f.steps < 0 {
			return
		} else if m.width == 0 && !f.anyLength {
			continue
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

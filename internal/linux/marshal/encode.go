package marshal

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/big"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// An Encoder stores values by their types. A value is what a json.Decoder with UseNumber gives, or
// the like in Go: any integer, slice or array, a []byte for raw bytes, or an address of package net or netip.
//
// Beyond what ToJSON writes, a number may be a string such as "0xff", and anything
// of the right size may be an IP or a MAC address, which is stored in network order.
type Encoder struct {
	// Intercept, unless nil, is offered each value first, with its type behind any typedefs.
	Intercept func(path string, value any, t btf.Type, data []byte) (done bool, err error)

	depth int
}

// Optional is the value of a struct whose fields are skipped where the type lacks them, or has no room for them.
type Optional map[string]any

// FromJSON is Encode for an Encoder that intercepts nothing.
func FromJSON(path string, value any, t btf.Type, data []byte, order isa.ByteOrder) error {
	return Encoder{}.Encode(path, value, t, data, order)
}

// Encode stores value in data. What it leaves out is left alone. The type may be nil. An error starts with path.
func (e Encoder) Encode(path string, value any, t btf.Type, data []byte, order isa.ByteOrder) error {
	if e.depth++; e.depth > maxDepth {
		return fmt.Errorf("%s: values may nest %d deep", path, maxDepth)
	}
	t, order = resolve(t, order)
	if !IsOpen(t) || sizeOf(t) > len(data) {
		t = orNumber(t, len(data))
	}
	if e.Intercept != nil {
		if done, err := e.Intercept(path, value, t, data); done || err != nil {
			return err
		}
	}
	if address, ok := parseAddress(value, len(data)); ok {
		copy(data, address)
		return nil
	}
	raw, isRaw, err := Raw(value)
	if _, isBytes := value.([]byte); isBytes || isRaw && !HasField(t, "hex") {
		if _, isArray := t.(*btf.Array); err == nil && (len(raw) > len(data) || len(raw) < len(data) && (!isArray || !isBytes)) {
			err = fmt.Errorf("it has %d bytes, not %d", len(data), len(raw))
		}
		copy(data, raw)
		return ErrorAt(path, err)
	}
	switch t := t.(type) {
	case *btf.Int, *btf.Enum, *btf.Pointer:
		return ErrorAt(path, parseNumber(value, t, data, 0, 8*len(data), order))
	case *btf.Float:
		return ErrorAt(path, parseFloat(value, data, order))
	case *btf.Array:
		return e.array(path, value, t, data, order)
	case *btf.Struct, *btf.Union:
		return e.members(path, value, t, data, order)
	}
	return ErrorAt(path, fmt.Errorf(`BTF does not give its type, so give its %d bytes as {"hex": "..."}`, len(data)))
}

// SizeFor returns how many bytes a value of a type takes: more than the type does if it fills a flexible array. It may return -1.
func SizeFor(value any, t btf.Type) int {
	steps := maxDepth // A type can hold itself, and so can a Go map.
	if size := sizeFor(value, t, &steps); steps >= 0 {
		return size
	}
	return -1
}

func sizeFor(value any, t btf.Type, steps *int) int {
	if *steps--; *steps < 0 {
		return -1
	}
	size := sizeOf(t)
	if array, ok := btf.As[*btf.Array](t); ok && array.Nelems == 0 {
		if raw, ok, _ := Raw(value); ok {
			return len(raw)
		} else if s, ok := value.(string); ok {
			return len(s) + 1
		}
		elements, _ := Elements(value)
		return int(min(int64(len(elements))*int64(max(sizeOf(array.Type), 0)), math.MaxInt32))
	}
	if object, ok := FieldsOf(value); ok && IsOpen(t) {
		members, _ := fields(t, size)
		for _, m := range members {
			if given, ok := object[m.name]; ok && IsOpen(m.typ) {
				size = max(size, m.offset/8+sizeFor(given, m.typ, steps))
			}
		}
	}
	return size
}

// FieldsOf returns the fields of a value that is a struct's.
func FieldsOf(value any) (map[string]any, bool) {
	if optional, ok := value.(Optional); ok {
		return optional, true
	}
	object, ok := value.(map[string]any)
	return object, ok
}

// Elements returns those of a value that is a slice or an array.
func Elements(value any) (elements []any, ok bool) {
	v := reflect.ValueOf(value)
	if v.Kind() != reflect.Slice && v.Kind() != reflect.Array {
		return nil, false
	}
	for _, element := range v.Seq2() {
		elements = append(elements, element.Interface())
	}
	return elements, true
}

// ErrorAt puts the path of a JSON value before an error about it. It returns nil for nil.
func ErrorAt(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", path, err)
}

// Raw returns the bytes of {"hex": "..."} or of a []byte, and whether value is one of those.
func Raw(value any) (data []byte, ok bool, err error) {
	if data, ok := value.([]byte); ok {
		return data, true, nil
	}
	object, _ := value.(map[string]any)
	digits, ok := object["hex"].(string)
	if !ok || len(object) != 1 {
		return nil, false, nil
	}
	data, err = usertext.Hex(digits)
	return data, true, err
}

func parseAddress(value any, size int) ([]byte, bool) {
	s, _ := value.(string)
	switch value.(type) {
	case netip.Addr, net.IP, net.HardwareAddr:
		s = fmt.Sprint(value)
	}
	if ip, err := netip.ParseAddr(s); err == nil && (size == 16 || size == 4 && ip.Is4()) {
		bytes := ip.As16()
		return bytes[16-size:], true
	}
	mac, err := net.ParseMAC(s)
	return mac, err == nil && size == 6 && len(mac) == size && strings.ContainsAny(s, ":-.")
}

// show quotes a value for a message.
func show(value any) string {
	const longest = 40
	quoted, err := json.Marshal(value)
	if err != nil {
		return fmt.Sprintf("a %T", value)
	}
	if len(quoted) > longest {
		return string(quoted[:longest]) + "..."
	}
	return string(quoted)
}

// Integer returns the whole number that a value is or spells.
func Integer(value any) (*big.Int, error) {
	var digits string
	if v := reflect.ValueOf(value); v.CanInt() {
		return big.NewInt(v.Int()), nil
	} else if v.CanUint() {
		return new(big.Int).SetUint64(v.Uint()), nil
	}
	switch value := value.(type) {
	case json.Number:
		digits = value.String()
	case string:
		digits = value
	case bool:
		digits = map[bool]string{false: "0", true: "1"}[value]
	}
	base := 0
	if strings.Trim(digits, "-0123456789") == "" {
		base = 10 // a leading zero does not mean octal
	}
	if len(digits) <= maxBits+4 {
		if n, ok := new(big.Int).SetString(digits, base); ok {
			return n, nil
		}
	}
	return nil, fmt.Errorf("it needs a whole number, not %s", show(value))
}

// Word is Integer for a number of 64 bits, of either sign.
func Word(value any) (uint64, error) {
	switch n, err := Integer(value); {
	case err != nil:
		return 0, err
	case n.IsInt64():
		return uint64(n.Int64()), nil
	case n.IsUint64():
		return n.Uint64(), nil
	default:
		return 0, fmt.Errorf("%v does not fit in 64 bits", n)
	}
}

func parseNumber(value any, t btf.Type, data []byte, offset, width int, order isa.ByteOrder) error {
	n, err := Integer(value)
	if enum, ok := t.(*btf.Enum); ok && err != nil {
		n, err = enumValue(enum, value)
	}
	if err != nil {
		return err
	}
	// As in C, -1 sets every bit of an unsigned number, and 255 is a char.
	if width > maxBits || n.Sign() >= 0 && n.BitLen() > width || n.Sign() < 0 && new(big.Int).Not(n).BitLen() >= width {
		return fmt.Errorf("%v does not fit in %d bits", n, width)
	}
	for i := range width {
		at, mask := bitPlace(offset, width, i, order)
		if data[at] &^= mask; n.Bit(i) == 1 {
			data[at] |= mask
		}
	}
	return nil
}

func enumValue(enum *btf.Enum, value any) (*big.Int, error) {
	name, _ := value.(string)
	var names []string
	for _, v := range enum.Values {
		switch {
		case v.Name != name:
			names = append(names, v.Name)
		case enum.Signed:
			return big.NewInt(int64(v.Value)), nil
		default:
			return new(big.Int).SetUint64(v.Value), nil
		}
	}
	return nil, fmt.Errorf("%s is not a value of %s%s", show(value), TypeName(enum), usertext.Suggest(name, slices.Values(names)))
}

func parseFloat(value any, data []byte, order isa.ByteOrder) error {
	digits, _ := json.Marshal(value) // What is not a number does not parse.
	x, err := strconv.ParseFloat(string(digits), 8*len(data))
	switch {
	case err != nil:
		return fmt.Errorf("it needs a number in its range, not %s", show(value))
	case len(data) == 4:
		sandbox.Encode(data, uint64(math.Float32bits(float32(x))), order)
	case len(data) == 8:
		sandbox.Encode(data, math.Float64bits(x), order)
	default:
		return errors.New(`give a float of this size as {"hex": "..."}`)
	}
	return nil
}

func (e Encoder) array(path string, value any, t *btf.Array, data []byte, order isa.ByteOrder) error {
	if s, ok := value.(string); ok && byteElement(t) != nil {
		if len(s) > len(data) {
			return fmt.Errorf("%s: it has room for %d bytes, but %s has %d", path, len(data), show(s), len(s))
		}
		clear(data[copy(data, s):])
		return nil
	}
	elements, ok := Elements(value)
	size := max(sizeOf(t.Type), 1)
	if !ok || len(elements) > len(data)/size {
		return fmt.Errorf("%s: it needs an array of up to %d values, not %s", path, len(data)/size, show(value))
	}
	for i, element := range elements {
		if err := e.Encode(fmt.Sprintf("%s[%d]", path, i), element, t.Type, data[i*size:][:size], order); err != nil {
			return err
		}
	}
	return nil
}

func (e Encoder) members(path string, value any, t btf.Type, data []byte, order isa.ByteOrder) error {
	members, _ := fields(t, len(data))
	names := make([]string, len(members))
	for i, m := range members {
		names[i] = m.name
	}
	object, ok := FieldsOf(value)
	_, optional := value.(Optional)
	if !ok {
		const few = 16
		if len(names) > few {
			names = append(names[:few], "...")
		}
		return fmt.Errorf("%s: it needs an object with some of the fields %s, not %s", path, strings.Join(names, ", "), show(value))
	}
	for _, name := range slices.Sorted(maps.Keys(object)) {
		if !optional && !slices.Contains(names, name) {
			return fmt.Errorf("%s: %s has no field %q%s", path, TypeName(t), name, Hint(name, t))
		}
	}
	for _, m := range members {
		var err error
		if value, given := object[m.name]; given && m.isBitfield {
			err = ErrorAt(path+"."+m.name, parseNumber(value, btf.UnderlyingType(m.typ), data, m.offset, m.width, order))
		} else if given {
			err = e.Encode(path+"."+m.name, value, m.typ, m.bytes(data), order)
		}
		if err != nil && !optional {
			return err
		}
	}
	return nil
}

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
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// FromJSON stores value, as a json.Decoder with UseNumber gives it, in data. What the
// value leaves out is left alone. The type may be nil. An error starts with path.
//
// Beyond what ToJSON writes, a number may be a string such as "0xff", and anything
// of the right size may be an IP or a MAC address, which is stored in network order.
func FromJSON(path string, value any, t btf.Type, data []byte, order isa.ByteOrder) error {
	t, order = resolve(t, order)
	t = orNumber(t, len(data))
	if s, ok := value.(string); ok {
		if address, ok := parseAddress(s, len(data)); ok {
			copy(data, address)
			return nil
		}
	}
	raw, isHex, err := JSONHex(value)
	if isHex && !hasField(t, "hex", len(data)) {
		if err == nil && len(raw) != len(data) {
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
		return parseArray(path, value, t, data, order)
	case *btf.Struct, *btf.Union:
		return parseMembers(path, value, t, data, order)
	}
	return ErrorAt(path, fmt.Errorf(`BTF does not give its type, so give its %d bytes as {"hex": "..."}`, len(data)))
}

// ErrorAt puts the path of a JSON value before an error about it. It returns nil for nil.
func ErrorAt(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", path, err)
}

// JSONHex returns the bytes of {"hex": "..."}, and whether value has that form.
func JSONHex(value any) (data []byte, ok bool, err error) {
	object, _ := value.(map[string]any)
	digits, ok := object["hex"].(string)
	if !ok || len(object) != 1 {
		return nil, false, nil
	}
	data, err = usertext.Hex(digits)
	return data, true, err
}

func hasField(t btf.Type, name string, size int) bool {
	members, _ := fields(t, size)
	return slices.ContainsFunc(members, func(f field) bool { return f.name == name })
}

func parseAddress(s string, size int) ([]byte, bool) {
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
	quoted, _ := json.Marshal(value) // It came from JSON.
	if len(quoted) > longest {
		return string(quoted[:longest]) + "..."
	}
	return string(quoted)
}

// JSONInteger returns the whole number that a value is or spells.
func JSONInteger(value any) (*big.Int, error) {
	var digits string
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

func parseNumber(value any, t btf.Type, data []byte, offset, width int, order isa.ByteOrder) error {
	n, err := JSONInteger(value)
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
	digits, _ := value.(json.Number)
	x, err := strconv.ParseFloat(digits.String(), 8*len(data))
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

func parseArray(path string, value any, t *btf.Array, data []byte, order isa.ByteOrder) error {
	if s, ok := value.(string); ok && byteElement(t) != nil {
		if len(s) > len(data) {
			return fmt.Errorf("%s: it has room for %d bytes, but %s has %d", path, len(data), show(s), len(s))
		}
		clear(data[copy(data, s):])
		return nil
	}
	elements, ok := value.([]any)
	if !ok || uint64(len(elements)) > uint64(t.Nelems) {
		return fmt.Errorf("%s: it needs an array of up to %d values, not %s", path, t.Nelems, show(value))
	}
	for i, element := range elements {
		size := len(data) / int(t.Nelems)
		if err := FromJSON(fmt.Sprintf("%s[%d]", path, i), element, t.Type, data[i*size:][:size], order); err != nil {
			return err
		}
	}
	return nil
}

func parseMembers(path string, value any, t btf.Type, data []byte, order isa.ByteOrder) error {
	members, _ := fields(t, len(data))
	names := make([]string, len(members))
	for i, m := range members {
		names[i] = m.name
	}
	object, ok := value.(map[string]any)
	if !ok {
		return fmt.Errorf("%s: it needs an object with some of the fields %s, not %s", path, strings.Join(names, ", "), show(value))
	}
	for _, name := range slices.Sorted(maps.Keys(object)) {
		if !slices.Contains(names, name) {
			return fmt.Errorf("%s: %s has no field %q%s", path, TypeName(t), name, usertext.Suggest(name, slices.Values(names)))
		}
	}
	for _, m := range members {
		var err error
		if value, given := object[m.name]; given && m.isBitfield {
			err = ErrorAt(path+"."+m.name, parseNumber(value, btf.UnderlyingType(m.typ), data, m.offset, m.width, order))
		} else if given {
			err = FromJSON(path+"."+m.name, value, m.typ, m.bytes(data), order)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

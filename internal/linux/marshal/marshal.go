// Package marshal converts to and from the bytes that programs see: Go values by the
// rules of cilium/ebpf's maps, and JSON by a type that BTF describes.
package marshal

import (
	"cmp"
	"encoding"
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/isa"
)

// Bytes encodes value, which must come to size bytes. An int comes to that of any integer. The result may share its memory.
func Bytes(value any, size int, order isa.ByteOrder) (data []byte, err error) {
	if _, isInt := value.(int); isInt && orNumber(nil, size) != nil {
		data = make([]byte, size)
		return data, parseNumber(value, nil, data, 0, 8*size, order)
	}
	if data, err = Any(value, order); err == nil && len(data) != size {
		return nil, mismatch(value, len(data), size)
	}
	return data, err
}

// Typed is Bytes for a value that may also give the fields of a type by name.
func Typed(value any, t btf.Type, size int, order isa.ByteOrder) ([]byte, error) {
	if _, isFields := value.(map[string]any); !isFields {
		return Bytes(value, size, order)
	}
	data := make([]byte, size)
	return data, FromJSON(cmp.Or(TypeName(t), "its fields"), value, t, data, order)
}

// Any is like Bytes for a value of any size. nil has none.
func Any(value any, order isa.ByteOrder) ([]byte, error) {
	if v := reflect.ValueOf(value); v.Kind() == reflect.Pointer && v.IsNil() {
		return nil, fmt.Errorf("this %T is nil", value)
	}
	switch v := value.(type) {
	case nil:
		return nil, nil
	case []byte:
		return v, nil
	case string:
		return []byte(v), nil
	case encoding.BinaryMarshaler:
		return v.MarshalBinary()
	}
	if binary.Size(value) < 0 {
		return nil, fmt.Errorf("it needs a value of fixed size, such as a uint32, a struct of such or a []byte, not a %T", value)
	}
	return binary.Append(nil, order.Binary(), value)
}

// Into decodes data into out, a pointer or a slice of the same size. It keeps no reference to data.
func Into(out any, data []byte, order isa.ByteOrder) (err error) {
	if v := reflect.ValueOf(out); v.Kind() != reflect.Slice && (v.Kind() != reflect.Pointer || v.IsNil()) {
		return fmt.Errorf("it cannot be read into a %T: pass a pointer", out)
	}
	switch v := out.(type) {
	case *[]byte:
		*v = slices.Clone(data)
		return nil
	case *string:
		*v = string(data)
		return nil
	case encoding.BinaryUnmarshaler:
		return v.UnmarshalBinary(slices.Clone(data))
	}
	switch size := binary.Size(out); {
	case size < 0:
		return fmt.Errorf("it cannot be read into a %T, which has no fixed size", out)
	case size != len(data):
		return mismatch(out, size, len(data))
	}
	defer func() {
		// Package binary panics where it cannot set a field.
		if recover() != nil {
			err = fmt.Errorf("it cannot be read into a %T: export its fields", out)
		}
	}()
	_, err = binary.Decode(data, order.Binary(), out)
	return err
}

func mismatch(value any, has, want int) error {
	hint := ""
	if t := reflect.Indirect(reflect.ValueOf(value)); t.Kind() == reflect.Struct && has < want {
		hint = ": spell out the padding as fields named _"
	}
	return fmt.Errorf("it has %d bytes, but this %T has %d%s", want, value, has, hint)
}

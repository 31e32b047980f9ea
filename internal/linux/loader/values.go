package loader

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// Global returns the global with a name, or a whole data section as one.
func (m *Manifest) Global(name string) (object.Global, error) {
	if g, ok := m.Object.Global(name); ok {
		return g, nil
	}
	return object.Global{}, fmt.Errorf("there is no global named %q%s", name, usertext.Suggest(name, slices.Values(m.Object.GlobalNames())))
}

// IsMetadata reports whether a data section holds notes for libxdp, and no variables.
func IsMetadata(section string) bool {
	return section == ".xdp_run_config" || section == "xdp_metadata"
}

// SetGlobals gives globals their first values.
func (m *Manifest) SetGlobals(values map[string]any) error {
	own := map[int]bool{}
	// In order of name, a section comes before the globals in it.
	for _, name := range slices.Sorted(maps.Keys(values)) {
		g, err := m.Global(name)
		if err != nil {
			return err
		}
		data, err := marshal.Bytes(values[name], g.Size, m.Object.ByteOrder)
		if err != nil {
			return fmt.Errorf("global %s: %w", name, err)
		}
		ref := &m.Object.Refs[g.Ref]
		if !own[g.Ref] {
			ref.Contents, own[g.Ref] = ref.Bytes(0, ref.Size), true
		}
		copy(ref.Contents[g.Offset:], data)
	}
	return nil
}

// builtinKconfig holds the values that libbpf finds out for itself, as they are
// for the version of Linux whose behaviour we follow.
var builtinKconfig = map[string]any{
	"LINUX_KERNEL_VERSION": 6<<16 | 18<<8, "LINUX_HAS_BPF_COOKIE": true, "LINUX_HAS_SYSCALL_WRAPPER": true,
}

// maxKconfigSize is far more than any option's string needs.
const maxKconfigSize = 1 << 16

// SetKconfig turns each __kconfig extern into read-only data. A weak one without a value is zero.
func (m *Manifest) SetKconfig(values map[string]any) error {
	for i := range m.Object.Refs {
		ref := &m.Object.Refs[i]
		if ref.Kind != object.ExternVariable || ref.Section != ".kconfig" {
			continue
		}
		value, ok := values[ref.Name]
		if !ok {
			value, ok = builtinKconfig[ref.Name]
		}
		if !ok && !ref.Weak {
			return fmt.Errorf("the object reads the kernel option %s: give its value among the kconfig values", ref.Name)
		}
		data, err := encodeKconfig(value, m.VariableType(ref.Name), m.Object.ByteOrder)
		if err != nil {
			return fmt.Errorf("kernel option %s: %w", ref.Name, err)
		}
		ref.Kind, ref.Size, ref.Contents, ref.ReadOnly = object.Data, len(data), data, true
	}
	return nil
}

func encodeKconfig(value any, t btf.Type, order isa.ByteOrder) ([]byte, error) {
	if t == nil {
		return nil, errors.New("BTF does not give its type")
	}
	size, err := btf.Sizeof(t)
	if err != nil || size > maxKconfigSize {
		return nil, errors.New("it must be a number, a bool or a short string")
	}
	data := make([]byte, size)
	_, isString := btf.As[*btf.Array](t)
	_, isEnum := btf.As[*btf.Enum](t)
	integer, isInteger := btf.As[*btf.Int](t)
	switch v := reflect.ValueOf(value); {
	case value == nil:
	case isString && v.Kind() == reflect.String:
		copy(data[:max(size-1, 0)], v.String())
	case isString || size > 8:
		return nil, fmt.Errorf("it is a string, not a %T", value)
	case value == "y" || value == "m" || value == "n":
		// A tristate is an enum, a bool or the letter itself.
		letter := v.String()[0]
		n := map[byte]uint64{'y': 1, 'm': 2}[letter]
		if isBool := isInteger && integer.Encoding == btf.Bool; isBool && letter == 'm' {
			return nil, errors.New(`it is a bool, so it cannot be "m"`)
		} else if !isBool && !isEnum && size == 1 {
			n = uint64(letter)
		}
		sandbox.Encode(data, n, order)
	case value == true:
		sandbox.Encode(data, 1, order)
	case value == false:
	case v.CanInt() && fits(v.Int(), size):
		sandbox.Encode(data, uint64(v.Int()), order)
	case v.CanUint() && (size == 8 || v.Uint()>>(8*size) == 0):
		sandbox.Encode(data, v.Uint(), order)
	default:
		return nil, fmt.Errorf(`%v does not suit it: give a number that fits in %d bytes, a bool, or "y", "m" or "n"`, value, size)
	}
	return data, nil
}

// fits reports whether n fits in size bytes, signed or unsigned.
func fits(n int64, size int) bool {
	return size == 8 || size > 0 && (n>>(8*size) == 0 || n>>(8*size-1) == -1)
}

// SetSymbols resolves the extern variables that values names. A uint64 is a
// symbol's address; a []byte is its contents, which become read-only data.
func (m *Manifest) SetSymbols(values map[string]any) error {
	addresses := map[int32]uint64{}
	for i := range m.Object.Refs {
		ref := &m.Object.Refs[i]
		if ref.Kind != object.ExternVariable {
			continue
		}
		switch value := values[ref.Name].(type) {
		case nil:
		case uint64:
			addresses[int32(i)] = value
		case []byte:
			ref.Kind, ref.Size, ref.Contents, ref.ReadOnly = object.Data, len(value), slices.Clone(value), true
		default:
			return fmt.Errorf("symbol %s: give its address as a uint64 or its contents as a []byte, not a %T", ref.Name, value)
		}
	}
	m.setAddresses(addresses)
	return nil
}

// Omit makes the addresses of some Refs null, as those of weak externs are when Linux lacks them.
func (m *Manifest) Omit(refs []int) {
	addresses := map[int32]uint64{}
	for _, ref := range refs {
		addresses[int32(ref)] = 0
	}
	m.setAddresses(addresses)
}

// setAddresses turns each load of the address of one of these Refs into a constant.
func (m *Manifest) setAddresses(addresses map[int32]uint64) {
	code := m.Object.Code
	for at := 0; len(addresses) > 0 && at+1 < len(code); at++ {
		address, ok := addresses[code[at].Imm]
		if form := code[at].Form(); ok && form != nil && form.Op == isa.LoadMapValueByIndex {
			setImm64(code[at:], address+uint64(code[at+1].Imm))
		}
	}
}

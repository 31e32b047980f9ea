package loader

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/object"
)

func (m *Manifest) readMaps() error {
	refs := m.Object.Refs
	m.Maps = make([]*ebpf.MapSpec, len(refs))
	var legacy []int
	taken := map[string]bool{}
	for i := range refs {
		ref := &refs[i]
		if ref.Kind != object.Map {
			continue
		}
		var err error
		if strings.HasPrefix(ref.Section, ".maps") {
			m.Maps[i], err = m.typedMap(ref)
		} else {
			m.Maps[i], err = m.legacyMap(ref)
			legacy = append(legacy, i)
		}
		if err != nil {
			return fmt.Errorf("map %s: %w", ref.Name, err)
		}
		// Static maps of different source files may share a name.
		for taken[ref.Name] {
			ref.Name = fmt.Sprint(ref.Name, ".", i)
		}
		m.Maps[i].Name, taken[ref.Name] = ref.Name, true
	}
	m.linkLegacyMaps(legacy)
	return nil
}

// typedMap reads a map whose definition is a type in BTF.
func (m *Manifest) typedMap(ref *object.Ref) (*ebpf.MapSpec, error) {
	definition := m.VariableType(ref.Name)
	if definition == nil {
		return nil, errors.New("its definition is in BTF, which the object lacks: build it with -g, and do not strip .BTF")
	}
	spec, valuesAt, err := parseDefinition(definition, false)
	if err != nil {
		return nil, err
	}
	for _, pointer := range ref.Pointers {
		slot := pointer.Offset - valuesAt
		if valuesAt < 0 || slot < 0 || slot%object.PointerSize != 0 {
			return nil, fmt.Errorf("it has a pointer at byte %d, which is not one of its values", pointer.Offset)
		}
		var name string
		if pointer.Ref != object.InCode {
			name = m.Object.Refs[pointer.Ref].Name
		} else if f := m.Object.FunctionAt(int(pointer.Addend)); f != nil {
			name = f.Name
		}
		spec.Contents = append(spec.Contents, ebpf.MapKV{Key: uint32(slot / object.PointerSize), Value: name})
	}
	return spec, nil
}

// parseDefinition reads the struct that libbpf's __uint, __type and __array make.
// valuesAt is the offset of its initial values, or -1.
func parseDefinition(definition btf.Type, isInner bool) (spec *ebpf.MapSpec, valuesAt int, err error) {
	record, ok := btf.As[*btf.Struct](definition)
	if !ok {
		return nil, 0, errors.New("its definition is not a struct")
	}
	spec, valuesAt = &ebpf.MapSpec{}, -1
	numbers := map[string]*uint32{
		"type": (*uint32)(&spec.Type), "max_entries": &spec.MaxEntries, "map_flags": &spec.Flags, "numa_node": &spec.NumaNode,
		"key_size": &spec.KeySize, "value_size": &spec.ValueSize, "pinning": (*uint32)(&spec.Pinning),
	}
	for _, member := range record.Members {
		switch field := numbers[member.Name]; {
		case field != nil:
			var n uint64
			n, err = number(member.Type)
			*field = uint32(n)
		case member.Name == "map_extra":
			spec.MapExtra, err = number(member.Type)
		case member.Name == "key":
			spec.Key, spec.KeySize, err = pointee(member.Type)
		case member.Name == "value":
			spec.Value, spec.ValueSize, err = pointee(member.Type)
		case member.Name == "values" && isInner:
			err = errors.New("maps can be nested only one deep")
		case member.Name == "values":
			valuesAt, spec.ValueSize = int(member.Offset.Bytes()), 4
			spec.InnerMap, err = innerDefinition(member.Type)
		default:
			err = errors.New("a map's definition has no such field")
		}
		if err != nil {
			return nil, 0, fmt.Errorf("field %s: %w", member.Name, err)
		}
	}
	roundRing(spec)
	return spec, valuesAt, nil
}

// roundRing makes the size of a ring buffer a page times a power of two, as libbpf does for Linux.
func roundRing(spec *ebpf.MapSpec) {
	const page = 4096
	if size := spec.MaxEntries; abi.Map(spec.Type).Has(abi.Paged) && size > 0 && size <= 1<<31 {
		spec.MaxEntries = max(page, uint32(1)<<bits.Len32(size-1))
	}
}

// number decodes __uint, a pointer to an array of that length, or __ulong, an enum.
func number(t btf.Type) (uint64, error) {
	if enum, ok := btf.As[*btf.Enum](t); ok && len(enum.Values) == 1 {
		return enum.Values[0].Value, nil
	}
	if pointer, ok := btf.As[*btf.Pointer](t); ok {
		if array, ok := btf.As[*btf.Array](pointer.Target); ok {
			return uint64(array.Nelems), nil
		}
	}
	return 0, errors.New("declare it with __uint")
}

func pointee(t btf.Type) (btf.Type, uint32, error) {
	pointer, ok := btf.As[*btf.Pointer](t)
	if !ok {
		return nil, 0, errors.New("declare it with __type")
	}
	size, err := btf.Sizeof(pointer.Target)
	if err == nil && size > math.MaxInt32 {
		err = fmt.Errorf("its type has %d bytes, which is too many", size)
	}
	return pointer.Target, uint32(size), err
}

// innerDefinition decodes __array. An array of programs has no inner definition.
func innerDefinition(t btf.Type) (*ebpf.MapSpec, error) {
	if array, ok := btf.As[*btf.Array](t); ok {
		if pointer, ok := btf.As[*btf.Pointer](array.Type); ok {
			if _, ok := btf.As[*btf.Struct](pointer.Target); !ok {
				return nil, nil
			}
			spec, _, err := parseDefinition(pointer.Target, true)
			return spec, err
		}
	}
	return nil, errors.New("declare it with __array")
}

// The words of a legacy definition. After the flags, loaders differ: Linux's
// samples put the position of the inner map where iproute2 puts an ID.
const (
	wordType = iota
	wordKeySize
	wordValueSize
	wordMaxEntries
	wordFlags
	wordID
	_
	wordInnerID
)

// word returns a word of a legacy definition, or 0 past its end.
func (m *Manifest) word(ref *object.Ref, index int) uint32 {
	if len(ref.Contents) < 4*index+4 {
		return 0
	}
	return m.Object.ByteOrder.Binary().Uint32(ref.Contents[4*index:])
}

// legacyMap reads a struct bpf_map_def.
func (m *Manifest) legacyMap(ref *object.Ref) (*ebpf.MapSpec, error) {
	if ref.Size < 4*wordFlags {
		return nil, fmt.Errorf("its definition has %d bytes, too few for a type, two sizes and a capacity", ref.Size)
	}
	spec := &ebpf.MapSpec{
		Type: ebpf.MapType(m.word(ref, wordType)), KeySize: m.word(ref, wordKeySize), ValueSize: m.word(ref, wordValueSize),
		MaxEntries: m.word(ref, wordMaxEntries), Flags: m.word(ref, wordFlags),
	}
	// BPF_ANNOTATE_KV_PAIR gives such a map its types.
	var pair *btf.Struct
	if m.Types != nil && m.Types.Spec.TypeByName("____btf_map_"+ref.Name, &pair) == nil && len(pair.Members) == 2 {
		spec.Key, spec.Value = pair.Members[0].Type, pair.Members[1].Type
	}
	return spec, nil
}

// linkLegacyMaps finds inner maps, and follows iproute2 in putting the program
// of a section named "ID/KEY" in the program array with that ID.
func (m *Manifest) linkLegacyMaps(legacy []int) {
	byID := map[uint32]*ebpf.MapSpec{}
	for _, i := range slices.Backward(legacy) {
		byID[m.word(&m.Object.Refs[i], wordID)] = m.Maps[i]
	}
	delete(byID, 0)
	for _, i := range legacy {
		ref, spec := &m.Object.Refs[i], m.Maps[i]
		if !abi.Map(spec.Type).Has(abi.HoldsMaps) {
			continue
		}
		var inner *ebpf.MapSpec
		if position := m.word(ref, wordID); ref.Size > 4*wordInnerID {
			inner = byID[m.word(ref, wordInnerID)]
		} else if ref.Size > 4*wordID && uint64(position) < uint64(len(legacy)) {
			inner = m.Maps[legacy[position]]
		}
		if spec.ValueSize = 4; inner != nil && !abi.Map(inner.Type).Has(abi.HoldsMaps) {
			spec.InnerMap = inner
		}
	}
	for _, p := range m.Programs {
		first, second, _ := strings.Cut(p.Section, "/")
		id, _ := strconv.ParseUint(first, 0, 32)
		key, err := strconv.ParseUint(second, 0, 32)
		if spec := byID[uint32(id)]; err == nil && spec != nil && spec.Type == ebpf.ProgramArray && uint32(key) < spec.MaxEntries {
			spec.Contents = append(spec.Contents, ebpf.MapKV{Key: uint32(key), Value: p.Name})
		}
	}
}

package setupfile

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/linux"
)

// loading is what an object leaves to its loader's own code.
type loading struct {
	MapSpecs      map[string]*mapSpec `json:"map_specs"`
	AttachTargets map[string]string   `json:"attach_targets"`
}

// A mapSpec has the names that inspect prints.
type mapSpec struct {
	Type       mapType  `json:"type,omitzero"`
	KeySize    uint32   `json:"key_size,omitzero"`
	ValueSize  uint32   `json:"value_size,omitzero"`
	MaxEntries uint32   `json:"max_entries,omitzero"`
	Flags      mapFlags `json:"flags,omitzero"`
	Inner      *mapSpec `json:"inner,omitzero"`
}

// apply adds the settings to options.
func (l *loading) apply(options *linux.Options) {
	options.AttachTargets, options.MapSpecs = l.AttachTargets, map[string]*ebpf.MapSpec{}
	for name, spec := range l.MapSpecs {
		options.MapSpecs[name] = spec.convert()
	}
}

func (s *mapSpec) convert() *ebpf.MapSpec {
	if s == nil {
		return nil
	}
	return &ebpf.MapSpec{
		Type: ebpf.MapType(s.Type), KeySize: s.KeySize, ValueSize: s.ValueSize, MaxEntries: s.MaxEntries, Flags: uint32(s.Flags), InnerMap: s.Inner.convert(),
	}
}

// A mapType is written as "lru_hash", as "BPF_MAP_TYPE_LRU_HASH", or as its number.
type mapType ebpf.MapType

func (t *mapType) UnmarshalJSON(data []byte) error {
	types := map[string]ebpf.MapType{}
	for known := ebpf.Hash; abi.IsMapType(known); known++ {
		types[abi.MapName(known)], types[strconv.Itoa(int(known))] = known, known
	}
	name := strings.TrimPrefix(strings.ToLower(strings.Trim(string(data), `"`)), "bpf_map_type_")
	if types[name] == ebpf.UnspecifiedMap {
		return fmt.Errorf("%s is not a type of map%s: use a name such as hash, array or ringbuf", data, usertext.Suggest(name, maps.Keys(types)))
	}
	*t = mapType(types[name])
	return nil
}

// mapFlags are written as a [Word].
type mapFlags uint32

func (f *mapFlags) UnmarshalJSON(data []byte) error {
	var word Word
	if err := json.Unmarshal(data, &word); err != nil || word > math.MaxUint32 {
		return fmt.Errorf("a map's flags are a number of 32 bits, such as 1 for BPF_F_NO_PREALLOC, not %s", data)
	}
	*f = mapFlags(word)
	return nil
}

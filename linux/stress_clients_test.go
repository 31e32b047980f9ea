package linux_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/cilium/ebpf"
)

// These are the maps of stressEntries, and how the host and guests reach them.

type stressedMap struct {
	name    string
	kind    ebpf.MapType
	keySize int
	// evicts marks a map that is too small, so that any key may go at any time.
	evicts bool
	// spread is how far apart an array's groups of eight neighbouring keys lie.
	spread int
}

var stressedMaps = []stressedMap{
	{name: "short", kind: ebpf.Hash, keySize: 4},
	{name: "odd", kind: ebpf.Hash, keySize: 13},
	{name: "long", kind: ebpf.Hash, keySize: 40},
	{name: "roomy", kind: ebpf.LRUHash, keySize: 16},
	{name: "tight", kind: ebpf.LRUHash, keySize: 40, evicts: true},
	{name: "percpu", kind: ebpf.PerCPUHash, keySize: 8},
	{name: "tightpercpu", kind: ebpf.LRUCPUHash, keySize: 4, evicts: true},
	{name: "trie", kind: ebpf.LPMTrie, keySize: 8},
	{name: "longtrie", kind: ebpf.LPMTrie, keySize: 20},
	{name: "array", kind: ebpf.Array, keySize: 4, spread: 8},
	// These two are above 16 MiB, so goroutines race to be the first to touch their memory.
	{name: "huge", kind: ebpf.Array, keySize: 4, spread: 6000},
	{name: "hugepercpu", kind: ebpf.PerCPUArray, keySize: 4, spread: 1000},
}

const tightEntries = 12

func (m stressedMap) owner() int    { return 1 + slices.Index(stressedMaps, m) }
func (m stressedMap) isArray() bool { return m.spread > 0 }

func (m stressedMap) perCPU() bool {
	return m.kind == ebpf.PerCPUHash || m.kind == ebpf.LRUCPUHash || m.kind == ebpf.PerCPUArray
}

func (m stressedMap) spec() *ebpf.MapSpec {
	// There is no room to spare, so an entry that is counted twice makes an update fail.
	spec := &ebpf.MapSpec{Name: m.name, Type: m.kind, KeySize: uint32(m.keySize), ValueSize: stampedSize, MaxEntries: allKeys}
	if m.evicts {
		spec.MaxEntries = tightEntries
	}
	if m.isArray() {
		spec.MaxEntries = le.Uint32(m.key(allKeys))
	}
	if m.kind == ebpf.LPMTrie {
		spec.Flags = 1 // BPF_F_NO_PREALLOC
	}
	return spec
}

// key returns a key by number. In a trie, prefixes differ in length but none covers another.
func (m stressedMap) key(number int) []byte {
	if m.isArray() {
		return le.AppendUint32(nil, uint32(number/8*m.spread+number%8))
	}
	key := make([]byte, m.keySize)
	if binary.BigEndian.PutUint16(key[m.keySize-3:], uint16(number)); m.kind == ebpf.LPMTrie {
		le.PutUint32(key, uint32(8*(m.keySize-5)+number%9))
	}
	return key
}

// repeats is how often a guest searches for a key or updates it in one run. Races
// are a few instructions wide, so guests must spend their time inside the map.
const repeats = 32

// addPrograms adds what a guest needs to be an entryClient.
func (m stressedMap) addPrograms(sources map[string]string) {
	key := copyWords("r10", -48, "r7", stressKeyAt, (m.keySize+7)/8)
	arguments := fmt.Sprintf("r1 = %s ll; r2 = r10; r2 += -48\n", m.name)
	find := arguments + "call bpf_map_lookup_elem\n"
	sources["put_"+m.name] = key + copyWords("r10", -128, "r7", 0, 8) +
		repeatedly(arguments+"r3 = r10; r3 += -128; r4 = 0; call bpf_map_update_elem; if r0 != 0 goto out") + "out:; exit"
	sources["remove_"+m.name] = key + arguments + "call bpf_map_delete_elem; exit"
	sources["get_"+m.name] = key + find + "if r0 == 0 goto out" + copyWords("r7", 0, "r0", 0, 8) + "r0 = 1; out:; exit"
	sources["add_"+m.name] = key + find + "if r0 == 0 goto fail; r1 = 1; lock *(u64 *)(r0 + 0) += r1; r0 = 0; exit"
	sources["search_"+m.name] = key + repeatedly(find+"if r0 == 0 goto fail") + "r0 = 0; exit"
}

// repeatedly runs code as often as the packet's number says.
func repeatedly(code string) string {
	return fmt.Sprintf("r8 = *(u64 *)(r7 + %d); again:; %s; r8 += -1; if r8 s> 0 goto again\n", stressNumberAt, code)
}

// An entryClient is the host, or a guest.
type entryClient interface {
	put(m stressedMap, key int, value stamped) error
	get(m stressedMap, key int) (value stamped, found bool, err error)
	remove(m stressedMap, key int) (found bool, err error)
}

type hostClient struct {
	maps sharedMaps
	cpu  int
}

func (h hostClient) put(m stressedMap, key int, value stamped) error {
	if m.perCPU() {
		return h.maps[m.name].Put(m.key(key), slices.Repeat([]stamped{value}, stressCPUs))
	}
	return h.maps[m.name].Put(m.key(key), value)
}

func (h hostClient) get(m stressedMap, key int) (stamped, bool, error) {
	values := make([]stamped, stressCPUs)
	out := any(&values[h.cpu])
	if m.perCPU() {
		out = values
	}
	found, err := wasFound(h.maps[m.name].Lookup(m.key(key), out))
	return values[h.cpu], found, err
}

func (h hostClient) remove(m stressedMap, key int) (bool, error) {
	return wasFound(h.maps[m.name].Delete(m.key(key)))
}

func wasFound(err error) (bool, error) {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (g *stressGuest) put(m stressedMap, key int, value stamped) error {
	r0, _, err := g.run("put_"+m.name, m.key(key), value, 1+rand.Uint64N(2)*rand.Uint64N(repeats))
	if r0 != 0 {
		return fmt.Errorf("the update returns %d", r0)
	}
	return err
}

func (g *stressGuest) get(m stressedMap, key int) (stamped, bool, error) {
	r0, value, err := g.run("get_"+m.name, m.key(key), stamped{}, 0)
	return value, r0 == 1, err
}

func (g *stressGuest) remove(m stressedMap, key int) (bool, error) {
	const absent = -2
	r0, _, err := g.run("remove_"+m.name, m.key(key), stamped{}, 0)
	if r0 != 0 && r0 != absent {
		return false, fmt.Errorf("the deletion returns %d", r0)
	}
	return r0 == 0, err
}

package linux_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// The keys of each map, by what happens to them.
const (
	counterKey  = 0  // guests add to its first word
	steadyKeys  = 1  // never change
	renewedKeys = 5  // are updated by all, and never deleted
	churnedKeys = 9  // are updated and deleted by all
	privateKeys = 25 // are each one goroutine's own

	privateKeysEach = 64
	allKeys         = privateKeys + stressCPUs*privateKeysEach
)

type stressedMap struct {
	name    string
	kind    ebpf.MapType
	keySize int
	// evicts marks a map that is too small, so that any key may go at any time.
	evicts bool
}

var stressedMaps = []stressedMap{
	{"short", ebpf.Hash, 4, false},
	{"odd", ebpf.Hash, 13, false},
	{"long", ebpf.Hash, 40, false},
	{"roomy", ebpf.LRUHash, 16, false},
	{"tight", ebpf.LRUHash, 40, true},
	{"percpu", ebpf.PerCPUHash, 8, false},
	{"tightpercpu", ebpf.LRUCPUHash, 4, true},
	{"trie", ebpf.LPMTrie, 8, false},
	{"longtrie", ebpf.LPMTrie, 20, false},
}

const tightEntries = 12

func (m stressedMap) owner() int   { return 1 + slices.Index(stressedMaps, m) }
func (m stressedMap) perCPU() bool { return m.kind == ebpf.PerCPUHash || m.kind == ebpf.LRUCPUHash }

func (m stressedMap) spec() *ebpf.MapSpec {
	// There is no room to spare, so an entry that is counted twice makes an update fail.
	spec := &ebpf.MapSpec{Name: m.name, Type: m.kind, KeySize: uint32(m.keySize), ValueSize: stampedSize, MaxEntries: allKeys}
	if m.evicts {
		spec.MaxEntries = tightEntries
	}
	if m.kind == ebpf.LPMTrie {
		spec.Flags = 1 // BPF_F_NO_PREALLOC
	}
	return spec
}

// key returns a key by number. In a trie, prefixes differ in length but none covers another.
func (m stressedMap) key(number int) []byte {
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

// An entryWorker does random things to the maps, and knows what its private keys must hold.
type entryWorker struct {
	entryClient
	guest  *stressGuest // the client again, unless that is the host
	cpu    int
	serial uint64
	held   map[stressedMap]*[privateKeysEach]stamp // 0 where there is no entry
	added  map[stressedMap]uint64
}

func (w *entryWorker) step() error {
	// By the clock, so that most goroutines are in the same map at any moment.
	m, err := stressedMaps[time.Now().UnixMilli()/4%int64(len(stressedMaps))], error(nil)
	if rand.IntN(8) == 0 {
		m = stressedMaps[rand.IntN(len(stressedMaps))]
	}
	for i := 0; i < 8 && err == nil; i++ {
		switch n := rand.IntN(10); {
		case m.evicts:
			err = w.contend(m, churnedKeys+rand.IntN(2*tightEntries))
		case n < 3:
			err = w.usePrivate(m, rand.IntN(privateKeysEach))
		case n < 6:
			err = w.contend(m, renewedKeys+rand.IntN(churnedKeys-renewedKeys))
		case n < 8:
			err = w.contend(m, churnedKeys+rand.IntN(privateKeys-churnedKeys))
		default:
			err = w.useSteady(m, steadyKeys+rand.IntN(renewedKeys-steadyKeys))
		}
	}
	if err != nil {
		return fmt.Errorf("map %s, CPU %d: %w", m.name, w.cpu, err)
	}
	return nil
}

func (w *entryWorker) newStamp(m stressedMap, key int) stamp {
	w.serial++
	return newStamp(m.owner(), key, w.serial*stressCPUs+uint64(w.cpu))
}

func (w *entryWorker) expect(m stressedMap, key int, want stamp) error {
	value, found, err := w.get(m, key)
	if err == nil && (found != (want != 0) || found && value != want.value()) {
		return fmt.Errorf("key %#x has %x (found: %t), want %x", key, value, found, want)
	}
	return err
}

func (w *entryWorker) privateKey(i int) int { return privateKeys + i*stressCPUs + w.cpu }

func (w *entryWorker) usePrivate(m stressedMap, i int) error {
	key, held := w.privateKey(i), &w.held[m][i]
	if err := w.expect(m, key, *held); err != nil {
		return err
	}
	if rand.IntN(3) > 0 {
		*held = w.newStamp(m, key)
		return w.put(m, key, held.value())
	}
	found, err := w.remove(m, key)
	if err == nil && found != (*held != 0) {
		return fmt.Errorf("deleting key %#x, which holds %x, finds it: %t", key, *held, found)
	}
	*held = 0
	return err
}

func (w *entryWorker) useSteady(m stressedMap, key int) error {
	if err := w.expect(m, key, newStamp(m.owner(), key, 0)); err != nil || w.guest == nil {
		return err
	}
	w.added[m]++
	_, _, errAdd := w.guest.run("add_"+m.name, m.key(counterKey), stamped{}, 0)
	_, _, errSearch := w.guest.run("search_"+m.name, m.key(steadyKeys+rand.IntN(churnedKeys-steadyKeys)), stamped{}, 4*repeats)
	return errors.Join(errAdd, errSearch)
}

func (w *entryWorker) contend(m stressedMap, key int) error {
	switch n := rand.IntN(10); {
	case n < 4:
		return w.put(m, key, w.newStamp(m, key).value())
	case n < 6 && key >= churnedKeys:
		_, err := w.remove(m, key)
		return err
	case w.guest != nil && w.guest.Engine() == bpfvm.Interpreter && underRaceDetector():
		return nil // A guest may race with the reuse of a value, and the detector would blame the interpreter.
	}
	value, found, err := w.get(m, key)
	switch {
	case err != nil || !found && key >= churnedKeys:
		return err
	case !found:
		return fmt.Errorf("key %#x is missing, though it is never deleted", key)
	case w.guest == nil && !m.perCPU():
		_, err := value.whole(m.owner(), key)
		return err
	}
	// A guest's pointer may come to show another value, and a per-CPU value is changed in
	// place. All that is promised is that the memory stays this map's.
	for _, word := range value {
		if owner := stamp(word).owner(); owner != m.owner() && owner != 0 {
			return fmt.Errorf("key %#x has %x, which is another map's", key, value)
		}
	}
	return nil
}

func stressEntries(t *testing.T) {
	maps, sources := sharedMaps{}, map[string]string{}
	for _, m := range stressedMaps {
		maps.add(t, m.spec())
		m.addPrograms(sources)
		for key := 0; key < churnedKeys && !m.evicts; key++ {
			check(t, hostClient{maps: maps}.put(m, key, newStamp(m.owner(), key, 0).value()))
		}
	}
	var workers []*entryWorker
	var stressors []stressor
	for cpu := range stressCPUs {
		w := &entryWorker{entryClient: hostClient{maps, cpu}, cpu: cpu, held: map[stressedMap]*[privateKeysEach]stamp{}, added: map[stressedMap]uint64{}}
		if cpu < len(stressEngines) {
			w.guest = maps.guest(t, cpu, stressEngines[cpu], sources)
			w.entryClient = w.guest
			defer w.guest.close(t)
		}
		for _, m := range stressedMaps {
			w.held[m] = new([privateKeysEach]stamp)
		}
		workers, stressors = append(workers, w), append(stressors, w.step)
	}
	together(t, stressors...)
	for _, m := range stressedMaps {
		if checkListing(t, m, maps[m.name]); !m.evicts && !t.Failed() {
			checkNothingIsLost(t, m, maps, workers)
		}
	}
}

func checkNothingIsLost(t *testing.T, m stressedMap, maps sharedMaps, workers []*entryWorker) {
	t.Helper()
	var added, counted uint64
	for _, w := range workers {
		w.entryClient = hostClient{maps, w.cpu}
		for i, held := range w.held[m] {
			check(t, w.expect(m, w.privateKey(i), held))
		}
		if added += w.added[m]; w.cpu == 0 || m.perCPU() {
			counter, _, err := w.get(m, counterKey)
			check(t, err)
			counted += stamp(counter[0]).serial()
		}
	}
	equal(t, "the counter of "+m.name, counted, added)
}

// checkListing checks that iteration gives each key that a look-up finds, once.
func checkListing(t *testing.T, m stressedMap, loaded *linux.Map) {
	t.Helper()
	out := any(new(stamped))
	if m.perCPU() {
		out = make([]stamped, stressCPUs)
	}
	var listed, found []string
	var key []byte
	it := loaded.Iterate()
	for it.Next(&key, out) {
		listed = append(listed, string(key))
	}
	check(t, it.Err())
	for number := range allKeys {
		if must(wasFound(loaded.Lookup(m.key(number), out)))(t) {
			found = append(found, string(m.key(number)))
		}
	}
	slices.Sort(listed)
	if slices.Sort(found); !slices.Equal(listed, found) || len(found) > int(m.spec().MaxEntries) {
		t.Errorf("%s lists %x, has %x, and has room for %d", m.name, listed, found, m.spec().MaxEntries)
	}
}

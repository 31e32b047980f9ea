package linux_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// In this scene everyone adds, changes and deletes entries of the same maps.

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
		case n < 3, n < 8 && m.isArray(): // Its values change in place, so only a lock keeps shared ones whole.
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
	if err == nil && (found != (want != 0 || m.isArray()) || found && value != want.value()) {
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
	if m.isArray() || rand.IntN(3) > 0 {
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
		if !m.isArray() {
			checkListing(t, m, maps[m.name])
		}
		if !m.evicts && !t.Failed() {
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

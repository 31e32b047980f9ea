package linux_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
)

// request mirrors testdata/src/maps.c.
type request struct {
	Operation, Flags uint32
	Key              [24]byte
	Value            [16]byte
	Result           int64
}

// A mapUnderTest says what keys and values to make up for a map.
type mapUnderTest struct {
	name               string
	keySize, valueSize int
	objects            []string // the values, if they are programs or maps
}

var mapsUnderTest = []mapUnderTest{
	{"array", 4, 12, nil}, {"percpu_array", 4, 12, nil}, {"locked_array", 4, 12, nil},
	{"hash1", 1, 12, nil}, {"hash3", 3, 12, nil}, {"hash6", 6, 12, nil}, {"hash13", 13, 12, nil}, {"hash21", 21, 12, nil},
	{"lazy_hash", 4, 12, nil}, {"locked_hash", 8, 12, nil}, {"percpu_hash", 16, 12, nil}, {"lru", 4, 12, nil}, {"percpu_lru", 4, 12, nil},
	{"trie", 6, 12, nil}, {"queue", 0, 12, nil}, {"stack", 0, 12, nil},
	{"devices", 4, 4, nil}, {"hashed_devices", 4, 4, nil},
	{"array_of_maps", 4, 4, []string{"first", "second"}}, {"hash_of_maps", 4, 4, []string{"first", "second"}},
	{"programs", 4, 4, []string{"give_first", "give_second"}},
}

// key returns one of a few more keys than the map has room for.
func (m mapUnderTest) key(random *rand.Rand) []byte {
	key := make([]byte, m.keySize)
	switch {
	case m.name == "trie":
		key[0], key[4], key[5] = byte(of(0, 1, 3, 7, 8, 9, 12, 16, 16, 17)[random.IntN(10)]), byte(random.Uint32())&0xc1, byte(random.Uint32())&0x81
	case m.keySize == 4:
		key[0] = byte(random.IntN(9))
	case m.keySize > 0:
		key[random.IntN(3)*(m.keySize-1)/2] = byte(1 + random.IntN(3) + 6*random.IntN(2)/m.keySize)
	}
	return key
}

func (m mapUnderTest) value(random *rand.Rand) []byte {
	value := make([]byte, m.valueSize)
	for i := 0; i < len(value); i += 4 {
		value[i] = byte(random.IntN(6))
	}
	if m.valueSize == 4 {
		value[0] = min(value[0], 1) // no interface, or the loopback
	}
	return value
}

// TestMapsAsLinux does the same random things to each map, from the host and from a program.
func TestMapsAsLinux(t *testing.T) {
	compare(t, objectPath("maps"), func(tr *transcript) {
		for i, m := range mapsUnderTest {
			random := rand.New(rand.NewPCG(1, uint64(i)))
			for n := range 600 {
				flags := of(0, 0, 0, 1, 1, 2, 2, 3, 4, 5, 6, 8)[random.IntN(12)]
				if random.IntN(2) == 0 {
					tr.askProgram(m, random, uint32(flags))
				} else {
					tr.askHost(m, random, ebpf.MapUpdateFlags(flags))
				}
				if n%100 == 99 && m.keySize > 0 && m.valueSize > 4 {
					tr.noteContents(m.name)
				}
			}
		}
		tr.note("the wrong kind of inner map: %s", showError(tr.table("array_of_maps").Update(uint32(0), tr.object("hash1"), 0)))
		// Linux's Bloom filter has false positives at random, so ask only for what is there.
		for _, r := range []request{{Operation: 0}, {Operation: 1, Flags: 1}, {Operation: 1}, {Operation: 0}} {
			tr.put("requests", uint32(0), &r)
			tr.run("on_bloom", tcp4, nil)
			tr.noteContents("requests")
			tr.note("%s", showError(tr.table("bloom").Delete(nil)))
		}
		tr.note("the trie's order: %x", tr.keys("trie"))
	})
}

func (tr *transcript) askProgram(m mapUnderTest, random *rand.Rand, flags uint32) {
	r := request{Operation: uint32(of(0, 1, 1, 1, 2, 3)[random.IntN(6)]), Flags: flags}
	copy(r.Key[:], m.key(random))
	copy(r.Value[:], m.value(random))
	asked := fmt.Sprintf("%s: program %d(%x, %x, %d)", m.name, r.Operation, r.Key[:m.keySize], r.Value[:m.valueSize], flags)
	tr.put("requests", uint32(0), &r)
	r0, _ := tr.run("on_"+m.name, tcp4, nil)
	check(tr, tr.table("requests").Lookup(uint32(0), &r))
	tr.note("%s = %d, %x, r0 %d", asked, r.Result, r.Value, r0)
}

func (tr *transcript) askHost(m mapUnderTest, random *rand.Rand, flags ebpf.MapUpdateFlags) {
	t := tr.table(m.name)
	var key, value any
	if m.keySize > 0 {
		key = m.key(random)
	}
	bytes, out, operation := m.value(random), valueHolder(t), random.IntN(7)
	shown := fmt.Sprintf("%x", bytes)
	switch value = bytes; {
	case m.objects != nil:
		shown = m.objects[random.IntN(len(m.objects))]
		value, operation = tr.object(shown), operation%4 // Linux would give an ID for a look-up
	case isPerCPU(t):
		value = [][]byte{bytes, slices.Repeat([]byte{7}, len(bytes))}
	}
	var err error
	switch operation {
	case 0, 1, 2:
		err = t.Update(key, value, flags)
	case 3:
		err = t.Delete(key)
	case 4:
		err = t.Lookup(key, out)
	case 5:
		err = t.LookupWithFlags(key, out, ebpf.LookupLock)
	case 6:
		err = t.LookupAndDelete(key, out)
	}
	if shown = fmt.Sprintf("%s: host %d(%v, %s, %d) = %s", m.name, operation, key, shown, flags, showError(err)); err == nil {
		shown += " " + showValue(out)
	}
	tr.note("%s", shown)
}

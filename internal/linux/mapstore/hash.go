package mapstore

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A Hash is a chained hash table whose readers take no lock and write nothing.
// Generated code reads and changes it too, as hash_native.go has it.
//
// Entries are reused, so a reader may find itself on one that has since been given
// another key. A writer therefore changes a bucket's version after taking an entry out and
// before touching it again, and a reader that sees that starts over under the lock.
type Hash struct {
	Shape
	table atomic.Pointer[bucket] // the first of buckets
	// direct repeats the objects of a short array of them, by index.
	direct []atomic.Pointer[Object]

	_ [cacheLine]byte // so that writers leave the line above to readers

	lock lock
	// Once count has come to room, there must be more buckets before there are more entries.
	count, room uint32
	oldest      entry // the head of a ring of all entries, in order of insertion
	free        *entry

	// buckets starts with one that is not in use, whose version is the mask for a hash.
	buckets []bucket
	// The collector does not look inside entries, so these keep alive what they point to.
	slabs   [][]byte
	objects map[*entry]*Object
}

const cacheLine = 64

// A bucket's version is odd once its table is being replaced.
type bucket struct {
	head    atomic.Pointer[entry]
	version atomic.Uint64
}

// An entry is followed in memory by the words of its key, then by its Object if the
// map holds those, and then by its values.
type entry struct {
	older, newer *entry
	hash         uint32
	used         atomic.Uint32 // since eviction last passed it
	chain        atomic.Pointer[entry]
}

func newHash(shape Shape) *Hash {
	h := &Hash{Shape: shape, buckets: make([]bucket, 2)}
	h.oldest.older, h.oldest.newer = &h.oldest, &h.oldest
	h.table.Store(&h.buckets[0])
	return h
}

func (s *Shape) keyWords() int     { return (s.KeySize + 7) / 8 }
func (s *Shape) objectOffset() int { return entryHeader + 8*s.keyWords() }

func (s *Shape) valuesOffset() int {
	if s.HoldsObjects() {
		return s.objectOffset() + 8
	}
	return s.objectOffset()
}

func (h *Hash) holds(e *entry, key []byte) bool {
	words := h.keyOf(e)
	for i := range words {
		if words[i].Load() != keyWord(key, i) {
			return false
		}
	}
	return true
}

// find returns the entry of a key, or nil, and the entry's Object if the map holds those.
func (h *Hash) find(key []byte) (*entry, *Object) {
	hash := hashKey(key)
	b := h.table.Load().choose(hash)
	if version := b.version.Load(); version%2 == 0 {
		e := b.head.Load()
		for e != nil && !h.holds(e, key) && b.version.Load() == version {
			e = e.chain.Load()
		}
		if object := h.objectIn(e); b.version.Load() == version {
			return e, object
		}
	}
	h.lock.Lock()
	defer h.lock.Unlock()
	e := h.linkTo(hash, key).Load()
	return e, h.objectIn(e)
}

func (h *Hash) objectIn(e *entry) *Object {
	if e == nil || !h.HoldsObjects() {
		return nil
	}
	return h.objectOf(e).Load()
}

// linkTo returns the link that leads to a key's entry, or else the one at the end of its chain.
func (h *Hash) linkTo(hash uint32, key []byte) *atomic.Pointer[entry] {
	link := &h.buckets[0].choose(hash).head
	for e := link.Load(); e != nil && !h.holds(e, key); e = link.Load() {
		link = &e.chain
	}
	return link
}

// Find is Lookup, with nil for a miss.
func (h *Hash) Find(key []byte, cpu int) []byte {
	e, _ := h.find(key)
	if e == nil {
		return nil
	}
	if h.Has(abi.Evicts) && e.used.Load() == 0 {
		e.used.Store(1)
	}
	return h.valueOn(h.valuesOf(e), cpu)
}

// Lookup implements Table.
func (h *Hash) Lookup(key []byte, cpu int) ([]byte, abi.Errno) { return found(h.Find(key, cpu)) }

func found(value []byte) ([]byte, abi.Errno) {
	if value == nil {
		return nil, abi.ENOENT
	}
	return value, abi.OK
}

// Read implements Table.
func (h *Hash) Read(key, out []byte) abi.Errno { return h.take(key, out, false) }

// Delete implements Table.
func (h *Hash) Delete(key []byte) abi.Errno { return h.take(key, nil, true) }

// Take is Read and Delete in one step.
func (h *Hash) Take(key, out []byte) abi.Errno { return h.take(key, out, true) }

func (h *Hash) take(key, out []byte, remove bool) abi.Errno {
	hash := hashKey(key)
	h.lock.Lock()
	defer h.lock.Unlock()
	e := h.linkTo(hash, key).Load()
	if e == nil {
		return abi.ENOENT
	}
	if out != nil {
		h.read(out, h.valuesOf(e))
	}
	if remove {
		h.remove(e)
	}
	return abi.OK
}

// Update implements Table. As in Linux, it replaces an entry that is not per CPU,
// so that a pointer to the old value goes on seeing the old value for a while.
func (h *Hash) Update(key, value []byte, cpu int, flags uint64) abi.Errno {
	return h.put(key, value, cpu, flags, nil)
}

// put is Update for an entry that may also hold an object. A nil value is zero.
func (h *Hash) put(key, value []byte, cpu int, flags uint64, object *Object) abi.Errno {
	if flags > Exist {
		return abi.EINVAL
	}
	hash := hashKey(key)
	h.lock.Lock()
	defer h.lock.Unlock()
	link := h.linkTo(hash, key)
	old, full := link.Load(), h.count == h.MaxEntries
	switch err := checkPresence(old != nil, flags); {
	case err != abi.OK:
		return err
	case old != nil && h.Has(abi.PerCPU):
		old.used.Store(1)
		h.writeValue(h.valuesOf(old), value, cpu)
		return abi.OK
	case old == nil && full && !h.Has(abi.Evicts):
		return abi.E2BIG
	case h.free == nil && !h.allocate(), old == nil && !full && h.count >= h.room && !h.grow():
		return abi.ENOMEM
	}
	e := h.free
	h.free = e.newer
	if h.fill(e, hash, key, value, cpu); object != nil {
		h.hold(e, object)
	}
	if old != nil {
		e.enter(link, old.chain.Load(), old, 1)
		h.retire(old)
		return abi.OK
	}
	if full {
		h.remove(h.victim())
	}
	head := &h.buckets[0].choose(hash).head
	e.enter(head, head.Load(), &h.oldest, 0)
	h.count++
	return abi.OK
}

// fill copies before it clears, because the key or the value may be in e, through a stale pointer.
func (h *Hash) fill(e *entry, hash uint32, key, value []byte, cpu int) {
	words, values := h.keyOf(e), h.valuesOf(e)
	for i := range words {
		words[i].Store(keyWord(key, i))
	}
	start := 0
	if e.hash = hash; cpu != AllCPUs {
		start = min(cpu, h.CPUs-1) * h.Stride
	}
	clear(values[start+copy(values[start:], value):])
	clear(values[:start])
	if h.blank(values); h.LockOffset >= 0 {
		LockWord(values[h.LockOffset:]).Store(0)
	}
}

func (h *Hash) hold(e *entry, object *Object) {
	if h.objects == nil {
		h.objects = map[*entry]*Object{}
	}
	h.objects[e] = object
	h.objectOf(e).Store(object)
	h.repeat(e, object)
}

func (h *Hash) repeat(e *entry, object *Object) {
	if h.direct != nil {
		h.direct[h.keyOf(e)[0].Load()].Store(object)
	}
}

// enter publishes e at link, ahead of rest in its chain and of newer in the ring.
func (e *entry) enter(link *atomic.Pointer[entry], rest, newer *entry, used uint32) {
	if e.used.Load() != used {
		e.used.Store(used)
	}
	e.linkBefore(newer)
	e.chain.Store(rest)
	link.Store(e)
}

func (h *Hash) remove(e *entry) {
	link := &h.buckets[0].choose(e.hash).head
	for link.Load() != e {
		link = &link.Load().chain
	}
	link.Store(e.chain.Load())
	h.repeat(e, nil)
	h.retire(e)
	h.count--
}

// retire frees an entry that has left its chain.
func (h *Hash) retire(e *entry) {
	if h.buckets[0].choose(e.hash).version.Add(2); h.objects != nil {
		h.objectOf(e).Store(nil)
		delete(h.objects, e)
	}
	h.release(h.valuesOf(e))
	e.unlink()
	e.newer, h.free = h.free, e
}

func (e *entry) linkBefore(next *entry) {
	e.older, e.newer = next.older, next
	e.older.newer, next.older = e, e
}

func (e *entry) unlink() { e.older.newer, e.newer.older = e.newer, e.older }

// victim returns the oldest entry that has not been used since victim last passed
// it. Readers may be marking entries again, so it goes round only once.
func (h *Hash) victim() *entry {
	for range h.count {
		e := h.oldest.newer
		if e.used.Load() == 0 {
			break
		}
		e.used.Store(0)
		e.unlink()
		e.linkBefore(&h.oldest)
	}
	return h.oldest.newer
}

// allocate adds free entries: as many as are in use, up to a slab.
func (h *Hash) allocate() bool {
	const slabSize = 64 << 10
	each := h.valuesOffset() + h.EntrySize()
	n := max(int(min(h.count, h.MaxEntries-h.count, uint32(slabSize/each))), 1)
	if !h.limit.Take(int64(n*each + slabOverhead)) {
		return false
	}
	slab := sandbox.Aligned(n * each)
	h.slabs = append(h.slabs, slab)
	for i := n - 1; i >= 0; i-- {
		e := entryAt(slab[i*each:])
		e.newer, h.free = h.free, e
	}
	return true
}

// grow keeps at least three buckets in four empty, so that most misses read no entry.
func (h *Hash) grow() bool {
	size := max(2*(len(h.buckets)-1), 32)
	if !h.limit.Take(int64(size+1-len(h.buckets)) * bucketSize) {
		return false
	}
	for i := 1; i < len(h.buckets); i++ {
		h.buckets[i].version.Add(1)
	}
	h.buckets, h.room = make([]bucket, 1+size), uint32(size/4)
	h.buckets[0].version.Store(uint64(size - 1))
	for e := h.oldest.newer; e != &h.oldest; e = e.newer {
		head := &h.buckets[0].choose(e.hash).head
		e.chain.Store(head.Load())
		head.Store(e)
	}
	h.table.Store(&h.buckets[0])
	return true
}

// Keys implements Table. They come in order of insertion, whatever the seeds.
func (h *Hash) Keys() Keys {
	h.lock.Lock()
	defer h.lock.Unlock()
	packed := make([]byte, 0, int(h.count)*h.KeySize+8)
	for e := h.oldest.newer; e != &h.oldest; e = e.newer {
		end, words := len(packed)+h.KeySize, h.keyOf(e)
		for i := range words {
			packed = binary.LittleEndian.AppendUint64(packed, words[i].Load())
		}
		packed = packed[:end]
	}
	return Keys{Len: uint64(h.count), packed: packed}
}

// Ensure is like Lookup, but adds a missing entry, which holds initial or else zeros.
func (h *Hash) Ensure(key, initial []byte, cpu int) ([]byte, abi.Errno) {
	if value := h.Find(key, cpu); value != nil {
		return value, abi.OK
	}
	if err := h.put(key, initial, cpu, NoExist, nil); err != abi.OK && err != abi.EEXIST {
		return nil, err
	}
	return h.Lookup(key, cpu)
}

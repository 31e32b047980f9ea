package store

import (
	"encoding/binary"
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/errno"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// A Hash is a chained hash table whose readers take no lock and write nothing.
//
// Entries are reused, so a reader may find itself on one that has since been
// given another key. Writers therefore raise version after taking an entry out
// and before touching it again, and a reader that sees version change starts
// over under the lock.
type Hash struct {
	Shape
	evicts  bool // when full, rather than refuse
	inPlace bool // an update overwrites the value, rather than replace the entry

	// The seeds are secret, so that no program can choose keys that collide.
	seeds    [2]uint64
	longSeed maphash.Seed
	buckets  atomic.Pointer[[]atomic.Pointer[entry]] // nil while they are being rebuilt
	version  atomic.Uint64

	mu     sync.Mutex
	count  uint32
	oldest entry // the head of a ring of all entries, in order of insertion
	free   *entry
}

// shortKey is the size of the longest key that is its own digest.
const shortKey = sandbox.MaxIndexedKey

// A digest stands for a key: a short key's bytes and then zeros, or a long key's hash.
type digest struct{ a, b uint64 }

type entry struct {
	a, b  atomic.Uint64 // the digest
	chain atomic.Pointer[entry]
	value []byte
	used  atomic.Bool // since eviction last passed it

	words  []atomic.Uint64 // a long key, as readers compare it
	object atomic.Pointer[any]

	key          []byte
	older, newer *entry
}

func newHash(shape Shape) *Hash {
	h := &Hash{Shape: shape, seeds: [2]uint64{rand.Uint64(), rand.Uint64() | 1}, longSeed: maphash.MakeSeed()}
	h.oldest.older, h.oldest.newer = &h.oldest, &h.oldest
	buckets := make([]atomic.Pointer[entry], 1)
	h.buckets.Store(&buckets)
	return h
}

func (h *Hash) digest(key []byte) digest {
	switch n := len(key); {
	case n > shortKey:
		return digest{a: maphash.Bytes(h.longSeed, key)}
	case n >= 8:
		return digest8(key)
	case n >= 4:
		return digest4(key)
	default:
		return digest{a: byteInPlace(key, 0) | byteInPlace(key, n/2) | byteInPlace(key, n-1)}
	}
}

// digest8 reads 8 to 16 bytes, in two loads that may overlap.
func digest8(key []byte) digest {
	return digest{binary.LittleEndian.Uint64(key), binary.LittleEndian.Uint64(key[len(key)-8:]) >> (8 * uint(shortKey-len(key)))}
}

// digest4 reads 4 to 7 bytes. A wider load of the last ones would straddle the
// stores that built the key, and so wait for them.
func digest4(key []byte) digest {
	n := len(key)
	return digest{a: uint64(binary.LittleEndian.Uint32(key)) | byteInPlace(key, n-3) | byteInPlace(key, n-2) | byteInPlace(key, n-1)}
}

func byteInPlace(key []byte, i int) uint64 { return uint64(key[i]) << (8 * uint(i) & 63) }

func (h *Hash) bucket(buckets []atomic.Pointer[entry], d digest) *atomic.Pointer[entry] {
	return &buckets[sandbox.Hash(d.a, d.b, &h.seeds)&uint64(len(buckets)-1)]
}

// longWord returns the ith word of a long key. The last may overlap the one before.
func longWord(key []byte, i int) uint64 {
	return binary.LittleEndian.Uint64(key[min(8*i, len(key)-8):])
}

func (e *entry) holds(d digest, key []byte) bool {
	return e.a.Load() == d.a && e.b.Load() == d.b && (len(key) <= shortKey || e.holdsLong(key))
}

func (e *entry) holdsLong(key []byte) bool {
	for i := range e.words {
		if e.words[i].Load() != longWord(key, i) {
			return false
		}
	}
	return true
}

func (e *entry) digest() digest { return digest{e.a.Load(), e.b.Load()} }

// find returns the entry of a key, or nil.
func (h *Hash) find(key []byte) *entry {
	d, version := h.digest(key), h.version.Load()
	if buckets := h.buckets.Load(); buckets != nil {
		e := h.bucket(*buckets, d).Load()
		for e != nil && !e.holds(d, key) {
			e = e.chain.Load()
		}
		if h.version.Load() == version {
			return e
		}
	}
	h.mu.Lock()
	e := h.findLocked(d, key)
	h.mu.Unlock()
	return e
}

func (h *Hash) findLocked(d digest, key []byte) *entry {
	e := h.bucket(*h.buckets.Load(), d).Load()
	for e != nil && !e.holds(d, key) {
		e = e.chain.Load()
	}
	return e
}

// Lookup implements Table.
func (h *Hash) Lookup(key []byte, lane int) ([]byte, errno.Errno) {
	e := h.find(key)
	if e == nil {
		return nil, errno.ENOENT
	}
	if h.evicts && !e.used.Load() {
		e.used.Store(true)
	}
	return h.lane(e.value, lane), errno.OK
}

// Find is Lookup, with nil for a miss. The interpreter's every look-up comes here,
// so it settles keys of the usual sizes without calling anything.
func (h *Hash) Find(key []byte, lane int) []byte {
	version, buckets := h.version.Load(), h.buckets.Load()
	if n := len(key); buckets != nil && n >= 4 && n <= shortKey {
		var d digest
		if n >= 8 {
			d = digest8(key)
		} else {
			d = digest4(key)
		}
		e := h.bucket(*buckets, d).Load()
		for e != nil && (e.a.Load() != d.a || e.b.Load() != d.b) {
			e = e.chain.Load()
		}
		switch {
		case h.version.Load() != version:
		case e == nil:
			return nil
		case !h.evicts || e.used.Load():
			return h.lane(e.value, lane)
		}
	}
	value, _ := h.Lookup(key, lane)
	return value
}

// Read implements Table.
func (h *Hash) Read(key, out []byte) errno.Errno { return h.take(key, out, false) }

// Delete implements Table.
func (h *Hash) Delete(key []byte) errno.Errno { return h.take(key, nil, true) }

// Take is Read and Delete in one step.
func (h *Hash) Take(key, out []byte) errno.Errno { return h.take(key, out, true) }

func (h *Hash) take(key, out []byte, remove bool) errno.Errno {
	d := h.digest(key)
	h.mu.Lock()
	defer h.mu.Unlock()
	e := h.findLocked(d, key)
	if e == nil {
		return errno.ENOENT
	}
	if out != nil {
		h.read(out, e.value)
	}
	if remove {
		h.remove(e)
	}
	return errno.OK
}

// Update implements Table. As in Linux, it replaces an entry that is not per CPU,
// so that a pointer to the old value goes on seeing the old value for a while.
func (h *Hash) Update(key, value []byte, lane int, flags uint64) errno.Errno {
	return h.put(key, value, lane, flags, nil)
}

// put is Update for an entry that may also hold an object. A nil value is zero.
func (h *Hash) put(key, value []byte, lane int, flags uint64, object *any) errno.Errno {
	if flags > Exist {
		return errno.EINVAL
	}
	d := h.digest(key)
	h.mu.Lock()
	defer h.mu.Unlock()
	old := h.findLocked(d, key)
	switch err := checkPresence(old != nil, flags); {
	case err != errno.OK:
		return err
	case old != nil && h.inPlace:
		old.used.Store(true)
		h.writeLane(old.value, value, lane)
		return errno.OK
	case old == nil && h.count == h.MaxEntries && !h.evicts:
		return errno.E2BIG
	}
	if h.free == nil && !h.allocate() || old == nil && !h.makeRoom() {
		return errno.ENOMEM
	}
	e := h.free
	h.free = e.newer
	h.fill(e, d, key, value, lane)
	if object != nil {
		e.object.Store(object)
	}
	if old == nil && h.count == h.MaxEntries {
		h.evict()
	}
	h.insert(e, old)
	return errno.OK
}

func (h *Hash) fill(e *entry, d digest, key, value []byte, lane int) {
	e.a.Store(d.a)
	e.b.Store(d.b)
	for i := range e.words {
		e.words[i].Store(longWord(key, i))
	}
	copy(e.key, key)
	if value == nil || h.Lanes > 1 || h.LockOffset >= 0 {
		clear(e.value)
	}
	if value != nil {
		h.writeLane(e.value, value, lane)
	}
}

// insert publishes e, in place of old if there is one.
func (h *Hash) insert(e, old *entry) {
	next := &h.oldest
	if old != nil {
		next = old
	}
	if used := old != nil; h.evicts && e.used.Load() != used {
		e.used.Store(used)
	}
	e.linkBefore(next)
	bucket := h.bucket(*h.buckets.Load(), e.digest())
	e.chain.Store(bucket.Load())
	bucket.Store(e)
	h.count++
	if old != nil {
		h.remove(old)
	}
}

func (h *Hash) remove(e *entry) {
	link := h.bucket(*h.buckets.Load(), e.digest())
	for link.Load() != e {
		link = &link.Load().chain
	}
	link.Store(e.chain.Load())
	h.version.Add(1)
	if e.object.Load() != nil {
		e.object.Store(nil)
	}
	e.unlink()
	e.newer, h.free = h.free, e
	h.count--
}

func (e *entry) linkBefore(next *entry) {
	e.older, e.newer = next.older, next
	e.older.newer, next.older = e, e
}

func (e *entry) unlink() { e.older.newer, e.newer.older = e.newer, e.older }

// evict removes the oldest entry that has not been used since evict last passed
// it. Readers may be marking entries again, so it goes round only once.
func (h *Hash) evict() {
	for range h.count {
		e := h.oldest.newer
		if !e.used.Load() {
			break
		}
		e.used.Store(false)
		e.unlink()
		e.linkBefore(&h.oldest)
	}
	h.remove(h.oldest.newer)
}

// allocate adds free entries: as many as are in use, up to a slab.
func (h *Hash) allocate() bool {
	const slab = 64 << 10
	valueSize, words := h.EntrySize(), 0
	if h.KeySize > shortKey {
		words = (h.KeySize + 7) / 8
	}
	each := entryOverhead + h.KeySize + 8*words + valueSize
	n := max(int(min(h.count, h.MaxEntries-h.count, uint32(slab/each))), 1)
	if !h.limit.take(int64(n * each)) {
		return false
	}
	entries, keys, long, values := make([]entry, n), make([]byte, n*h.KeySize), make([]atomic.Uint64, n*words), sandbox.Aligned(n*valueSize)
	for i := n - 1; i >= 0; i-- {
		e := &entries[i]
		e.key, e.words, e.value = keys[i*h.KeySize:][:h.KeySize], long[i*words:][:words], values[i*valueSize:][:valueSize:valueSize]
		e.newer, h.free = h.free, e
	}
	return true
}

// makeRoom keeps at least three buckets in four empty, so that most misses read no entry.
func (h *Hash) makeRoom() bool {
	size := len(*h.buckets.Load())
	if int64(h.count) < int64(size/4) {
		return true
	}
	larger := max(2*size, 32)
	if !h.limit.take(int64(larger-size) * 8) {
		return false
	}
	h.buckets.Store(nil)
	h.version.Add(1)
	buckets := make([]atomic.Pointer[entry], larger)
	for e := h.oldest.newer; e != &h.oldest; e = e.newer {
		bucket := h.bucket(buckets, e.digest())
		e.chain.Store(bucket.Load())
		bucket.Store(e)
	}
	h.buckets.Store(&buckets)
	return true
}

// Keys implements Table. They come in order of insertion, whatever the seeds.
func (h *Hash) Keys() Keys {
	h.mu.Lock()
	defer h.mu.Unlock()
	packed := make([]byte, 0, int(h.count)*h.KeySize)
	for e := h.oldest.newer; e != &h.oldest; e = e.newer {
		packed = append(packed, e.key...)
	}
	return Keys{Len: uint64(h.count), packed: packed}
}

// Ensure is like Lookup, but adds a missing entry, which holds initial or else zeros.
func (h *Hash) Ensure(key, initial []byte, lane int) ([]byte, errno.Errno) {
	if value, err := h.Lookup(key, lane); err == errno.OK {
		return value, errno.OK
	}
	if err := h.put(key, initial, lane, NoExist, nil); err != errno.OK && err != errno.EEXIST {
		return nil, err
	}
	return h.Lookup(key, lane)
}

package mapstore

import (
	"encoding/binary"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// prefixSize is the size of the prefix length that a Trie's keys start with.
const prefixSize = 4

// A Trie finds the longest prefix that matches a key. It is a binary tree with
// its paths compressed. Readers take no lock: only a node's children ever change.
type Trie struct {
	Shape
	root atomic.Pointer[node]

	mu    sync.Mutex
	count uint32
	free  []*byte // values
}

// prefixWords is the longest prefix, in words, that generated code compares.
const prefixWords = 4

type node struct {
	children [2]atomic.Pointer[node]
	length   uint32 // of the prefix, in bits
	value    *byte  // nil if the node only joins its two children
	key      string
}

// A nodeWithWords has its prefix ready for generated code, in an array of as many words as the map's keys need.
type nodeWithWords[Words any] struct {
	node
	words Words
}

type prefixWord struct{ bits, mask uint64 }

// wordsPerNode is 0 if the keys are too long for generated code.
func (s *Shape) wordsPerNode() int {
	if !s.CanFind() {
		return 0
	}
	return (s.KeySize - prefixSize + 7) / 8
}

func (t *Trie) newNode(key string, length uint32, value *byte) (n *node) {
	var words [prefixWords]prefixWord
	var prefix [8 * prefixWords]byte
	copy(prefix[:], key[prefixSize:])
	for i := range words {
		words[i] = prefixWord{binary.BigEndian.Uint64(prefix[8*i:]), ^(^uint64(0) >> max(int(length)-64*i, 0))}
	}
	switch t.wordsPerNode() {
	case 0:
		n = new(node)
	case 1:
		n = withWords([1]prefixWord(words[:]))
	case 2:
		n = withWords([2]prefixWord(words[:]))
	case 3:
		n = withWords([3]prefixWord(words[:]))
	default:
		n = withWords(words)
	}
	n.length, n.value, n.key = length, value, key
	return n
}

func withWords[Words any](words Words) *node { return &(&nodeWithWords[Words]{words: words}).node }

// maxPrefixLength returns how many bits of data the key of a trie has.
func (s *Shape) maxPrefixLength() uint32 { return uint32(s.KeySize-prefixSize) * 8 }

func bit[Key string | []byte](key Key, i uint32) byte { return key[prefixSize+i/8] >> (7 - i%8) & 1 }

// shared returns how many bits n's prefix has in common with the first length bits
// of key. The caller knows that they share the first from.
func (n *node) shared(key []byte, from, length uint32) uint32 {
	length = min(length, n.length)
	for i := from / 8; 8*i < length; i++ {
		if difference := n.key[prefixSize+i] ^ key[prefixSize+i]; difference != 0 {
			return min(8*i+uint32(bits.LeadingZeros8(difference)), length)
		}
	}
	return length
}

// Find is Lookup, with nil for a miss. It compares prefixes only at nodes that
// have a value: if it has gone astray before one of those, that one fails too.
func (t *Trie) Find(key []byte, _ int) (best []byte) {
	length, matched := t.index(key), uint32(0)
	if length > t.maxPrefixLength() {
		return nil
	}
	// Each step waits for the last, so the first bits are kept where they need no load.
	const headBits = 32
	var head uint32
	for i, b := range key[prefixSize:min(len(key), prefixSize+headBits/8)] {
		head |= uint32(b) << (headBits - 8 - 8*i)
	}
	for n := t.root.Load(); n != nil && n.length <= length; {
		if n.value != nil {
			if matched = n.shared(key, matched, length); matched < n.length {
				break
			}
			best = t.valueOf(n)[:t.ValueSize]
		}
		switch {
		case n.length == length:
			return best
		case n.length < headBits:
			n = n.children[head<<n.length>>(headBits-1)].Load()
		default:
			n = n.children[bit(key, n.length)].Load()
		}
	}
	return best
}

// Lookup implements Table.
func (t *Trie) Lookup(key []byte, _ int) ([]byte, abi.Errno) { return found(t.Find(key, 0)) }

// Read implements Table.
func (t *Trie) Read(key, out []byte) abi.Errno {
	t.mu.Lock()
	defer t.mu.Unlock()
	value, err := t.Lookup(key, 0)
	if err == abi.OK {
		t.read(out, value[:t.Stride])
	}
	return err
}

// descend returns the link where a prefix belongs, the link to the node that
// holds that link, and how many bits the prefix shares with what is there now.
func (t *Trie) descend(key []byte, length uint32) (link, above *atomic.Pointer[node], matched uint32) {
	link = &t.root
	for n := link.Load(); n != nil; n = link.Load() {
		if matched = n.shared(key, matched, length); matched < n.length || matched == length {
			break
		}
		link, above = &n.children[bit(key, matched)], link
	}
	return link, above, matched
}

func (n *node) adopt(other *node) *node {
	n.children[0].Store(other.children[0].Load())
	n.children[1].Store(other.children[1].Load())
	return n
}

// Update implements Table.
func (t *Trie) Update(key, value []byte, _ int, flags uint64) abi.Errno {
	var snapshot [abi.MaxTrieKey]byte // since another run may be changing the key
	key = snapshot[:copy(snapshot[:], key)]
	length := t.index(key)
	if flags > Exist || length > t.maxPrefixLength() {
		return abi.EINVAL
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	link, _, matched := t.descend(key, length)
	old := link.Load()
	same := old != nil && old.length == length && matched == length
	present := same && old.value != nil
	if err := checkPresence(present, flags); err != abi.OK {
		return err
	}
	if !present && t.count == t.MaxEntries {
		return abi.ENOSPC
	}
	added := t.newNode(string(key), length, t.newValue())
	if added.value == nil {
		return abi.ENOMEM
	}
	copy(t.valueOf(added), value)
	switch {
	case old == nil:
	case same:
		added.adopt(old)
	case matched == length:
		added.children[bit(old.key, length)].Store(old)
	default:
		fork := t.newNode(added.key, matched, nil)
		fork.children[bit(key, matched)].Store(added)
		fork.children[bit(old.key, matched)].Store(old)
		added = fork
	}
	link.Store(added)
	if present {
		t.free = append(t.free, old.value)
	} else {
		t.count++
	}
	return abi.OK
}

func (t *Trie) newValue() (value *byte) {
	if last := len(t.free) - 1; last >= 0 {
		value, t.free = t.free[last], t.free[:last]
	} else if t.limit.Take(int64(t.Stride + t.KeySize + 2*(nodeSize+t.wordsPerNode()*prefixWordSize))) { // an entry may bring a fork
		value = &sandbox.Aligned(t.Stride)[0]
	}
	return value
}

// Delete implements Table.
func (t *Trie) Delete(key []byte) abi.Errno {
	length := t.index(key)
	if length > t.maxPrefixLength() {
		return abi.EINVAL
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	link, above, matched := t.descend(key, length)
	old := link.Load()
	if old == nil || old.length != length || matched != length || old.value == nil {
		return abi.ENOENT
	}
	link.Store(t.newNode(old.key, length, nil).adopt(old))
	collapse(link)
	if above != nil {
		collapse(above)
	}
	t.free = append(t.free, old.value)
	t.count--
	return abi.OK
}

// collapse removes a node that has no value and no longer joins two children.
func collapse(link *atomic.Pointer[node]) {
	n := link.Load()
	switch left, right := n.children[0].Load(), n.children[1].Load(); {
	case n.value != nil:
	case left == nil:
		link.Store(right)
	case right == nil:
		link.Store(left)
	}
}

// Keys implements Table. As in Linux, a prefix follows the longer ones that it covers.
func (t *Trie) Keys() Keys {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Keys{Len: uint64(t.count), packed: t.root.Load().appendKeys([]byte{})}
}

func (n *node) appendKeys(keys []byte) []byte {
	if n == nil {
		return keys
	}
	keys = n.children[1].Load().appendKeys(n.children[0].Load().appendKeys(keys))
	if n.value != nil {
		keys = append(keys, n.key...)
	}
	return keys
}

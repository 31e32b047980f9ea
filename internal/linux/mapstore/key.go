package mapstore

import (
	"encoding/binary"
	"hash/maphash"
	"math/rand/v2"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// maxShortKey is the size of the longest key that generated code hashes and compares.
const maxShortKey = 64

// The seeds are secret, so that no program can choose keys that collide. They are the
// same for all maps, so that code need not know which one it will be given.
var (
	seeds = func() (words [maxShortKey / 8]uint64) {
		for i := range words {
			words[i] = rand.Uint64()
		}
		return words
	}()
	longSeed = maphash.MakeSeed()
)

// keyWord returns the ith word of a key that is padded with zeros.
func keyWord(key []byte, i int) (word uint64) {
	switch rest := key[min(8*i, len(key)):]; {
	case len(rest) >= 8:
		return binary.LittleEndian.Uint64(rest)
	case len(rest) == 4:
		return uint64(binary.LittleEndian.Uint32(rest))
	default:
		for at, b := range rest {
			word |= uint64(b) << (8 * at)
		}
		return word
	}
}

func hashKey(key []byte) uint32 {
	if len(key) > maxShortKey {
		return uint32(maphash.Bytes(longSeed, key))
	}
	var sum uint64
	for i := 0; 8*i < len(key); i += 2 {
		sum += ir.FoldProduct(keyWord(key, i)^seeds[i], keyWord(key, i+1)^seeds[i+1])
	}
	return uint32(sum * sandbox.Mixer >> 32)
}

// hashWords is hashKey for a native body.
func hashWords(c *build.Call, key []build.Value) build.Value {
	sum := c.Const(0)
	for i := 0; i < len(key); i += 2 {
		other := c.Const(seeds[i+1])
		if i+1 < len(key) {
			other = key[i+1].Xor(other)
		}
		sum = key[i].Xor(c.Const(seeds[i])).Fold(other).Add(sum)
	}
	return sum.Times(sandbox.Mixer).Right(32)
}

package progen

import (
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// What map_by_idx and call btf refer to, as the Refs of an object.
const (
	DataRef     = iota // DataSize bytes
	ConstantRef        // DataSize read-only bytes, of which the last eight point to DataRef
	ArrayRef           // an array map, which is also ArrayFD
	TableRef           // a map that only LookUp's Go function can search
	MixRef             // Mix, by name
	HashRef            // a map with Find, whose keys have HashKeySize bytes and whose values are the array's
	IndexedRef         // a hash map that holds some of the keys that IndexedKey makes, with values of BufferSize bytes
)

// IndexedKeySize returns the size of the keys of IndexedRef in the program of a seed.
func IndexedKeySize(seed uint64) int { return 1 + int(seed*7%20) }

// IndexedKey returns the nth key of a size. Some pairs differ only in their first byte, and some only in their last.
func IndexedKey(size, n int) []byte {
	key := make([]byte, size)
	for i := range key {
		key[i] = byte(0x81 + i)
	}
	key[0], key[size-1] = byte(n%8), byte(n/8*8)
	if size == 1 {
		key[0] = byte(n)
	}
	return key
}

// IndexedKeys is how many keys programs ask for.
const IndexedKeys = 64

// The numbers of what the host supplies.
const (
	ArrayFD          = 7
	Variable         = 1
	ReadOnlyVariable = 2 // which Scribble changes
	MixBTF           = 100
)

// The sizes of memory.
const (
	DataSize     = 256
	VariableSize = 100
	BufferSize   = 48
	Buffers      = 20 // more than the sandbox has room for at first

	ArrayEntries = 5
	ArrayStride  = 40
	ArrayCPUs    = 3
	HashKeySize  = 4

	// The context starts as xdp_md does: the input's address and its end, in 32 bits each.
	ContextHeader = 8
	ContextSize   = 72
)

// HostObjects is the first address at which a probe finds bytes. Below it, a typed one finds zeros.
const HostObjects = 0xffff_8000_0000_0000

// ProbeOf returns that of the loads into a register, in a program with Probes. Shrinking does not change it.
func ProbeOf(dst isa.Register) sandbox.Probe { return min(sandbox.Probe(dst%5), sandbox.TypedProbe) }

// The helpers, by ID.
const (
	LookUp       = iota + 1 // (map, key) returns the address of a value, or 0
	Mix                     // returns a hash of its five arguments
	Read                    // (address, size) returns a hash of the memory
	Write                   // (address, size, value) fills the memory
	Lend                    // (n, read-only) returns the address of one of the Buffers
	Release                 // (address) ends a dynamic region
	Fail                    // (n) fails if n%8 is 0, and panics if it is 1
	Invoke                  // (function, r1, r2, r3, r4) calls back, once more if r4 is odd
	Charge                  // (n) spends n%256 instructions
	Scribble                // (n) changes the input, the context, the variables and the array, unasked
	LimitMayGoto            // (n) leaves its caller's may_goto n%16 more iterations
	MoveInput               // (n) replaces the input with one of n%512 bytes, and returns its length
	TailCall                // (n) goes on in one of several programs, or for some n returns
)

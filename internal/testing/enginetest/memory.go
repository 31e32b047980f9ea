package enginetest

import (
	"bytes"
	"fmt"
	"math/rand/v2"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

const (
	guardSize = 32
	guardByte = 0xa5
)

// A buffer is memory for a guest, between guard bytes.
type buffer struct {
	name  string
	whole []byte
	start int
	data  []byte // its capacity runs on into the guard, as a careless host's would
}

// newBuffer returns size bytes at a host address that is skew past a multiple of eight.
func newBuffer(name string, size, skew int) *buffer {
	b := &buffer{name: name, whole: sandbox.Aligned(size + skew + 2*guardSize), start: guardSize + skew}
	for i := range b.whole {
		b.whole[i] = guardByte
	}
	b.data = b.whole[b.start:][:size]
	return b
}

func (b *buffer) checkGuards() error {
	for i, x := range b.whole {
		if offset := i - b.start; x != guardByte && (offset < 0 || offset >= len(b.data)) {
			return fmt.Errorf("the guard byte at %s%+d was overwritten with %#02x", b.name, offset, x)
		}
	}
	return nil
}

// A snapshot is what some memory held when a run ended.
type snapshot struct {
	name string
	data []byte
}

func (s snapshot) compare(want snapshot) error {
	if bytes.Equal(s.data, want.data) {
		return nil
	}
	at := 0
	for at < min(len(s.data), len(want.data)) && s.data[at] == want.data[at] {
		at++
	}
	from := func(data []byte) []byte { return data[at:min(at+8, len(data))] }
	return fmt.Errorf("%s+%d holds % x, want % x", s.name, at, from(s.data), from(want.data))
}

// fill fills data with words that are often at an edge. Shorter data gets a prefix of what longer data does.
func fill(data []byte, seed, stream uint64, order isa.ByteOrder) {
	random := rand.New(rand.NewPCG(seed, stream))
	var word [8]byte
	for len(data) > 0 {
		sandbox.Encode(word[:], progen.Interesting(random), order)
		data = data[copy(data, word[:]):]
	}
}

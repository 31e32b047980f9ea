// Package execmem puts machine code in executable memory. That memory is
// writable, then executable, and never both.
package execmem

import (
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
)

// A Block is executable memory. It is unmapped some time after it becomes
// unreachable, so whoever runs its code must keep it alive meanwhile.
type Block struct {
	address uintptr
	_       *byte // keeps it out of the allocator's batches of tiny objects, which are freed together
}

// mapped counts the blocks that have not been unmapped.
var mapped atomic.Int64

// Mapped returns how many blocks have not been unmapped yet.
func Mapped() int { return int(mapped.Load()) }

// New returns a block that holds code. If the system will not allow that, the
// error matches errors.ErrUnsupported.
func New(code []byte) (*Block, error) {
	address, release, err := mapCode(code)
	if err != nil {
		return nil, fmt.Errorf("the system refuses executable memory (%w), so only the interpreter can run here: %w", err, errors.ErrUnsupported)
	}
	block := &Block{address: address}
	mapped.Add(1)
	runtime.AddCleanup(block, func(release func()) {
		release()
		mapped.Add(-1)
	}, release)
	return block, nil
}

// Address returns where the code starts.
func (b *Block) Address() uintptr { return b.address }

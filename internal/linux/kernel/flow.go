package kernel

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// This file has the helpers that run more of the guest's code.

// Linux's limits.
const (
	maxTailCalls = sandbox.MaxJumps
	maxLoops     = 8 << 20
)

func tailCall(c call) (uint64, error) {
	r := c.run
	next, ok := c.m.Slots.Object(r.key32(uint32(c.Arg(2)))).(*Program)
	switch {
	case !ok:
		return errno(abi.ENOENT)
	case c.machine().TailCalls == maxTailCalls:
		return errno(abi.E2BIG)
	case next.Type != r.program.Type && next.Type != ebpf.UnspecifiedProgram:
		return 0, fmt.Errorf("%s is of type %s, so a program of type %s cannot call it", next.Name(), abi.Program(next.Type).Name(), abi.Program(r.program.Type).Name())
	}
	r0, err := c.TailCall(next.Program)
	if err == nil && r.transient.thrown != nil { // which ends the callers too
		return 0, c.machine().Halt()
	}
	return r0, err
}

func loop(c call) (uint64, error) {
	count, callback, context := uint64(uint32(c.Arg(0))), c.Arg(1), c.Arg(2)
	switch {
	case c.Arg(3) != 0:
		return errno(abi.EINVAL)
	case count > maxLoops:
		return errno(abi.E2BIG)
	}
	for i := range count {
		if stop, err := c.Invoke(callback, i, context); stop != 0 || err != nil {
			return i + 1, err
		}
	}
	return count, nil
}

// maxWalkedBytes bounds the copies of keys that nested walks hold, apart from the innermost's.
const maxWalkedBytes = 16 << 20

func forEachMapElem(c call) (uint64, error) {
	// What it costs us to start, and to lend each value.
	const startCost, entryCost = 64, 16
	if c.Arg(3) != 0 {
		return errno(abi.EINVAL)
	}
	r := c.run
	if r.walkedBytes > maxWalkedBytes {
		return 0, errors.New("the walks that this one is nested in are over more than 16 MiB of keys")
	}
	keys, key := c.m.Table.Keys(), make([]byte, c.m.KeySize)
	defer func(before uint64) { r.walkedBytes = before }(r.walkedBytes)
	cost := startCost + uint64(c.m.KeySize)
	if c.m.Hash != nil {
		cost += keys.Len * uint64(1+c.m.KeySize/8)
		r.walkedBytes += (keys.Len + 1) * uint64(c.m.KeySize)
	}
	if err := c.Charge(cost); err != nil {
		return 0, err
	}
	keyAddress, err := c.LendReadOnly("key", key)
	if err != nil {
		return 0, err
	}
	defer c.Release(keyAddress)
	var visited uint64
	for i := range keys.Len {
		keys.Get(i, key)
		value, e := c.m.Table.Lookup(key, r.setup.CPU)
		if e == abi.ENOENT {
			continue // deleted since we started
		}
		address, err := c.m.lendIfFound(c, value, e)
		if err == nil {
			err = c.Charge(entryCost)
		}
		if err != nil {
			return 0, err
		}
		visited++
		if stop, err := c.Invoke(c.Arg(1), c.Arg(0), keyAddress, address, c.Arg(2)); stop != 0 || err != nil {
			return visited, err
		}
	}
	return visited, nil
}

// A struct bpf_iter_num, which bpf_for and bpf_repeat use, is the last number
// that it gave and the first that it will not.
const iteratorSize = 8

func iterNumNew(c call, state []byte) (uint64, error) {
	order, start, end := c.run.Order, int32(c.Arg(1)), int32(c.Arg(2))
	switch {
	case start > end:
		return failZeroed(abi.EINVAL, state)
	case int64(end)-int64(start) > maxLoops:
		return failZeroed(abi.E2BIG, state)
	}
	put32(state, uint32(start-1), order)
	put32(state[4:], uint32(end), order)
	return 0, nil
}

func iterNumNext(c call, state []byte) (uint64, error) {
	order := c.run.Order
	next := int32(get32(state, order)) + 1
	if next >= int32(get32(state[4:], order)) {
		clear(state)
		return 0, nil
	}
	put32(state, uint32(next), order)
	return c.Arg(0), nil
}

func iterNumDestroy(_ call, state []byte) (uint64, error) {
	clear(state)
	return 0, nil
}

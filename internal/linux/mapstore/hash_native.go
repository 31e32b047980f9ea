package mapstore

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// This file is hash.go again, for native bodies. They leave allocating to Go.

var (
	aHash      Hash
	hashTable  = build.FieldOf(&aHash, &aHash.table)
	hashLock   = build.FieldOf(&aHash, &aHash.lock.word)
	hashCount  = build.FieldOf(&aHash, &aHash.count)
	hashRoom   = build.FieldOf(&aHash, &aHash.room)
	hashOldest = build.FieldOf(&aHash, &aHash.oldest)
	hashFree   = build.FieldOf(&aHash, &aHash.free)

	aBucket       bucket
	bucketHead    = build.FieldOf(&aBucket, &aBucket.head)
	bucketVersion = build.FieldOf(&aBucket, &aBucket.version)

	anEntry    entry
	entryOlder = build.FieldOf(&anEntry, &anEntry.older)
	entryNewer = build.FieldOf(&anEntry, &anEntry.newer)
	entryHash  = build.FieldOf(&anEntry, &anEntry.hash)
	entryUsed  = build.FieldOf(&anEntry, &anEntry.used)
	entryChain = build.FieldOf(&anEntry, &anEntry.chain)
	entryKey   = build.At(entryHeader, 8)

	pointee = build.At(0, 8)
)

// A nativeHash is the Hash at an address.
type nativeHash struct {
	Ref
	at build.Value
}

func (h nativeHash) bucket(hash build.Value) build.Value {
	table := h.at.Acquire(hashTable)
	return table.Add(hash.And(table.Get(bucketVersion)).Times(uint64(bucketSize))).Plus(uint64(bucketSize))
}

// holds tests whether an entry has a key.
func (nativeHash) holds(e build.Value, key []build.Value) build.Test {
	if len(key) == 1 {
		return e.Acquire(entryKey).Eq(key[0])
	}
	difference := e.Acquire(entryKey).Xor(key[0])
	for i, word := range key[1:] {
		difference = e.Acquire(entryKey.Word(i + 1)).Xor(word).Or(difference)
	}
	return difference.Is(0)
}

// find returns a key's entry, or goes to miss. What read takes from the entry is as it was while it held the key.
func (h nativeHash) find(key []build.Value, miss *build.Label, read func(e build.Value)) build.Value {
	c, b := h.c, h.bucket(hashWords(h.c, key))
	version := b.Acquire(bucketVersion).Mask(^uint64(1)) // which an odd one never equals
	unchanged := func() { c.Require(b.Acquire(bucketVersion).Eq(version)) }
	compare, hit, end := c.Label(1), c.Label(0), c.Label(0)
	first := b.Acquire(bucketHead)
	c.GotoIf(first.Is(0), end)
	e := c.Enter(compare, first)[0]
	c.GotoIf(h.holds(e, key), hit)
	c.Seldom()
	next := e.Acquire(entryChain)
	unchanged()
	c.GotoIf(next.IsNot(0), compare, next)
	c.Enter(end)
	unchanged()
	c.Goto(miss)
	c.Bind(hit)
	read(e)
	unchanged()
	return e
}

// value is Find.
func (h nativeHash) value(key []build.Value, cpu build.Value, miss *build.Label) build.Value {
	e := h.find(key, miss, func(build.Value) {})
	if h.Has(abi.Evicts) {
		// Marking a use changes nothing that Go would not, should the call yet be left to it.
		h.c.If(e.Get(entryUsed).Is(0), func() { e.Set(entryUsed, h.c.Const(1)) })
	}
	return h.cpuOf(e, cpu)
}

func (h nativeHash) cpuOf(e, cpu build.Value) build.Value {
	return e.Add(cpu.Times(uint64(h.Stride))).Plus(uint64(h.valuesOffset()))
}

// linkTo returns a key's entry and the link that leads to it, or goes to absent. The lock must be held.
func (h nativeHash) linkTo(b build.Value, key []build.Value, absent *build.Label) (link, e build.Value) {
	c, again := h.c, h.c.Label(1)
	link = c.Enter(again, b.AddressOf(bucketHead))[0]
	e = link.Get(pointee)
	c.GotoIf(e.Is(0), absent)
	c.GotoUnless(h.holds(e, key), again, e.AddressOf(entryChain))
	return link, e
}

func (h nativeHash) whileLocked(change func(done, decline *build.Label)) build.Value {
	return whileLocked(h.c, h.at.AddressOf(hashLock), change)
}

func (h nativeHash) delete(key []build.Value) build.Value {
	c, hash := h.c, hashWords(h.c, key)
	return h.whileLocked(func(done, _ *build.Label) {
		b, absent := h.bucket(hash), c.Label(0)
		link, e := h.linkTo(b, key, absent)
		h.remove(b, link, e)
		c.Goto(done, c.Const(0))
		c.Bind(absent)
		c.Goto(done, c.Const(abi.ENOENT.R0()))
	})
}

func (h nativeHash) update(key []build.Value, value build.Source, cpu, flags build.Value) build.Value {
	c, hash := h.c, hashWords(h.c, key)
	return h.whileLocked(func(done, decline *build.Label) {
		// The entry that is written is filled and entered in one place, whatever it displaces.
		b, absent, enter := h.bucket(hash), c.Label(0), c.Label(3)
		link, old := h.linkTo(b, key, absent)
		if c.GotoIf(flags.Is(NoExist), done, c.Const(abi.EEXIST.R0())); h.Has(abi.PerCPU) {
			old.Set(entryUsed, c.Const(1))
			value.CopyTo(h.cpuOf(old, cpu))
			c.Goto(done, c.Const(0))
		} else {
			e := h.at.Get(hashFree)
			c.GotoIf(e.Is(0), decline)
			h.at.Set(hashFree, e.Get(entryNewer))
			c.Goto(enter, e, link, old)
		}

		c.Bind(absent)
		c.GotoIf(flags.Is(Exist), done, c.Const(abi.ENOENT.R0()))
		c.Goto(enter, h.makeRoom(done, decline), b.AddressOf(bucketHead), c.Const(0))

		params := c.Bind(enter)
		e, link, old := params[0], params[1], params[2]
		h.fill(e, hash, key, value, cpu)
		c.If(old.Is(0), func() {
			h.enter(e, link, link.Get(pointee), h.at.AddressOf(hashOldest), 0)
			c.Goto(done, c.Const(0))
		})
		h.enter(e, link, old.Get(entryChain), old, 1)
		h.retire(b, old)
		c.Goto(done, c.Const(0))
	})
}

// makeRoom counts one more entry, and takes a free one for it.
func (h nativeHash) makeRoom(done, decline *build.Label) build.Value {
	c, count := h.c, h.at.Get(hashCount)
	e, full, ready := h.at.Get(hashFree), count.Eq(h.maxEntries()), c.Label(0)
	if !h.Has(abi.Evicts) {
		c.GotoIf(full, done, c.Const(abi.E2BIG.R0()))
	}
	if c.GotoIf(e.Is(0), decline); h.Has(abi.Evicts) {
		c.If(full, func() {
			victim := h.victim(decline)
			h.at.Set(hashFree, e.Get(entryNewer))
			h.evict(victim)
			c.Goto(ready)
		})
	}
	c.GotoUnless(count.Lt(h.at.Get(hashRoom)), decline)
	h.at.Set(hashFree, e.Get(entryNewer))
	c.Enter(ready)
	h.at.Increase(hashCount, c.Const(1))
	return e
}

// victim gives up after a few steps. Go would have taken the same ones, and goes on from there.
func (h nativeHash) victim(decline *build.Label) build.Value {
	const maxSteps = 16
	c, found, ring := h.c, h.c.Label(1), h.at.AddressOf(hashOldest)
	c.Count(c.Const(maxSteps), decline, func(build.Value) {
		e := ring.Get(entryNewer)
		c.GotoIf(e.Get(entryUsed).Is(0), found, e)
		e.Set(entryUsed, c.Const(0))
		unlink(e)
		linkBefore(e, ring)
	})
	return c.Bind(found)[0]
}

func (h nativeHash) evict(e build.Value) {
	c, b, again := h.c, h.bucket(e.Get(entryHash)), h.c.Label(1)
	link := c.Enter(again, b.AddressOf(bucketHead))[0]
	next := link.Get(pointee)
	c.GotoUnless(next.Eq(e), again, next.AddressOf(entryChain))
	h.remove(b, link, e)
}

func (h nativeHash) fill(e, hash build.Value, key []build.Value, value build.Source, cpu build.Value) {
	c := h.c
	for i, word := range key {
		e.Release(entryKey.Word(i), word)
	}
	if e.Set(entryHash, hash); h.CPUs > 1 {
		c.Clear(h.cpuOf(e, c.Const(0)), c.Int(h.EntrySize()))
	}
	if value.CopyTo(h.cpuOf(e, cpu)); h.LockOffset >= 0 {
		h.cpuOf(e, cpu).Set(build.At(h.LockOffset, LockSize), c.Const(0))
	}
}

func (h nativeHash) enter(e, link, rest, newer build.Value, used uint64) {
	if h.Has(abi.Evicts) {
		e.Set(entryUsed, h.c.Const(used))
	}
	linkBefore(e, newer)
	e.Release(entryChain, rest)
	link.Release(pointee, e)
}

func (h nativeHash) remove(b, link, e build.Value) {
	link.Release(pointee, e.Get(entryChain))
	h.retire(b, e)
	h.at.Increase(hashCount, h.c.Int(-1))
}

func (h nativeHash) retire(b, e build.Value) {
	b.Release(bucketVersion, b.Get(bucketVersion).Plus(2))
	unlink(e)
	e.Set(entryNewer, h.at.Get(hashFree))
	h.at.Set(hashFree, e)
}

func linkBefore(e, next build.Value) {
	older := next.Get(entryOlder)
	e.Set(entryOlder, older)
	e.Set(entryNewer, next)
	older.Set(entryNewer, e)
	next.Set(entryOlder, e)
}

func unlink(e build.Value) {
	older, newer := e.Get(entryOlder), e.Get(entryNewer)
	older.Set(entryNewer, newer)
	newer.Set(entryOlder, older)
}

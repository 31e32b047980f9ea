package mapstore

import (
	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A Ref is a map as the native body of a helper sees it. Its methods add code
// to that body. They take a key as words, and a CPU that the map has a value for.
type Ref struct {
	// Shape is right but for MaxEntries, which is only known of a map that is.
	*Shape

	c     *build.Call
	known *Map
	at    build.Value // the Map
}

var (
	aMap          Map
	mapMaxEntries = build.FieldOf(&aMap, &aMap.MaxEntries)
	mapSignature  = build.FieldOf(&aMap, &aMap.signed)
	mapHashed     = build.FieldOf(&aMap, &aMap.hashed)
	mapDense      = build.FieldOf(&aMap, &aMap.dense)
	mapTrie       = build.FieldOf(&aMap, &aMap.Trie)
)

// Ref returns m, which the module that is being compiled must keep alive.
func (m *Map) Ref(c *build.Call) Ref {
	return Ref{&m.Shape, c, m, c.Pointer(sandbox.Pointer(m))}
}

// RefAt requires that the Map at an address is laid out as s says, and returns it.
func (s *Shape) RefAt(c *build.Call, at build.Value) Ref {
	for i, word := range s.signature() {
		c.Require(at.Get(mapSignature.Word(i)).Is(word))
	}
	return Ref{s, c, nil, at}
}

// signature tells apart the shapes that generated code must. Each field has room for what Check allows.
func (s *Shape) signature() [2]uint64 {
	kind := uint64(s.Type)<<1 | uint64(min(len(s.Fields()), 1))
	return [2]uint64{uint64(s.KeySize)<<32 | uint64(s.ValueSize), kind<<56 | uint64(s.CPUs)<<32 | uint64(s.LockOffset+1)}
}

// IsArray reports whether every key below MaxEntries has a value.
func (s *Shape) IsArray() bool { return s.storage() == abi.Array }

func (s *Shape) isHash() bool { return s.storage() == abi.Hash && s.Type != ebpf.StackTrace }

// CanFind reports whether a Ref to such a map has Find, or else Object if it holds those.
func (s *Shape) CanFind() bool {
	if s.Type == ebpf.LPMTrie {
		return s.KeySize <= prefixSize+8*prefixWords
	}
	return s.KeySize <= maxShortKey && (s.IsArray() || s.isHash() || s.storage() == abi.Slots && !s.Has(abi.HoldsSockets))
}

// CanDelete reports whether it has Delete.
func (s *Shape) CanDelete() bool { return s.CanFind() && s.isHash() && s.managed == nil }

// CanUpdate reports whether it has Update.
func (s *Shape) CanUpdate() bool {
	if s.IsArray() {
		return s.ValueSize <= build.MaxCopy && s.LockOffset < 0 && s.managed == nil
	}
	// A new entry's other values are cleared first, so a value that might be among them must be in hand by then.
	return s.CanDelete() && s.EntrySize() <= build.MaxCopy && (s.CPUs == 1 || s.ValueSize <= build.MaxInRegisters)
}

func (r Ref) maxEntries() build.Value {
	if r.known != nil {
		return r.c.Const(uint64(r.MaxEntries))
	}
	return r.at.Get(mapMaxEntries)
}

// part returns one of the Map's pointers.
func (r Ref) part(f build.Field, of func(*Map) sandbox.Pointer) build.Value {
	if r.known != nil {
		return r.c.Pointer(of(r.known))
	}
	return r.at.Get(f)
}

func (r Ref) hash() nativeHash {
	return nativeHash{r, r.part(mapHashed, func(m *Map) sandbox.Pointer { return sandbox.Pointer(m.hashed) })}
}

// Find returns the address of a key's value, or goes to miss.
func (r Ref) Find(key []build.Value, cpu build.Value, miss *build.Label) build.Value {
	switch {
	case r.IsArray():
		r.c.GotoUnless(key[0].Lt(r.maxEntries()), miss)
		return r.element(key[0], cpu)
	case r.Type == ebpf.LPMTrie:
		return r.longestMatch(r.part(mapTrie, func(m *Map) sandbox.Pointer { return sandbox.Pointer(m.Trie) }), key, miss)
	}
	return r.hash().value(key, cpu, miss)
}

// element is Array.Lookup for an index that is in range. It leaves a value's first use in a large array to Go.
func (r Ref) element(index, cpu build.Value) build.Value {
	c, found := r.c, r.c.Label(1)
	dense := r.part(mapDense, func(m *Map) sandbox.Pointer { return sandbox.Pointer(m.dense) })
	c.If(dense.Is(0), func() { c.Goto(found, r.hash().value([]build.Value{index}, cpu, c.InGo())) })
	return c.Enter(found, dense.Add(cpu.Mul(r.maxEntries()).Add(index).Times(uint64(r.Stride))))[0]
}

// Object returns the address of the Object in a slot, or goes to miss.
func (r Ref) Object(key []build.Value, miss *build.Label) (object build.Value) {
	if c := r.c; r.known != nil && r.known.hashed.direct != nil {
		c.GotoUnless(key[0].Below(uint64(r.MaxEntries)), miss)
		object = c.Pointer(sandbox.Pointer(&r.known.hashed.direct[0])).Add(key[0].Times(8)).Acquire(pointee)
		c.GotoIf(object.Is(0), miss)
		return object
	}
	r.hash().find(key, miss, func(e build.Value) { object = e.Acquire(build.At(r.objectOffset(), 8)) })
	return object
}

// Update returns what the Table's would, as r0.
func (r Ref) Update(key []build.Value, value build.Source, cpu, flags build.Value) build.Value {
	c := r.c
	if c.Require(flags.AtMost(Exist)); !r.IsArray() {
		return r.hash().update(key, value, cpu, flags)
	}
	c.Require(flags.IsNot(NoExist))
	value.CopyTo(r.Find(key, cpu, c.InGo()))
	return c.Const(0)
}

// Delete returns what the Table's would, as r0.
func (r Ref) Delete(key []build.Value) build.Value { return r.hash().delete(key) }

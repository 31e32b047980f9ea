package kernel

import (
	"cmp"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
)

var (
	aMap         Map
	mapContents  = build.FieldOf(&aMap, &aMap.Map)
	mapValueName = build.FieldOf(&aMap, &aMap.valueName)
	mapReadOnly  = build.FieldOf(&aMap, &aMap.readOnly)
	mapObject    = build.FieldOf(&aMap, &aMap.object)
	mapAdded     = build.FieldOf(&aMap, &aMap.added)

	runLock = runField(&aRun.lock)
)

// ownMap returns the object's map that a handle stands for, or nil.
func (b *body) ownMap(handle uint64) *Map {
	if own := b.OwnMap(handle); own != nil {
		if m, _ := own.Host.(*bpfvm.Map).Host.(*Map); m != nil && !m.Unsized {
			return m
		}
	}
	return nil
}

// certainMap returns a map that an argument surely is, or is surely like: of the same
// type and sizes, and as writable. Otherwise it returns nil.
func (b *body) certainMap(arg int) (first *Map) {
	g := b.Guess(b.Arg(arg))
	for _, handle := range g.Constants {
		m := b.ownMap(handle)
		if first = cmp.Or(first, m); !g.Certain || m == nil || m.isDense() != first.isDense() ||
			m.Type != first.Type || m.KeySize != first.KeySize || m.ValueSize != first.ValueSize || m.readOnly != first.readOnly {
			return nil
		}
	}
	return first
}

// eachOwnMap has use add a path for each of the object's maps that an argument is likely to be, and that suits.
func (b *body) eachOwnMap(arg int, suits func(*Map) bool, use func(*Map, *sandbox.Map)) {
	const maxCandidates = 4
	handles := b.Guess(b.Arg(arg)).Constants
	for _, handle := range handles[:min(len(handles), maxCandidates)] {
		if m := b.ownMap(handle); m != nil && suits(m) {
			b.If(b.Arg(arg).Is(handle), func() { use(m, b.OwnMap(handle)) })
		}
	}
}

// onEachMap has use add a path for each map that the argument is likely to be.
func onEachMap(use func(*body, *Map)) func(*body) {
	return func(b *body) {
		arg := b.helper.mapParam()
		suits := func(m *Map) bool { return slices.Contains(b.helper.Params[arg].Maps, m.Type) }
		b.eachOwnMap(arg, suits, func(m *Map, _ *sandbox.Map) { use(b, m) })
	}
}

// An innerMap is the hint that a handle came from a map of maps. It is what that map's definition expects.
type innerMap struct {
	shape    mapstore.Shape
	readOnly bool
}

// A candidate is a map that a call may be given.
type candidate struct {
	mapstore.Ref
	readOnly bool
	bound    *sandbox.Map // if it is the object's own
	inner    *ebpf.MapSpec
	name     func() [2]build.Value
}

// eachMap has use add a path for each suitable map that the first argument is likely to be.
func (b *body) eachMap(suits func(s *mapstore.Shape, readOnly bool) bool, use func(candidate)) {
	b.eachOwnMap(0, func(m *Map) bool { return suits(&m.Shape, m.readOnly) }, func(m *Map, bound *sandbox.Map) {
		name := func() [2]build.Value { return b.Text(cmp.Or(bound.ValueName, m.valueName)) }
		use(candidate{m.Ref(b.Call), m.readOnly, bound, m.Spec.InnerMap, name})
	})
	for _, hint := range b.Guess(b.Arg(0)).Hints {
		if inner, ok := hint.(innerMap); ok && suits(&inner.shape, inner.readOnly) {
			at := b.AddedMap(b.Arg(0))
			if isReadOnly := at.Get(mapReadOnly).IsNot(0); inner.readOnly {
				b.Require(isReadOnly)
			} else {
				b.Require(isReadOnly.Not())
			}
			name := func() [2]build.Value { return [2]build.Value{at.Get(mapValueName), at.Get(mapValueName.Len())} }
			use(candidate{Ref: inner.shape.RefAt(b.Call, at.AddressOf(mapContents)), readOnly: inner.readOnly, name: name})
			return
		}
	}
}

// keyCost is what fetching the key costs, or nothing if the runtime would not call it.
func (m candidate) keyCost(looksUp bool) uint64 {
	if looksUp && m.bound != nil && m.bound.Find != nil {
		return 0
	}
	return keyCost(m.Shape)
}

func (b *body) mapLookupElem() {
	if m := b.certainMap(0); m != nil && m.Table != nil && !m.HoldsObjects() && !m.Has(abi.HoldsSockets) && !m.isDense() {
		b.YieldsLasting(m.ValueSize, m.readOnly)
	}
	b.eachMap(func(s *mapstore.Shape, _ bool) bool { return s.CanFind() && s.Type != ebpf.ProgramArray }, func(m candidate) {
		if b.Fee(m.keyCost(true)); m.bound != nil && m.bound.Array.Entries > 0 {
			b.Return(b.ArrayValue(&m.bound.Array))
			return
		}
		key, miss := b.Read(b.Arg(1), m.KeySize), b.Label(0)
		if m.HoldsObjects() {
			b.hintInner(m.inner)
			b.ReturnMap(m.Object(key, miss).Container(mapObject).AddressOf(mapAdded))
		} else {
			value := m.Find(key, b.CPU(m.CPUs), miss)
			b.ReturnRegion(build.Region{Host: value, Size: b.Int(m.ValueSize), ReadOnly: m.readOnly, Name: m.name()})
		}
		b.Bind(miss)
		b.succeed()
	})
}

// hintInner ignores a definition that no map could have. Nothing else has checked it, and bodies rely on its sizes.
func (b *body) hintInner(definition *ebpf.MapSpec) {
	if definition == nil {
		return
	}
	spec := mapstore.Complete(definition, b.system.CPUs)
	if spec.MaxEntries = 1; mapstore.Check(spec) == nil {
		b.Hint(innerMap{mapstore.ShapeOf(spec, b.system.CPUs, b.system.Order), spec.Flags&abi.ReadOnlyProg != 0})
	}
}

func (b *body) mapUpdateElem() {
	b.eachMap(func(s *mapstore.Shape, readOnly bool) bool { return s.CanUpdate() && !readOnly }, func(m candidate) {
		if m.IsArray() && m.ValueSize > build.MaxInRegisters {
			b.Require(b.Arg(2).Below(sandbox.FirstStaticSlot.Start())) // or the two might overlap
		}
		b.Fee(m.keyCost(false) + uint64(m.EntrySize()/8))
		key, value := b.Read(b.Arg(1), m.KeySize), b.Source(b.Arg(2), b.Int(m.ValueSize))
		b.Return(m.Update(key, value, b.CPU(m.CPUs), b.Arg(3)))
	})
}

func (b *body) mapDeleteElem() {
	b.eachMap(func(s *mapstore.Shape, readOnly bool) bool { return s.CanDelete() && !readOnly }, func(m candidate) {
		b.Fee(m.keyCost(false))
		b.Return(m.Delete(b.Read(b.Arg(1), m.KeySize)))
	})
}

// lockWord returns where the lock is that the first argument points to.
func (b *body) lockWord() build.Value {
	b.changes(mapstore.LockSize)
	b.Require(b.Arg(0).Below(sandbox.FirstStaticSlot.Start()).Not())
	return b.Expose(b.Arg(0), b.Int(mapstore.LockSize))
}

func (b *body) spinLock() {
	word := b.lockWord()
	b.Require(word.Mask(mapstore.LockSize - 1).Or(b.get(runLock)).Is(0))
	b.Require(word.TryLock(build.At(0, mapstore.LockSize)))
	b.set(runLock, word)
	b.succeed()
}

func (b *body) spinUnlock() {
	word := b.lockWord()
	b.Require(word.Eq(b.get(runLock)))
	word.Unlock(build.At(0, mapstore.LockSize))
	b.set(runLock, b.Const(0))
	b.succeed()
}

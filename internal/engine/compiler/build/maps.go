package build

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file has what the compiler knows of maps: arrays, and handles.

// arrayValue is sandbox.Array.Value.
func (b *builder) arrayValue(array *sandbox.Array) *ir.Value {
	key := b.read(b.registers[2], 32)
	index := key
	if array.CPUs > 1 {
		index = b.Emit(ir.Add, 64, key, b.EmitConst(ir.Mul, 64, b.cpu(array.CPUs), array.Entries))
	}
	value := b.Plus(b.EmitConst(ir.Mul, 64, index, array.Stride), array.Start)
	return b.Choose(isa.JumpLt, 64, key, b.Const(array.Entries), value, b.Const(0))
}

// cpu returns the run's CPU, in a map that has values for so many.
func (b *builder) cpu(cpus uint64) *ir.Value {
	cpu, last := b.Invariant(ir.CPUWord), b.Const(cpus-1)
	return b.Choose(isa.JumpLt, 64, cpu, last, cpu, last)
}

// lookUpIntrinsic is the Intrinsic of a look-up that the runtime answers with a map's Find.
func lookUpIntrinsic(in *sandbox.Map) Intrinsic {
	return func(c *Call) {
		c.Confine(Buffer{Address: c.Arg(1), Size: c.Const(in.KeySize)})
		c.YieldsPointer()
	}
}

// CPU returns the run's CPU, in a map that has values for so many.
func (c *Call) CPU(cpus int) Value {
	if cpus == 1 {
		return c.Const(0)
	}
	return c.value(c.b.cpu(uint64(cpus)))
}

// OwnMap returns the map of the module that a handle stands for, or nil.
func (c *Call) OwnMap(handle uint64) *sandbox.Map {
	if index, ok := sandbox.MapHandle.Index(handle); ok && index < len(c.b.program.Layout.Maps) {
		return &c.b.program.Layout.Maps[index]
	}
	return nil
}

// ArrayValue looks up the second argument in an array of the module's.
func (c *Call) ArrayValue(array *sandbox.Array) Value { return c.value(c.b.arrayValue(array)) }

var (
	anAddedMap  sandbox.AddedMap
	addedHost   = FieldOf(&anAddedMap, &anAddedMap.Host)
	addedNative = FieldOf(&anAddedMap, &anAddedMap.Native)
	addedSize   = SizeOf[sandbox.AddedMap]()
)

func (c *Call) firstAddedHandle() uint64 {
	return sandbox.MapHandle.Handle(len(c.b.program.Layout.Maps))
}

// AddedMap requires that handle is of a map that a helper has added, and returns its Native, which is not nil.
func (c *Call) AddedMap(handle Value) Value {
	// Rotating moves the bits of a misaligned handle to the top.
	index := c.value(c.b.EmitAux(ir.Rotate, 64, 64-3, handle.Minus(c.firstAddedHandle()).ir))
	c.Require(index.Lt(c.get(ir.MapsLenWord)))
	native := c.getStable(ir.MapsWord).Add(index.Times(addedSize)).Get(addedNative)
	c.Require(native.IsNot(0))
	return native
}

// ReturnMap is the machine's AddMap, for the sandbox.AddedMap at an address. That must not be one of the module's own.
func (c *Call) ReturnMap(added Value) {
	list, count := c.getStable(ir.MapsWord), c.get(ir.MapsLenWord)
	host, found, absent := added.Get(addedHost.Word(1)), c.Label(1), c.Label(0)
	c.Count(count, absent, func(i Value) {
		c.GotoIf(list.Add(i.Times(addedSize)).Get(addedHost.Word(1)).Eq(host), found, i)
		c.Require(i.Below(sandbox.FewMaps - 1))
	})

	c.Bind(absent)
	entry := list.Add(count.Times(addedSize))
	entry.Set(addedHost, added.Get(addedHost))
	entry.Set(addedHost.Word(1), host)
	entry.Set(addedNative, added.Get(addedNative))
	c.b.Put(ir.MapsLenWord, count.Plus(1).ir)

	index := c.Enter(found, count)[0]
	c.Charge(sandbox.ScanCost(len(c.b.program.Layout.Maps)))
	c.Return(index.Times(8).Plus(c.firstAddedHandle()))
}

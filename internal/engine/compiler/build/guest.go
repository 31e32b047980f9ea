package build

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// This file is how native bodies reach the guest's address space. None of it faults.

// MaxInRegisters is the most bytes that Read and Write should be asked for.
const MaxInRegisters = 128

// Reach requires that the guest may access size bytes at an address. size must be from 1 to MaxCopy.
func (c *Call) Reach(address, size Value, access sandbox.Access) {
	fits := c.b.Emit(ir.Fits, 64, address.ir, size.ir)
	if access == sandbox.Write {
		fits.Flags = ir.Writes
	}
	c.Require(c.value(fits).IsNot(0))
}

// Expose returns the host address of memory that has been reached. Call Wrote after changing it.
func (c *Call) Expose(address, size Value) Value {
	return c.value(c.b.Emit(ir.Expose, 64, address.ir, size.ir))
}

// Wrote says that memory which was exposed may have changed.
func (c *Call) Wrote(address, size Value) { c.Expose(address, size).ir.Flags = ir.Writes }

// Read reaches size bytes at an address, and returns them as words, padded with zeros. Unlike
// Expose, it lets a key that the program has just built on its stack stay in registers.
func (c *Call) Read(address Value, size int) []Value {
	c.Reach(address, c.Int(size), sandbox.Read)
	words := make([]Value, (size+7)/8)
	add := func(i uint64, part Value) {
		if words[i].ir != nil {
			part = words[i].Or(part)
		}
		words[i] = part
	}
	for _, f := range split(c.b.placeInFrame(address.ir), size) {
		piece, shift := c.value(c.b.Emit(ir.Read, f.width, address.AddressOf(f).ir)), f.offset%8*8
		if add(f.offset/8, piece.Left(shift)); shift+uint64(f.width) > 64 {
			add(f.offset/8+1, piece.Right(64-shift))
		}
	}
	return words
}

// Write stores words at an address that has been reached.
func (c *Call) Write(address Value, size int, words ...Value) {
	for _, f := range split(c.b.placeInFrame(address.ir), size) {
		c.b.Emit(ir.Write, f.width, address.AddressOf(f).ir, extract(words, f).ir)
	}
}

// extract returns a word whose low bytes are a field of words.
func extract(words []Value, f Field) Value {
	i, shift := f.offset/8, f.offset%8*8
	piece := words[i].Right(shift)
	if shift+uint64(f.width) > 64 {
		piece = piece.Or(words[i+1].Left(64 - shift))
	}
	return piece
}

// CopyIn copies size bytes from the host to an address that has been reached. The two may overlap.
func (c *Call) CopyIn(address, host Value, size int) {
	fields := split(c.b.placeInFrame(address.ir), size)
	pieces := make([]Value, len(fields))
	for i, f := range fields {
		pieces[i] = host.Get(f)
	}
	for i, f := range fields {
		c.b.Emit(ir.Write, f.width, address.AddressOf(f).ir, pieces[i].ir)
	}
}

// A Source is guest memory that a body is going to copy.
type Source struct {
	Size  Value
	words []Value // or nil, if it is at host
	host  Value
}

// Source reaches size bytes at an address. It requires that there are from 1 to MaxCopy.
// What they are copied to must not overlap them, unless it is the input.
func (c *Call) Source(address, size Value) Source {
	c.Require(size.Minus(1).Below(MaxCopy))
	if n, ok := size.ir.Const(); ok && n-1 < MaxInRegisters {
		return Source{Size: size, words: c.Read(address, int(n))}
	}
	c.Require(address.Below(sandbox.ContextSlot.Start()).Not())
	c.Reach(address, size, sandbox.Read)
	return Source{Size: size, host: c.Expose(address, size)}
}

// CopyTo copies s to the host.
func (s Source) CopyTo(host Value) {
	if s.words == nil {
		host.c.Copy(host, s.host, s.Size)
		return
	}
	for _, f := range split(0, int(s.Size.ir.Aux)) {
		host.Set(f, extract(s.words, f))
	}
}

// placeInFrame guesses at the offset in its frame of an address. Accesses that are aligned there can be promoted.
func (b *builder) placeInFrame(address *ir.Value) (offset uint64) {
	const maxSteps = 4
	for range maxSteps {
		sources := b.sourcesOf(address)
		base, step := sources[len(sources)-1].Offset()
		if address, offset = base, offset+step; base.Op == ir.Const {
			return offset + base.Aux
		}
	}
	return offset
}

var (
	aRegion        sandbox.Region
	regionHost     = FieldOf(&aRegion, &aRegion.Host)
	regionReadable = FieldOf(&aRegion, &aRegion.Readable)
	regionWritable = FieldOf(&aRegion, &aRegion.Writable)
	regionName     = FieldOf(&aRegion, &aRegion.Name)
)

func (c *Call) get(word ir.Word) Value { return c.value(c.b.Get(word)) }

// getStable is get for a word that only Go changes.
func (c *Call) getStable(word ir.Word) Value {
	return c.value(c.b.LoadStable(c.b.State(), uint64(word)))
}

// wordField returns a word as a field of any machine's State.
func wordField(word ir.Word) Field { return At(int(word), 8) }

func (c *Call) firstDynamicSlot() uint64 { return uint64(c.b.program.Layout.FirstDynamicSlot()) }

// region returns the address of a slot's entry in the region table.
func (c *Call) region(slot Value) Value {
	return c.getStable(ir.TableWord).Add(slot.Times(ir.RegionSize))
}

// remap is Set for a word that says what is in the address space.
func (x Value) remap(f Field, to Value) { x.c.b.Store(64, x.AddressOf(f).ir, to.ir).Flags = ir.Remaps }

func (c *Call) remapWord(word ir.Word, to Value) {
	c.value(c.b.State()).remap(wordField(word), to)
}

// A Region is memory that a body is lending. Name is the string's address and length.
type Region struct {
	Host, Size Value
	ReadOnly   bool
	Name       [2]Value
}

// Text returns the address and the length of a string that the module's layout keeps alive.
func (c *Call) Text(s string) [2]Value {
	return [2]Value{c.Const(uint64(sandbox.TextAddress(s))), c.Int(len(s))}
}

// RequireRoomToLend does what it says, for a body that changes something before it calls Lend.
func (c *Call) RequireRoomToLend() (slot Value) {
	slot = c.get(ir.TableLenWord)
	c.Require(slot.Below(c.firstDynamicSlot() + sandbox.FewDynamic))
	return slot
}

// Lend is the machine's Lend for memory that surely has not been lent, in the slot that RequireRoomToLend gave.
func (c *Call) Lend(l Region, slot Value) (address Value) {
	region := c.region(slot)
	region.remap(regionHost, l.Host)
	region.remap(regionReadable, l.Size)
	region.remap(regionWritable, c.writable(l))
	region.remap(regionName, l.Name[0])
	region.remap(regionName.Len(), l.Name[1])
	c.remapWord(ir.TableLenWord, slot.Plus(1))
	return startOf(slot)
}

func startOf(slot Value) Value { return slot.Left(sandbox.SlotShift).Plus(sandbox.Origin) }

func (c *Call) writable(l Region) Value {
	if l.ReadOnly {
		return c.Const(0)
	}
	return l.Size
}

// ReturnRegion ends a path with the result of the machine's Lend.
func (c *Call) ReturnRegion(l Region) {
	next, fresh, again := c.RequireRoomToLend(), c.Label(0), c.Label(1)
	table := c.region(c.Const(0))
	c.Step(c.Const(c.firstDynamicSlot()*ir.RegionSize), next.Times(ir.RegionSize), ir.RegionSize, fresh, func(at Value) {
		c.GotoIf(table.Add(at).Get(regionHost).Eq(l.Host), again, at)
	})

	at := c.BindCold(again)[0]
	c.Require(table.Add(at).Get(regionReadable).Eq(l.Size))
	c.Require(table.Add(at).Get(regionWritable).Eq(c.writable(l)))
	c.returnWith(startOf(c.value(c.b.EmitConst(ir.Div, 32, at.ir, ir.RegionSize))), l.Host)

	c.Bind(fresh)
	c.returnWith(c.Lend(l, next), l.Host)
}

// RequireRegion requires that address is where host has been lent, among the first few dynamic regions, and returns its slot.
func (c *Call) RequireRegion(address, host Value) (slot Value) {
	slot = address.Right(sandbox.SlotShift)
	c.Require(slot.Minus(c.firstDynamicSlot()).Below(sandbox.FewDynamic))
	c.Require(slot.Lt(c.get(ir.TableLenWord)))
	c.Require(c.region(slot).Get(regionHost).Eq(host))
	return slot
}

// Release is the machine's, for a slot that RequireRegion gave.
func (c *Call) Release(slot Value) {
	for _, f := range []Field{regionHost, regionReadable, regionWritable} {
		c.region(slot).remap(f, c.Const(0))
	}
}

// HostOfContext returns where the context is. The body must know its size.
func (c *Call) HostOfContext() Value { return c.value(c.b.Invariant(ir.HostWord(sandbox.ContextSlot))) }

// MoveInput is the machine's, for a writable input. Code that calls it reads none of the limits but the length.
func (c *Call) MoveInput(host, length Value) {
	region := c.region(c.Const(uint64(sandbox.InputSlot)))
	region.remap(regionHost, host)
	region.remap(regionReadable, length)
	region.remap(regionWritable, length)
	c.remapWord(ir.HostWord(sandbox.InputSlot), host)
	c.remapWord(ir.LengthWord, length)
}

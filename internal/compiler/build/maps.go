package build

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file translates look-ups in maps that the runtime can search by itself.

const (
	// maxSearches is how many searches of an Index a module may translate, counting each try and
	// version. Each is as much code as a hundred instructions, which their weight leaves out.
	maxSearches = 1 << 12
	// probes is how many entries of a chain are tried. Few chains are longer.
	probes = 2
)

// lookUp translates a call to the helper at an index, with the handle of in in r1.
func (b *builder) lookUp(in *sandbox.Map, helper uint64) *ir.Value {
	if in.Find == nil {
		return b.arrayValue(&in.Array)
	}
	handle, key := b.registers[1], b.keyInFrame(in.KeySize)
	inGo := func() {
		service := ir.ServeFindKey
		if key == nil {
			b.EmitAux(ir.Expose, 0, in.KeySize, b.registers[2])
			key, service = b.registers[2:3], ir.ServeFind
		}
		b.Put(ir.RegisterWord(isa.R1), handle)
		for i, word := range key {
			b.Put(ir.RegisterWord(isa.R2+isa.Register(i)), word)
		}
		b.count()
		b.EmitAux(ir.CallOut, 0, service.With(helper))
	}
	// Hardened code would have to clamp each pointer that the search follows.
	if key != nil && in.Index != nil && b.searches < maxSearches && !b.program.Layout.Hardened {
		b.searches++
		b.search(in, key, inGo)
	} else {
		inGo()
	}
	r0 := b.Get(ir.RegisterWord(isa.R0))
	r0.Flags = ir.Loan
	return r0
}

// arrayValue is sandbox.Array.Value.
func (b *builder) arrayValue(array *sandbox.Array) *ir.Value {
	key := b.read(b.registers[2], 32)
	index := key
	if array.Lanes > 1 {
		index = b.Emit(ir.Add, 64, key, b.EmitConst(ir.Mul, 64, b.lane(array.Lanes), array.Entries))
	}
	value := b.Plus(b.EmitConst(ir.Mul, 64, index, array.Stride), array.Start)
	return b.Choose(isa.JumpLt, 64, key, b.Const(array.Entries), value, b.Const(0))
}

// lane returns the run's lane, in a map that has so many.
func (b *builder) lane(lanes uint64) *ir.Value {
	lane, last := b.Invariant(ir.LaneWord), b.Const(lanes-1)
	return b.Choose(isa.JumpLt, 64, lane, last, lane, last)
}

// keyInFrame returns the words of the key that r2 points to, if it is short and at a
// fixed place in a frame. Reading it cannot fault, and leaves its slots free to be promoted.
func (b *builder) keyInFrame(size uint64) (words []*ir.Value) {
	frame, start := b.placeInFrame(b.registers[2])
	if frame == nil || size > sandbox.MaxPassedKey || start > sandbox.FrameSize-size {
		return nil
	}
	seams := &b.shapeOf(frame.Function).seams
	for done := uint64(0); done < size; {
		// Keys are mostly stored in small fields, and a load across two would have to wait for those stores.
		n := uint64(1) << min(bits.TrailingZeros64(start+done|done|4), bits.Len64(size-done)-1)
		for at := int(start + done); seams.Overlaps(ir.Span(at+1, at+int(n))); {
			n /= 2
		}
		piece := b.EmitAux(ir.FrameRead, isa.Width(8*n), start+done)
		if piece.Pos.Frame = frame.ID; done%8 == 0 {
			words = append(words, piece)
		} else {
			words[done/8] = b.Emit(ir.Or, 64, words[done/8], b.EmitConst(ir.Shl, 64, piece, done%8*8))
		}
		done += n
	}
	return words
}

// placeInFrame matches the pointer to a frame that is in the address space, plus constants. The offset may be outside it.
func (b *builder) placeInFrame(address *ir.Value) (_ *ir.Frame, offset uint64) {
	const maxSteps = 4
	for range maxSteps {
		for a := b.current; a != nil; a = a.caller {
			if address == a.framePointer && a.Function.Frame.Exposed {
				return a.Frame, offset + sandbox.FrameSize
			}
		}
		base, step := address.Offset()
		address, offset = base, offset+step
	}
	return nil, 0
}

// A search is the translation of one search of an Index. Each way out of it leaves r0 in State.
type search struct {
	*builder
	*sandbox.Map
	version *ir.Value
	// unsettled is where whatever is unusual is left to Go.
	missed, found, unsettled, done join
}

func (b *builder) search(in *sandbox.Map, key []*ir.Value, inGo func()) {
	s := &search{builder: b, Map: in}
	entries := s.walk(key)

	s.enter(&s.missed, preserved, false)
	s.checkVersion()
	s.Put(ir.RegisterWord(isa.R0), s.Const(0))
	s.jump(&s.done)

	s.enter(&s.found, preserved, false)
	entry := s.NewPhi(s.Block, entries...)
	s.checkVersion()
	s.lend(s.valueOf(entry))
	s.jump(&s.done)

	s.enter(&s.unsettled, preserved, false)
	s.Block.Cold = true
	inGo()
	s.jump(&s.done)
	s.enter(&s.done, preserved, false)
}

// walk follows the key's chain, and returns the entry that comes with each arrival at found.
func (s *search) walk(key []*ir.Value) (entries []*ir.Value) {
	s.count() // now, because a check of the budget may return to Go
	index, zero := s.Index, s.Const(0)
	s.version = s.acquire(s.Const(uint64(index.Version)), 0)
	buckets := s.acquire(s.Const(uint64(index.Buckets)), 0)
	s.leaveIf(isa.JumpEq, buckets, zero, &s.unsettled)
	first, length := s.Load(64, buckets), s.Load(64, s.Plus(buckets, 8))
	bucket := s.Emit(ir.And, 64, s.hash(key), s.EmitConst(ir.Sub, 64, length, 1))
	entry := s.acquire(s.Emit(ir.Add, 64, first, s.EmitConst(ir.Shl, 64, bucket, 3)), 0)
	for range probes {
		s.leaveIf(isa.JumpEq, entry, zero, &s.missed)
		difference := zero
		for i, word := range key {
			difference = s.Emit(ir.Or, 64, difference, s.Emit(ir.Xor, 64, word, s.acquire(entry, index.Entry.Key[i])))
		}
		s.leaveIf(isa.JumpEq, difference, zero, &s.found)
		entries, entry = append(entries, entry), s.acquire(entry, index.Entry.Next)
	}
	s.leaveIf(isa.JumpEq, entry, zero, &s.missed)
	s.jump(&s.unsettled)
	return entries
}

// hash is sandbox.Hash.
func (s *search) hash(key []*ir.Value) *ir.Value {
	fold := func(x, y *ir.Value) *ir.Value {
		return s.Emit(ir.Xor, 64, s.Emit(ir.Mul, 64, x, y), s.Emit(ir.MulHigh, 64, x, y))
	}
	factor := s.Const(s.Index.Seeds[1])
	if len(key) > 1 {
		factor = s.Emit(ir.Xor, 64, key[1], factor)
	}
	return fold(fold(s.EmitConst(ir.Xor, 64, key[0], s.Index.Seeds[0]), factor), s.Const(sandbox.Mixer))
}

func (s *search) checkVersion() {
	s.leaveIf(isa.JumpNe, s.acquire(s.Const(uint64(s.Index.Version)), 0), s.version, &s.unsettled)
}

// valueOf returns the host address of an entry's value in the run's lane.
func (s *search) valueOf(entry *ir.Value) *ir.Value {
	index := s.Index
	if index.MarksUse {
		s.leaveIf(isa.JumpEq, s.Load(32, s.Plus(entry, uint64(index.Entry.Used))), s.Const(0), &s.unsettled)
	}
	value := s.Load(64, s.Plus(entry, uint64(index.Entry.Values)))
	if index.Lanes > 1 {
		value = s.Emit(ir.Add, 64, value, s.EmitConst(ir.Mul, 64, s.lane(index.Lanes), index.Stride))
	}
	return value
}

// lend is the machine's Lend, for memory that surely has no slot yet, while the table surely has room.
func (s *search) lend(host *ir.Value) {
	mark := s.Emit(ir.Shl, 64, s.Const(1), s.EmitConst(ir.Shr, 64, s.EmitConst(ir.Mul, 64, host, sandbox.Mixer), sandbox.MarkShift))
	lent, slot := s.Get(ir.LentWord), s.Get(ir.TableLenWord)
	s.leaveIf(isa.JumpSet, lent, mark, &s.unsettled)
	s.leaveIf(isa.JumpGe, slot, s.Const(uint64(s.program.Layout.FirstLoan())+sandbox.FewLoans), &s.unsettled)
	s.Put(ir.LentWord, s.Emit(ir.Or, 64, lent, mark))

	region := s.Emit(ir.Add, 64, s.Peek(s.State(), uint64(ir.TableWord)), s.EmitConst(ir.Mul, 64, slot, ir.RegionSize))
	set := func(address *ir.Value, offset uint64, x *ir.Value) {
		s.Store(64, s.Plus(address, offset), x).Flags = ir.Remaps
	}
	readable, writable := s.Const(s.Index.ValueSize), s.Const(s.Index.ValueSize)
	if s.ReadOnly {
		writable = s.Const(0)
	}
	set(region, ir.RegionHost, host)
	set(region, ir.RegionReadable, readable)
	set(region, ir.RegionWritable, writable)
	set(region, ir.RegionName, s.Const(uint64(sandbox.TextAddress(s.ValueName))))
	set(region, ir.RegionName+8, s.Const(uint64(len(s.ValueName))))
	set(s.State(), uint64(ir.TableLenWord), s.Plus(slot, 1))
	s.Put(ir.RegisterWord(isa.R0), s.Plus(s.EmitConst(ir.Shl, 64, slot, sandbox.SlotShift), sandbox.Origin))
}

// acquire loads a word of the host's before any load that follows.
func (s *search) acquire(base *ir.Value, offset uintptr) *ir.Value {
	v := s.Emit(ir.Atomic, 64, s.Plus(base, uint64(offset)), s.Const(0), s.Const(0))
	v.Cond = isa.LoadAcquire
	return v
}

// leaveIf goes to j if cond holds of x and y, and otherwise on in a new block.
func (b *builder) leaveIf(cond isa.Op, x, y *ir.Value, j *join) {
	var rest join
	b.branch(cond, 64, x, y)
	b.arrive(j)
	b.arrive(&rest)
	b.enter(&rest, 0, false)
}

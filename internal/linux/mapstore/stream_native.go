package mapstore

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

var (
	aStream        Stream
	streamLock     = build.FieldOf(&aStream, &aStream.lock.word)
	streamBuffer   = build.FieldOf(&aStream, &aStream.records.buffer)
	streamStart    = build.FieldOf(&aStream, &aStream.records.start)
	streamConsumed = build.FieldOf(&aStream, &aStream.consumed)

	recordState, recordCPU = build.At(0, 4), build.At(4, 4)
)

// reserve adds a record of at most MaxCopy bytes, and returns its address and its position. It leaves a full buffer to Go.
func (s *Stream) reserve(c *build.Call, size, cpu build.Value, state uint64, decline *build.Label) (record, position build.Value) {
	at := c.Pointer(sandbox.Pointer(s))
	used, room := at.Get(streamBuffer.Len()), size.Plus(headerSize+7).Mask(^uint64(7))
	pending := used.Sub(at.Get(streamStart))
	c.GotoUnless(pending.Add(room).Below(s.capacity), decline)
	c.GotoUnless(used.Add(room).Le(at.Get(streamBuffer.Cap())), decline)
	at.Set(streamBuffer.Len(), used.Add(room))
	record = at.Get(streamBuffer).Add(used)
	record.Set(recordState, size.Or(c.Const(state)))
	record.Set(recordCPU, cpu)
	return record, at.Get(streamConsumed).Add(pending)
}

// ReserveNatively is Reserve for a native body.
func (s *Stream) ReserveNatively(c *build.Call, size, cpu build.Value) (position build.Value) {
	return whileLocked(c, c.Pointer(sandbox.Pointer(s)).AddressOf(streamLock), func(done, decline *build.Label) {
		_, position := s.reserve(c, size, cpu, busy, decline)
		c.Goto(done, position)
	})
}

// EmitNatively is Reserve and Commit in one step.
func (s *Stream) EmitNatively(c *build.Call, data build.Source, cpu build.Value) {
	whileLocked(c, c.Pointer(sandbox.Pointer(s)).AddressOf(streamLock), func(done, decline *build.Label) {
		record, _ := s.reserve(c, data.Size, cpu, 0, decline)
		data.CopyTo(record.Plus(headerSize))
		c.Goto(done, c.Const(0))
	})
}

// FinishNatively is Commit, or else Discard, for the Stream at an address and the record's size bytes at data.
func FinishNatively(c *build.Call, stream, position, data, size build.Value, commit bool) {
	whileLocked(c, stream.AddressOf(streamLock), func(done, _ *build.Label) {
		record := stream.Get(streamBuffer).Add(stream.Get(streamStart)).Add(position.Sub(stream.Get(streamConsumed)))
		if commit {
			c.Copy(record.Plus(headerSize), data, size)
			record.Set(recordState, size)
		} else {
			record.Set(recordState, size.Or(c.Const(discarded)))
		}
		c.Goto(done, c.Const(0))
	})
}

package mapstore

import (
	"encoding/binary"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A record starts with its size and state, and the CPU that wrote it. As in
// Linux's ring buffer, that takes eight bytes, and records are padded to eight.
const (
	headerSize = 8
	busy       = 1 << 31
	discarded  = 1 << 30
	maxRecord  = discarded - 1
)

// recordSize returns how much room a record with size bytes of data takes.
func recordSize(size int) int { return headerSize + roundUp8(size) }

// A Stream carries records from programs to the host, in the order that room for
// them was reserved. It is a ring buffer, or the buffers behind a perf event array.
type Stream struct {
	capacity uint64
	limit    *Limit

	lock     lock
	records  deque
	consumed uint64 // the position of the first
}

// Reserve makes room for a record, and returns its position. Readers stop there
// until Commit or Discard.
func (s *Stream) Reserve(size uint64, cpu int) (position uint64, err abi.Errno) {
	s.lock.Lock()
	defer s.lock.Unlock()
	pending := uint64(len(s.records.bytes()))
	if size > maxRecord || pending+uint64(recordSize(int(size))) >= s.capacity {
		return 0, abi.ENOSPC
	}
	record := s.records.extend(recordSize(int(size)), s.limit)
	if record == nil {
		return 0, abi.ENOMEM
	}
	binary.LittleEndian.PutUint32(record, uint32(size)|busy)
	binary.LittleEndian.PutUint32(record[4:], uint32(cpu))
	return s.consumed + pending, abi.OK
}

// Commit fills a reserved record with head and then tail, and lets it be read.
func (s *Stream) Commit(position uint64, head, tail []byte) {
	s.lock.Lock()
	defer s.lock.Unlock()
	body := s.settle(position, 0)
	copy(body[copy(body, head):], tail)
}

// Write is Reserve and then Commit.
func (s *Stream) Write(cpu int, head, tail []byte) abi.Errno {
	position, e := s.Reserve(uint64(len(head))+uint64(len(tail)), cpu)
	if e == abi.OK {
		s.Commit(position, head, tail)
	}
	return e
}

// Discard gives up a reserved record. Its room is free once a reader has passed it.
func (s *Stream) Discard(position uint64) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.settle(position, discarded)
}

func (s *Stream) settle(position uint64, state uint32) (body []byte) {
	record := s.records.bytes()[position-s.consumed:]
	size := binary.LittleEndian.Uint32(record) & maxRecord
	binary.LittleEndian.PutUint32(record, size|state)
	return record[headerSize:][:size]
}

// Next removes the next record that is ready, and returns a copy of it.
func (s *Stream) Next() (data []byte, cpu int, ok bool) {
	s.lock.Lock()
	defer s.lock.Unlock()
	for record := s.records.bytes(); len(record) > 0; record = s.records.bytes() {
		header := binary.LittleEndian.Uint32(record)
		if header&busy != 0 {
			break
		}
		size := int(header & maxRecord)
		s.records.start += recordSize(size)
		s.consumed += uint64(recordSize(size))
		if len(s.records.bytes()) == 0 {
			s.records = deque{buffer: s.records.buffer[:0]} // which spares generated code a trip to Go to slide it
		}
		if header&discarded == 0 {
			return slices.Clone(record[headerSize:][:size]), int(binary.LittleEndian.Uint32(record[4:])), true
		}
	}
	return nil, 0, false
}

// Positions returns how many bytes have ever been read, and how many reserved.
func (s *Stream) Positions() (consumed, produced uint64) {
	s.lock.Lock()
	defer s.lock.Unlock()
	return s.consumed, s.consumed + uint64(len(s.records.bytes()))
}

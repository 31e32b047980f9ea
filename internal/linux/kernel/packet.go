package kernel

import (
	"encoding/binary"
	"math/bits"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// A packet is frame[start:end]. It stays in the caller's memory until it outgrows it.
//
// The bytes from lead to start move with its head. They are either metadata, which
// begins the program's input, or a link header that the program is not shown.
type packet struct {
	frame            []byte
	lead, start, end int
	// The head has never been before low. The bytes there are zeroed as it comes to them.
	low       int
	hidesLead bool
	buffer    []byte // the frame of a packet that has grown, kept from run to run
}

const (
	// slack is the room that a packet is given to grow at each end.
	slack = 256
	// history is how many of the bytes that its head has passed it keeps. An XDP packet has no more.
	history = 4096
	// maxOffset is the greatest offset in a packet that most of Linux's helpers take.
	maxOffset = 0xffff
)

func (p *packet) len() int     { return p.end - p.start }
func (p *packet) data() []byte { return p.frame[p.start:p.end] }

// input returns what the program can reach.
func (p *packet) input() []byte {
	if p.hidesLead {
		return p.data()
	}
	return p.frame[p.lead:p.end]
}

// whole returns the packet with any link header that the program is not shown, and its metadata.
func (p *packet) whole() (data, meta []byte) {
	if p.hidesLead {
		return p.frame[p.lead:p.end], nil
	}
	if p.lead < p.start {
		meta = p.frame[p.lead:p.start]
	}
	return p.data(), meta
}

// addresses returns where the program sees the packet start and end.
func (p *packet) addresses() (data, end uint32) {
	data = bpfvm.InputAddress
	if !p.hidesLead {
		data += uint32(p.start - p.lead)
	}
	return data, data + uint32(p.len())
}

// span returns size bytes at offset, if the packet has them.
func (p *packet) span(offset uint32, size int) ([]byte, bool) {
	if uint64(offset)+uint64(size) > uint64(p.len()) {
		return nil, false
	}
	return p.data()[offset:][:size], true
}

// reserve makes room for front more bytes before lead, and back more after end.
// Bytes that the head has recently moved past are kept, as they are in Linux's
// buffer. Those further out are zero.
func (p *packet) reserve(front, back int) {
	if front > p.lead || back > len(p.frame)-p.end {
		from := max(p.lead-history, p.low)
		kept, to := p.frame[from:p.end], front+slack
		p.buffer = resize(p.buffer, max(to+len(kept)+back+slack, build.MaxCopy+2*slack))
		copy(p.buffer[to:], kept)
		p.frame, p.low, p.lead, p.start, p.end = p.buffer, to, p.lead+to-from, p.start+to-from, p.end+to-from
	}
	if low := p.lead - front; low < p.low {
		clear(p.frame[low:p.low])
		p.low = low
	}
}

// moveHead moves the start of the packet, and what leads it, delta bytes on.
func (p *packet) moveHead(delta int) {
	p.reserve(max(-delta, 0), 0)
	copy(p.frame[p.lead+delta:], p.frame[p.lead:p.start])
	p.lead, p.start = p.lead+delta, p.start+delta
}

// setLen cuts the packet short, or adds zeros.
func (p *packet) setLen(n int) {
	if more := n - p.len(); more > 0 {
		p.reserve(0, more)
		clear(p.frame[p.end:][:more])
	}
	p.end = p.start + n
}

// insert adds n zeros at an offset.
func (p *packet) insert(offset, n int) {
	p.moveHead(-n)
	data := p.data()
	copy(data, data[n:n+offset])
	clear(data[offset:][:n])
}

// remove takes out n bytes at an offset.
func (p *packet) remove(offset, n int) {
	data := p.data()
	copy(data[n:], data[:offset])
	p.moveHead(n)
}

// prependMeta puts the caller's metadata before the packet.
func (r *Run) prependMeta() {
	p, meta := &r.packet, r.setup.Meta
	r.dirty = true
	p.reserve(len(meta), 0)
	p.lead -= len(meta)
	copy(p.frame[p.lead:], meta)
}

// moved tells the program where its packet is now, pays for the bytes that were touched, and returns success.
func (r *Run) moved(c call, touched int) (uint64, error) {
	switch r.dirty = true; r.family {
	case abi.XDP:
		r.publishXDP()
	case abi.SKB:
		r.skbContext().publish(&r.packet)
	default:
		if r.program.Type != ebpf.SkMsg {
			r.shown.end = r.packet.len()
		}
		r.publishData()
	}
	if err := c.charge(touched); err != nil {
		return 0, err
	}
	return 0, c.SetInput(r.packet.input())
}

// get32 and put32 avoid the interface call of order.Binary, as every packet needs them.
func get32(b []byte, order isa.ByteOrder) uint32 {
	value := binary.LittleEndian.Uint32(b)
	if order == isa.BigEndian {
		return bits.ReverseBytes32(value)
	}
	return value
}

func put32(b []byte, value uint32, order isa.ByteOrder) {
	if order == isa.BigEndian {
		value = bits.ReverseBytes32(value)
	}
	binary.LittleEndian.PutUint32(b, value)
}

// swap16 converts between a number and what a program sees when it loads that
// number from a packet: it is both htons and ntohs.
func (s *System) swap16(value uint16) uint16 {
	if s.Order == isa.BigEndian {
		return value
	}
	return bits.ReverseBytes16(value)
}

package proof

import (
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

// maxPacketOffset is the furthest that a pointer can be into a packet for a comparison to prove anything.
const maxPacketOffset = 0xffff

// limits reports whether end is the end of what pointer points into. The packet's start ends the metadata.
func limits(end, pointer *value) bool {
	return pointer.kind == Packet && end.kind == PacketEnd ||
		pointer.kind == Metadata && end.kind == Packet && end.atStart()
}

func isUnsignedOrder(cond isa.Op) bool { return isa.JumpGt <= cond && cond <= isa.JumpLe }

// learnPacket draws what follows from comparing a packet pointer with the end.
func (p *prover) learnPacket(cond isa.Op, holds bool, a, b *value) {
	if !isUnsignedOrder(cond) {
		return
	}
	switch low, high, strict, _ := orderOf(cond, holds, a, b); {
	case limits(high, low):
		p.provePacket(low, strict)
	case low.inPacket() && high.lost == stale:
		for other := range p.values() {
			if other.id == low.id && other.inPacket() {
				other.lost = misled
			}
		}
	case limits(low, high) && high.kind == Packet && strict:
		high.traits, high.checked = high.traits|atEnd|pastEnd, p.pc+1
	case limits(low, high) && high.kind == Packet:
		high.traits, high.checked = high.traits|atEnd, p.pc+1
	}
}

// provePacket records that pointer is not past the end, or with strict, is before it.
func (p *prover) provePacket(pointer *value, strict bool) {
	room := pointer.offset
	if room < 0 || room == 0 && strict || pointer.UMax() > maxPacketOffset || pointer.UMax()+uint64(room) > maxPacketOffset {
		return
	}
	if strict {
		room++
	}
	for other := range p.values() {
		if other.id == pointer.id && other.kind == pointer.kind && other.room < room {
			other.room, other.checked = room, p.pc+1
		}
	}
}

// packetOutcome returns which way a comparison goes when an earlier one showed a pointer to be out of the packet.
func packetOutcome(cond isa.Op, a, b *value) (taken, known bool) {
	if !isUnsignedOrder(cond) {
		return false, false
	}
	for _, holds := range [...]bool{true, false} {
		low, high, strict, _ := orderOf(cond, holds, a, b)
		if low.kind == PacketEnd && high.kind == Packet && (high.is(pastEnd) || high.is(atEnd) && !strict) {
			return holds, true
		}
	}
	return false, false
}

// checkPacket decides an access to the packet or its metadata.
func (p *prover) checkPacket(pointer *value, a access) *Refusal {
	region, end := "packet", "data_end"
	if pointer.kind == Metadata {
		region, end = "metadata", "data"
	}
	start := int64(pointer.offset) + a.offset
	switch {
	case a.write && p.target.ReadOnlyInput:
		return Refuse("change packets from an XDP or TC program", "%s, but %s programs cannot write it", a.at(region, pointer), p.target.Name)
	case (pointer.SMin() < 0 || start < 0) && pointer.bounded() && pointer.SMin()+start >= 0:
		return Refuse("work out the whole offset in one unsigned variable, and add that after barrier_var(offset)",
			"%s, but neither the constant nor the variable part of a packet's offset may be negative", a.at(region, pointer))
	case pointer.SMin() < 0 || start < 0:
		return Refuse("make the offset unsigned, or check that it is not negative", "%s, which may be before its start", a.at(region, pointer))
	case start+a.size <= int64(pointer.room):
		return nil
	case pointer.UMax() > maxPacketOffset || int64(pointer.UMax())+start+a.size > maxPacketOffset:
		return Refuse("limit the offset before adding it to the pointer: if (offset > 1500) return ...;",
			"%s; a comparison with %s proves nothing of a pointer that may be more than %d bytes in", a.at(region, pointer), end, maxPacketOffset)
	}
	fix := "compare the end of what you access with " + end + " first: if ((void *)(p + 1) > " + end + ") return ...;"
	if pointer.lost == misled {
		fix = "the check used a " + end + " from before a call that may have moved the packet: load it from the context again"
	}
	if !pointer.isConst() {
		return Refuse(strings.Replace(fix, "first", "after adding the offset", 1),
			"%s, but only %s proved to follow the variable offset, and %d must", a.at(region, pointer), bytesAre(int64(pointer.room)), start+a.size)
	}
	return Refuse(fix, "%s, but only %s proved to be there", a.at(region, pointer), bytesAre(int64(pointer.room)))
}

// movePacket makes every pointer into the packet or input stale.
func (p *prover) movePacket() {
	for v := range p.values() {
		switch {
		case v.inPacket(), v.kind == PacketEnd, v.kind == Input:
			p.lose(v, stale)
		case v.kind == Number:
			v.traits &^= hasRoom
		}
	}
}

// loadPacket follows a legacy packet load, which ends the program if it is out of bounds.
func (p *prover) loadPacket(ins *instruction) *Refusal {
	if !p.target.PacketLoads {
		return Refuse("read the packet through data and data_end, or with a helper", "%s programs cannot use the legacy packet loads", p.target.Name)
	}
	if ins.hasSrc {
		if _, refusal := p.read(ins.src); refusal != nil {
			return refusal
		}
	}
	if p.target.Context != nil {
		v, refusal := p.read(isa.R6)
		if refusal != nil {
			return refusal
		}
		if p.need(v); !p.isContext(v) {
			return p.about(Refuse("pass the program's own context", "a legacy packet load needs the context in r6"), isa.R6)
		}
	}
	if refusal := p.checkNothingHeld("a legacy packet load can end the program"); refusal != nil {
		return refusal
	}
	p.clobberScratch()
	*p.register(isa.R0) = p.number(anyOfSize(ins.width.Bytes()))
	return nil
}

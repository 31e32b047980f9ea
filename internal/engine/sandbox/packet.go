package sandbox

import "encoding/binary"

// A PacketContext is the layout of a little-endian context whose 32-bit fields locate
// the input, which is a packet after at most MaxMeta bytes of metadata.
//
// Compiled code takes those fields to be truthful when a program starts, and so
// learns the input's length from the program's own comparisons with DataEnd.
type PacketContext struct {
	Size uint64 // at least
	// These are offsets. Len, which is the packet's length, is NoField in some contexts.
	Data, DataEnd, DataMeta, Len uint64
}

const (
	// MaxMeta fits in the low byte of an address.
	MaxMeta = 255
	// NoField is beyond any context.
	NoField = 1 << 32
)

// Overlaps reports whether the offsets from first to last take in any of the fields.
func (p *PacketContext) Overlaps(first, last int64) bool {
	for _, field := range [...]uint64{p.Data, p.DataEnd, p.DataMeta, p.Len} {
		if field != NoField && first < int64(field)+4 && int64(field) <= last {
			return true
		}
	}
	return false
}

// Describes reports whether context tells the truth about an input of some length, with at most maxMeta bytes of metadata.
func (p *PacketContext) Describes(context []byte, length int, maxMeta uint64) bool {
	if uint64(len(context)) < p.Size {
		return false
	}
	field := func(offset uint64) uint32 { return binary.LittleEndian.Uint32(context[offset:]) }
	data, end := field(p.Data), field(p.DataEnd)
	return field(p.DataMeta) == Origin && uint64(data-Origin) <= maxMeta && end == Origin+uint32(length) &&
		(p.Len == NoField || field(p.Len) == end-data)
}

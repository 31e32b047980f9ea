package classic

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// A Field is something about a packet that is not in its bytes.
type Field uint8

// The wire length, Linux's ancillary data, and where the headers are to which
// Linux's SKF_LL_OFF and SKF_NET_OFF refer.
const (
	WireLength Field = iota // what len gives
	Protocol                // the EtherType, as a number
	PacketType
	InterfaceIndex
	Mark
	Queue
	HardwareType
	Hash
	CPU
	VLANTag
	VLANPresent
	VLANProtocol
	PayloadOffset
	Random
	LinkOffset
	NetworkOffset
)

// String returns the field's name, which for ancillary data is the one that tcpdump prints.
func (f Field) String() string {
	if int(f) < len(fieldNames) {
		return fieldNames[f]
	}
	return fmt.Sprintf("Field(%d)", uint8(f))
}

var fieldNames = [...]string{
	"len", "proto", "type", "ifidx", "mark", "queue", "hatype", "rxhash", "cpu",
	"vlan_tci", "vlanp", "vlan_tpid", "poff", "random", "ll_off", "net_off",
}

// Metadata holds a value for each [Field], as the context of a filter from
// [Filter.TranslateWithMetadata]. Give its bytes to a Runner once, and change
// them between runs.
type Metadata [4 * len(fieldNames)]byte

// Set changes one value.
func (m *Metadata) Set(field Field, value uint32) {
	binary.LittleEndian.PutUint32(m[4*int(field):], value)
}

// The offsets to which Linux gives a meaning. Those of linkBase and networkBase
// count from a header.
const (
	linkBase      = 1<<32 - 0x200000
	networkBase   = 1<<32 - 0x100000
	ancillaryBase = 1<<32 - 0x1000

	findAttribute       = ancillaryBase + 12
	findNestedAttribute = ancillaryBase + 16
	xorX                = ancillaryBase + 40
)

// ancillaryFields holds the loads whose values the caller gives.
var ancillaryFields = map[uint32]Field{
	ancillaryBase: Protocol, ancillaryBase + 4: PacketType, ancillaryBase + 8: InterfaceIndex,
	ancillaryBase + 20: Mark, ancillaryBase + 24: Queue, ancillaryBase + 28: HardwareType,
	ancillaryBase + 32: Hash, ancillaryBase + 36: CPU, ancillaryBase + 44: VLANTag,
	ancillaryBase + 48: VLANPresent, ancillaryBase + 52: PayloadOffset, ancillaryBase + 56: Random,
	ancillaryBase + 60: VLANProtocol,
}

// ancillaryNames holds tcpdump's name for each ancillary load.
var ancillaryNames = func() map[uint32]string {
	names := map[uint32]string{findAttribute: "nla", findNestedAttribute: "nlan", xorX: "xor_x"}
	for k, field := range ancillaryFields {
		names[k] = field.String()
	}
	return names
}()

// fieldOf returns the field that an instruction reads, if any.
func fieldOf(f form, k uint32) (field Field, ok bool) {
	switch {
	case f.operand == length, f.operand == absolute && (k == findAttribute || k == findNestedAttribute):
		return WireLength, true
	case f.op != isa.LoadPacket || k < linkBase:
		return 0, false
	case k < networkBase:
		return LinkOffset, true
	case k < ancillaryBase:
		return NetworkOffset, true
	}
	field, ok = ancillaryFields[k]
	return field, ok && f.operand == absolute
}

// Fields returns the fields that the filter reads, in order.
func (f Filter) Fields() []Field {
	var fields []Field
	for _, ins := range f {
		if field, ok := fieldOf(forms[ins.Op], ins.K); ok && !slices.Contains(fields, field) {
			fields = append(fields, field)
		}
	}
	slices.Sort(fields)
	return fields
}

package sandbox

import "github.com/bpfvm/bpfvm/isa"

// A Probe says what a load does when the guest's memory lacks its bytes.
type Probe uint8

// The probes.
const (
	NoProbe      Probe = iota // it faults, or if it is a legacy packet load halts
	UntypedProbe              // it asks the Prober
	TypedProbe                // likewise, with typed set
	PacketProbe               // it is a legacy packet load that counts from after Meta, and asks the PacketProber about a negative offset
)

// LastProbed bounds the addresses of the host's objects that helpers yield, so that no index wraps one round to a frame.
const LastProbed = 0xffff_f000_0000_0000

// ProbeCost is what a load that the host answers spends beyond its own instruction, for the return to Go.
const ProbeCost = 4

// A Prober is a Host that keeps memory outside the guest's regions, as Linux keeps its objects.
type Prober interface {
	// Probe fills into with the bytes at address, or reports false to have the load fault.
	// typed is set for a pointer that Linux knows by its BTF type, and so never lets fault.
	// It must not use the guest's memory, which compiled code may be keeping in registers.
	Probe(address uint64, into []byte, typed bool) bool
}

// A PacketProber is a Host that knows where a packet's headers are.
type PacketProber interface {
	// ProbePacket returns the packet from the place that a negative offset names, or nothing.
	ProbePacket(offset int32) []byte
}

// Load returns the number in up to eight bytes at address.
func (m *Machine) Load(address, size uint64, probe Probe) (uint64, error) {
	if p := m.Readable(address, size); p != nil {
		return Decode(shortBytes(p, size), m.Layout.Order()), nil
	}
	if host, ok := m.Host.(Prober); ok && probe != NoProbe {
		clear(m.probed[:])
		into := m.probed[:size:size]
		if found, err := m.ask(host, address, into, probe); err != nil {
			return 0, err
		} else if found {
			return Decode(into, m.Layout.Order()), m.Charge(ProbeCost)
		}
	}
	return 0, m.violation(address, size, Read)
}

var probing = &Helper{Name: "a load from the host's memory"}

// ask calls the Prober as it would a helper, since that too may be slow, or panic.
func (m *Machine) ask(host Prober, address uint64, into []byte, probe Probe) (found bool, err error) {
	if err := m.Canceled(); err != nil {
		return false, err
	}
	defer m.Recover(&err)
	m.helper = probing
	found = host.Probe(address, into, probe == TypedProbe)
	m.helper = nil
	return found, nil
}

// LoadPacket performs a legacy packet load. Past the packet's end the error is ErrHalt.
func (m *Machine) LoadPacket(offset uint32, size uint64, probe Probe) (uint64, error) {
	from, start, cost := m.Input(), uint64(offset), uint64(0)
	if probe == PacketProbe {
		start += m.Meta
		if host, ok := m.Host.(PacketProber); ok && int32(offset) < 0 {
			from, start, cost = host.ProbePacket(int32(offset)), 0, ProbeCost
		}
	}
	if start+size > uint64(len(from)) {
		return 0, ErrHalt
	}
	return Decode(from[start:][:size], isa.BigEndian), m.Charge(cost)
}

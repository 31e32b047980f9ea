package sandbox

// A Probe says what a load does when the guest's memory lacks its bytes.
type Probe uint8

// The probes.
const (
	NoProbe      Probe = iota // it faults
	UntypedProbe              // it asks the Prober
	TypedProbe                // likewise, with typed set
)

// ProbeCost is what a load that the host answers spends beyond its own instruction, for the return to Go.
const ProbeCost = 4

// A Prober is a Host that keeps memory outside the guest's regions, as Linux keeps its objects.
type Prober interface {
	// Probe fills into with the bytes at address, or reports false to have the load fault.
	// typed is set for a pointer that Linux knows by its BTF type, and so never lets fault.
	// It must not use the guest's memory, which compiled code may be keeping in registers.
	Probe(address uint64, into []byte, typed bool) bool
}

// Load returns the number in up to eight bytes at address.
func (m *Machine) Load(address, size uint64, probe Probe) (uint64, error) {
	if p := m.Readable(address, size); p != nil {
		return Decode(shortBytes(p, size), m.Layout.Order()), nil
	}
	if host, ok := m.Host.(Prober); ok && probe != NoProbe {
		clear(m.probed[:])
		if into := m.probed[:size:size]; host.Probe(address, into, probe == TypedProbe) {
			return Decode(into, m.Layout.Order()), m.Charge(ProbeCost)
		}
	}
	return 0, m.violation(address, size, Read)
}

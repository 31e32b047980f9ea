package sandbox

// A Prober is a Host that keeps memory outside the guest's regions, as Linux keeps its objects.
type Prober interface {
	// Probe fills into with the bytes at address, or reports false to have the load fault.
	// typed is set for a pointer that Linux knows by its BTF type, and so never lets fault.
	Probe(address uint64, into []byte, typed bool) bool
}

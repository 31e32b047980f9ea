package enginetest

import (
	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

// A marker is the platform of a program with Probes.
type marker struct{}

// Mark implements link.Marker.
func (marker) Mark(p *link.Program) {
	for at := range p.Code {
		if ins := &p.Code[at]; ins.Op == isa.Load || ins.Op == isa.LoadSX {
			ins.Probe = progen.ProbeOf(ins.Dst)
		} else if ins.Op == isa.LoadPacket {
			ins.Probe = sandbox.PacketProbe
		}
	}
}

func (s *subject) spec() *bpfvm.Spec {
	if s.Probes {
		return (*bpfvm.Spec)(object.HideFor(s.object, marker{}))
	}
	return (*bpfvm.Spec)(object.Hide(s.object))
}

// Probe implements sandbox.Prober. It is recorded as a helper is, so no engine may drop, repeat or reorder one.
func (h *host) Probe(address uint64, into []byte, typed bool) bool {
	h.calls = append(h.calls, helperCall{name: "probe", args: [5]uint64{address, uint64(len(into))}})
	if address >= progen.HostObjects {
		fill(into, h.seed, address, h.object.ByteOrder)
	} else if !typed {
		return false
	}
	h.charged += sandbox.ProbeCost
	return true
}

// ProbePacket implements sandbox.PacketProber. The variable stands in for the headers.
func (h *host) ProbePacket(offset int32) []byte {
	const widest = 4
	h.calls = append(h.calls, helperCall{name: "probe_packet", args: [5]uint64{uint64(offset)}})
	if -int64(offset) < widest || -int64(offset) > progen.VariableSize {
		return nil
	}
	h.charged += sandbox.ProbeCost
	return h.variable.data[progen.VariableSize+offset:]
}

// Drive implements compiler.Driver, only to give the machine some metadata.
func (h *host) Drive(m *sandbox.Machine, _ func(*compiler.Entry, *sandbox.Machine) (uint64, error)) {
	m.Meta = h.Seed / 5 % 3 * 4
}

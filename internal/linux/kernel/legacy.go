package kernel

import (
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// This file gives the legacy packet loads the meaning that they have on a socket buffer.

// The offsets that stand for the start of a header: SKF_NET_OFF and SKF_LL_OFF.
const networkOffset, linkOffset = -0x10_0000, -0x20_0000

// markLegacyLoads marks them all, if any program has a socket buffer.
func (l *Platform) markLegacyLoads(p *link.Program) {
	hasSKB := false
	for t := range l.types().All {
		hasSKB = hasSKB || t.Family == abi.SKB
	}
	for at := 0; hasSKB && at < len(p.Code); at++ {
		if ins := &p.Code[at]; ins.Op == isa.LoadPacket {
			ins.Probe = sandbox.PacketProbe
		}
	}
}

// ProbePacket implements sandbox.PacketProber.
func (r *Run) ProbePacket(offset int32) []byte {
	var from []byte
	switch {
	case r.family != abi.SKB, offset < linkOffset:
		return nil
	case offset >= networkOffset:
		from, offset = r.networkBytes(), offset-networkOffset
	default:
		from, _ = r.packet.whole()
		offset -= linkOffset
	}
	return from[min(int(offset), len(from)):]
}

package kernel

import (
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// This file has the kernel's objects that follow from a run's setup. Each is laid out when it is first read.

// They are numbered, and lie in the upper half of the area for objects.
const (
	kernelContext = iota // the struct sk_buff or xdp_buff behind a packet's context
	taskRegisters
	iteratorMeta
	iteratorFile
	firstMapping

	madeUpStart = memory.KernelObjects + memory.AreaSize/2
)

func madeUpAddress(n int) uint64 { return madeUpStart + uint64(n)<<idShift }

// madeUp returns the bytes of one of them from an address on, or nil.
func (r *Run) madeUp(address uint64) []byte {
	start, n := address&^(1<<idShift-1), (address-madeUpStart)>>idShift
	var data []byte
	switch {
	case n == kernelContext: // which changes with the packet
		data = r.kernelContext()
	case r.memory.From(start) != nil:
	case n == iteratorMeta:
		data = r.keepObject(start, "bpf_iter_meta", marshal.Optional{"seq": madeUpAddress(iteratorFile)})
	case n == taskRegisters, n == iteratorFile:
		data = r.keepObject(start, "pt_regs", nil)
	case n-firstMapping < uint64(len(r.setup.Mappings)):
		m := &r.setup.Mappings[n-firstMapping]
		fields := marshal.Optional{"vm_start": m.Start, "vm_end": m.End, "vm_pgoff": m.Offset / memory.PageSize, "vm_flags": m.Flags}
		if m.Path != "" {
			fields["vm_file"] = m.Path
		}
		data = r.keepObject(start, "vm_area_struct", fields)
	}
	if address-start >= uint64(len(data)) {
		return nil
	}
	return data[address-start:]
}

// keepObject lays out a struct at an address, until the Run is configured again.
func (r *Run) keepObject(address uint64, name string, fields marshal.Optional) []byte {
	data := make([]byte, min(max(r.types.SizeOf(name), memory.PageSize), 1<<idShift))
	if r.memory.Add(address, data) != nil {
		return nil
	}
	r.memory.Describe(data, name, fields)
	return data
}

func (r *Run) kernelContext() []byte {
	start, end := r.packet.addresses()
	name, fields := "xdp_buff", marshal.Optional{"data": start, "data_end": end, "data_meta": bpfvm.InputAddress, "data_hard_start": bpfvm.InputAddress}
	if r.family != abi.XDP {
		lead := start - bpfvm.InputAddress
		name, fields = "sk_buff", marshal.Optional{
			"len": end - start, "data": start, "head": bpfvm.InputAddress, "tail": end - bpfvm.InputAddress,
			"mac_header": lead, "network_header": int(lead) + r.skb.network,
		}
	}
	if r.family == abi.SKB {
		for _, shared := range []string{"mark", "priority", "hash", "queue_mapping", "tc_index", "pkt_type", "vlan_tci"} {
			fields[shared] = r.field(r.program.context.Field(shared).Offset)
		}
		fields["protocol"] = binary.BigEndian.AppendUint16(nil, r.protocol())
		if socket := r.number("sk"); isSocket(socket) {
			fields["sk"] = viewOf(socket, "sock")
		}
	}
	data := make([]byte, min(r.types.SizeOf(name), memory.PageSize)) // Each load builds it anew, at a fixed price.
	r.memory.Describe(data, name, fields)
	return data
}

func castToKernelContext(c call) (uint64, error) {
	if c.run.family.HasPacket() {
		return madeUpAddress(kernelContext), nil
	}
	if c.run.program.context != nil && !c.run.program.Traces() {
		return 0, errors.New("the kernel's own context is modelled only for XDP, __sk_buff and tracing programs")
	}
	return c.Arg(0), nil
}

func taskPtRegs(c call) (uint64, error) {
	return cmp.Or(c.run.userRegisters, madeUpAddress(taskRegisters)), nil
}

package linux

import (
	"fmt"

	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/isa"
)

// RunOptions describe the circumstances of a run. What they refer to must not
// change while they are in use.
type RunOptions struct {
	// Context is the start of the program's context: [Fields], a []byte, or a value of fixed
	// size. Of a packet's context, the fields that locate the packet are ignored,
	// and others that are zero are filled in as Linux would. It may go on past the
	// struct, to hold what its pointers point to: see [bpfvm.ContextAddress].
	Context any
	// Args are those of the traced function, tracepoint or system call, and Return is its result. Each
	// is a number or what it points to, as in [Fields], and goes where the type of program has it.
	// Without the kernel's types, an fexit or LSM program must be given all of its function's arguments.
	Args   []any
	Return any

	// Memory is what programs find at each address: the kernel's in its upper half, and the
	// process's in the lower. The mebibyte that starts at [bpfvm.InputAddress] is both, and a
	// program without a packet can also write it.
	Memory map[uint64][]byte
	// Objects are built there too, each at its Address.
	Objects []Object
	// CPU is the processor that the program runs on. Runs at the same time on one
	// CPU share its per-CPU values, which they never do in Linux.
	CPU  int
	Task Task

	// Meta is the metadata before the packet of an XDP or TC program.
	Meta []byte
	// Headroom is how many bytes at the start of each input are not the packet, but
	// room that the program may grow it into. Without any, that moves the packet to
	// the Runner's own memory. 256 is enough for XDP. Programs cannot read what was there.
	Headroom int
	// HardwareAddr is the interface's own address, which decides __sk_buff's pkt_type.
	HardwareAddr [6]byte
	// SkipLinkHeader starts a socket filter at the network header, as a datagram
	// packet socket and Linux's test runs do.
	SkipLinkHeader bool
	// Tunnel is the tunnel that the packet came out of, if any.
	Tunnel        *Tunnel
	TunnelOptions []byte
	Transforms    []Transform

	// Socket is the cookie of the one of [Options.Sockets] that the run is about, or [NoSocket].
	// By default there is one that the context or the packet describes, as in a test run.
	Socket uint64
	// Data is for the programs whose input is their context. It is the bytes of an sk_skb or sk_msg program, the
	// value of a socket option, or an Ethernet frame for sockops, sk_reuseport, a flow dissector or netfilter.
	Data   []byte
	Sysctl *Sysctl

	// Cookie is the one that the program was attached with, and Function the address of what it
	// traces. By default that is the one in [Options.Symbols], or else follows from the name.
	Cookie, Function uint64
	Mappings         []Mapping
	// Counters has what each perf event array reads, by its name. That named "" is the event that has fired.
	Counters map[string]Counter
	// Branches are the last that the processor took, each from one address to another.
	Branches [][2]uint64
}

// setup returns the options as the kernel package takes them.
func (o *RunOptions) setup(order isa.ByteOrder) (s kernel.Setup, err error) {
	s = kernel.Setup{
		Args: o.Args, Return: o.Return, Memory: o.Memory, CPU: o.CPU, Task: kernel.Task(o.Task),
		Meta: o.Meta, Headroom: o.Headroom, HardwareAddr: o.HardwareAddr, SkipLinkHeader: o.SkipLinkHeader,
		Tunnel: (*kernel.Tunnel)(o.Tunnel), TunnelOptions: o.TunnelOptions, Socket: o.Socket, Data: o.Data, Sysctl: (*kernel.Sysctl)(o.Sysctl),
		Cookie: o.Cookie, Function: o.Function, Branches: o.Branches,
	}
	for _, object := range o.Objects {
		s.Objects = append(s.Objects, memory.Object(object))
	}
	for _, t := range o.Transforms {
		s.Transforms = append(s.Transforms, kernel.Transform(t))
	}
	for _, m := range o.Mappings {
		s.Mappings = append(s.Mappings, kernel.Mapping(m))
	}
	if len(o.Counters) > 0 {
		s.Counters = map[string]kernel.Counter{}
		for name, counter := range o.Counters {
			s.Counters[name] = kernel.Counter(counter)
		}
	}
	switch o.Context.(type) {
	case Fields, []any, Object:
		s.Fields = o.Context
	default:
		if s.Context, err = marshal.Any(o.Context, order); err != nil {
			err = fmt.Errorf("the context: %w", err)
		}
	}
	return s, err
}

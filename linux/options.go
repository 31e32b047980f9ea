package linux

import (
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/isa"
)

// DefaultMaxMemory is how many bytes an object's maps may hold unless [Options] says otherwise.
const DefaultMaxMemory = 256 << 20

// Options configure loading. The zero value suits most objects.
type Options struct {
	// These six are as in [bpfvm.Options].
	Engine   bpfvm.Engine
	Budget   uint64
	Groups   isa.Groups
	Coverage *bpfvm.Coverage
	PerfMap  bool
	Hardened bool

	// Programs limits the load to the programs named, and those that the object's
	// program arrays start with. By default all are loaded.
	Programs []string
	// Type, if set, is the type of every program, whatever its section's name.
	Type ebpf.ProgramType
	// AttachTargets gives, by program, the function that its section's name leaves out.
	AttachTargets map[string]string
	// Verify refuses an object with a program that Linux's verifier would refuse.
	Verify bool

	// Globals gives globals their first values. It is how to set constants.
	Globals map[string]any
	// Kconfig gives the values of __kconfig externs: a number, a bool or a string,
	// which for a tristate is "y", "m" or "n".
	Kconfig map[string]any
	// Symbols gives the values of __ksym variables: an address as a uint64, or
	// contents as a []byte.
	Symbols map[string]any
	// KernelTypes is what CO-RE relocates against. By default the code keeps the
	// layout of the object's own types.
	KernelTypes *btf.Spec

	// MaxEntries changes the sizes of maps, by name.
	MaxEntries map[string]uint32
	// MapSpecs completes the definitions of maps, by name, as a loader does before it creates
	// them. Each of Type, KeySize, ValueSize, MaxEntries, Flags and InnerMap that is set replaces the object's.
	MapSpecs map[string]*ebpf.MapSpec
	// MapReplacements are used in place of the object's maps of those names, so
	// that objects can share maps.
	MapReplacements map[string]*Map
	// MaxMemory caps what the maps hold together; 0 means DefaultMaxMemory. Past
	// it an update fails, and a program that makes one faults.
	MaxMemory int64
	// CPUs is how many values a per-CPU map has for each key; 0 means 1.
	CPUs int

	// Helpers replaces helpers and kfuncs by name, such as "bpf_fib_lookup", and
	// supplies those that this package lacks. To wrap one, call [Builtin]'s.
	Helpers map[string]HelperFunc
	// Clock returns the time since boot. By default it keeps real time.
	Clock func() time.Duration
	// Random is bpf_get_prandom_u32. By default it differs in every process.
	Random func() uint32
	// Printk receives each message of bpf_trace_printk, without a final newline.
	// It, Clock and Random are called on the goroutines that run programs.
	Printk func(message string)
	// Routes is the table that bpf_fib_lookup searches. If it is nil, that helper faults.
	Routes []Route
}

// A Route is an entry of a routing table. The longest Prefix that matches wins.
type Route struct {
	Prefix    netip.Prefix
	Gateway   netip.Addr // the zero Addr if the destination is on the link
	Interface uint32
	MTU       uint16 // 0 for no limit
	// A zero DestinationMAC is a neighbour whose address is not known.
	SourceMAC, DestinationMAC [6]byte
}

// RunOptions describe the circumstances of a run. What they refer to must not
// change while they are in use.
type RunOptions struct {
	// Context is the start of the program's context: a []byte, or a value of fixed
	// size. Of a packet's context, the fields that locate the packet are ignored,
	// and others that are zero are filled in as Linux would. It may go on past the
	// struct, to hold what its pointers point to: see [bpfvm.ContextAddress].
	Context any

	// Memory is what bpf_probe_read and its kin find at each address. A program
	// without a packet can also follow pointers to the mebibyte that starts at
	// [bpfvm.InputAddress] directly, as fentry and LSM programs do.
	Memory map[uint64][]byte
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
	Tunnel *Tunnel
}

// A Task is the thread that a program runs on.
type Task struct {
	PID, TID, UID, GID uint32 // a TID of 0 means the PID
	Comm               string
	CgroupID           uint64
	Address            uint64   // of its struct task_struct, in [RunOptions.Memory]
	Stack              []uint64 // return addresses, innermost first
}

// A Tunnel is the outer header of a packet, as in struct bpf_tunnel_key.
type Tunnel struct {
	ID            uint32
	Remote, Local netip.Addr
	TOS, TTL      uint8
	Label         uint32
}

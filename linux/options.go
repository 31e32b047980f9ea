package linux

import (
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
	// Symbols gives the values of __ksym variables: an address as a uint64, contents as
	// a []byte or as [Fields], or a []any with the contents for each CPU.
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
	// MTUs lists the interfaces, by index. If it is nil, any index is one, with an MTU of 1,500.
	MTUs map[uint32]uint32
	// Sockets are those that look-ups find, and that maps and runs can name by their cookies.
	Sockets []Socket
}

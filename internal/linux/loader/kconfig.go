package loader

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// usualOptions are built into the x86-64 kernels of the main distributions.
const usualOptions = `64BIT X86 X86_64 SMP NUMA MMU MODULES COMPAT IA32_EMULATION ARCH_HAS_SYSCALL_WRAPPER THREAD_INFO_IN_TASK
	SLUB SWAP SPARSEMEM_VMEMMAP TRANSPARENT_HUGEPAGE HUGETLB_PAGE HIGH_RES_TIMERS NO_HZ_COMMON BLOCK FUTEX IO_URING
	BPF BPF_SYSCALL BPF_JIT BPF_EVENTS BPF_LSM DEBUG_INFO_BTF KALLSYMS KPROBES UPROBES TRACEPOINTS FTRACE PERF_EVENTS
	CGROUPS CGROUP_BPF CGROUP_SCHED CGROUP_PIDS FAIR_GROUP_SCHED CFS_BANDWIDTH CPUSETS MEMCG BLK_CGROUP
	NAMESPACES NET_NS PID_NS USER_NS UTS_NS IPC_NS TIME_NS SECURITY SECCOMP AUDIT AUDITSYSCALL
	NET INET IPV6 UNIX NETFILTER NET_SCHED XDP_SOCKETS`

// defaultKconfig has those, the usual numbers, and what libbpf finds out for itself, as
// it is for the version of Linux whose behaviour we follow.
var defaultKconfig = sync.OnceValue(func() map[string]any {
	values := map[string]any{
		"LINUX_KERNEL_VERSION": 6<<16 | 18<<8, "LINUX_HAS_BPF_COOKIE": true, "LINUX_HAS_SYSCALL_WRAPPER": true,
		"CONFIG_HZ": 250, "CONFIG_NR_CPUS": 8192, "CONFIG_PAGE_SHIFT": 12, "CONFIG_MAX_SKB_FRAGS": 17,
	}
	for name := range strings.FieldsSeq(usualOptions) {
		values["CONFIG_"+name] = "y"
	}
	return values
})

// maxKconfigSize is far more than any option's string needs.
const maxKconfigSize = 1 << 16

// SetKconfig turns each __kconfig extern into read-only data. A weak one without a
// value is zero. A strong one stops the programs that read it, as libbpf would.
func (m *Manifest) SetKconfig(values map[string]any) error {
	missing := map[int]object.Flaw{}
	for i := range m.Object.Refs {
		ref := &m.Object.Refs[i]
		if ref.Kind != object.ExternVariable || ref.Section != ".kconfig" {
			continue
		}
		value, ok := values[ref.Name]
		if !ok {
			value, ok = defaultKconfig()[ref.Name]
		}
		if !ok && !ref.Weak {
			missing[i] = object.Flaw{
				Reason: fmt.Sprintf("the program reads the kernel option %s, which has no value", ref.Name),
				Fix:    `give it one in Options.Kconfig, or under "kconfig" in the file of --setup`, Fatal: true, Unsure: true,
			}
			continue
		}
		data, err := encodeKconfig(value, m.VariableType(ref.Name), m.Object.ByteOrder)
		if err != nil {
			return fmt.Errorf("kernel option %s: %w", ref.Name, err)
		}
		ref.Kind, ref.Size, ref.Contents, ref.ReadOnly = object.Data, len(data), data, true
	}
	m.poisonUses(missing)
	return nil
}

func encodeKconfig(value any, t btf.Type, order isa.ByteOrder) ([]byte, error) {
	if t == nil {
		return nil, errors.New("BTF does not give its type")
	}
	size, err := btf.Sizeof(t)
	if err != nil || size > maxKconfigSize {
		return nil, errors.New("it must be a number, a bool or a short string")
	}
	data := make([]byte, size)
	_, isString := btf.As[*btf.Array](t)
	_, isEnum := btf.As[*btf.Enum](t)
	integer, isInteger := btf.As[*btf.Int](t)
	switch v := reflect.ValueOf(value); {
	case value == nil:
	case isString && v.Kind() == reflect.String:
		copy(data[:max(size-1, 0)], v.String())
	case isString || size > 8:
		return nil, fmt.Errorf("it is a string, not a %T", value)
	case value == "y" || value == "m" || value == "n":
		// A tristate is an enum, a bool or the letter itself.
		letter := v.String()[0]
		n := map[byte]uint64{'y': 1, 'm': 2}[letter]
		if isBool := isInteger && integer.Encoding == btf.Bool; isBool && letter == 'm' {
			return nil, errors.New(`it is a bool, so it cannot be "m"`)
		} else if !isBool && !isEnum && size == 1 {
			n = uint64(letter)
		}
		sandbox.Encode(data, n, order)
	case value == true:
		sandbox.Encode(data, 1, order)
	case value == false:
	case v.CanInt() && fits(v.Int(), size):
		sandbox.Encode(data, uint64(v.Int()), order)
	case v.CanUint() && (size == 8 || v.Uint()>>(8*size) == 0):
		sandbox.Encode(data, v.Uint(), order)
	default:
		return nil, fmt.Errorf(`%v does not suit it: give a number that fits in %d bytes, a bool, or "y", "m" or "n"`, value, size)
	}
	return data, nil
}

// fits reports whether n fits in size bytes, signed or unsigned.
func fits(n int64, size int) bool {
	return size == 8 || size > 0 && (n>>(8*size) == 0 || n>>(8*size-1) == -1)
}

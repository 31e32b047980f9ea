package runner

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// filter is a classic filter of packets.
type filter struct {
	*plain
	metadata classic.Metadata
}

// Ancillary holds the values that a classic filter reads besides the packet.
type Ancillary map[classic.Field]uint32

// Filter loads a classic filter. Every field that it reads needs a value, except
// the wire length, which each packet brings.
func Filter(f classic.Filter, values Ancillary, options bpfvm.Options) (Target, error) {
	code, err := f.TranslateWithMetadata()
	if err != nil {
		return nil, err
	}
	t := new(filter)
	for _, field := range f.Fields() {
		value, given := values[field]
		if !given && field != classic.WireLength {
			return nil, fmt.Errorf("the filter reads %s, which is not in the packet: give it with --ancillary %[1]s=NUMBER", field)
		}
		t.metadata.Set(field, value)
	}
	options.ContextInR1 = true
	if t.plain, err = load(bpfvm.NewSpec(code, isa.LittleEndian), "", options); err != nil {
		return nil, err
	}
	t.runner.SetContextData(t.metadata[:])
	return t, nil
}

func (t *filter) Run(p *capture.Packet) (uint64, error) {
	t.metadata.Set(classic.WireLength, uint32(p.WireLength))
	return t.runner.Run(p.Data)
}

func (*filter) Verdict(r0 uint64) abi.Verdict { return abi.Program(ebpf.SocketFilter).Verdict(r0) }

// ParseAncillary reads a list such as "proto=0x800,mark=7".
func ParseAncillary(list string) (Ancillary, error) {
	values := Ancillary{}
	setters := map[string]setter{}
	for field := classic.WireLength + 1; field <= classic.NetworkOffset; field++ {
		setters[field.String()] = number(32, func(n uint64) { values[field] = uint32(n) })
	}
	return values, assign(list, setters)
}

// seccomp is a classic filter of system calls.
type seccomp struct{ *plain }

// Seccomp loads a seccomp filter, whose input is [classic.SeccompData.Bytes].
func Seccomp(f classic.Filter, options bpfvm.Options) (Target, error) {
	code, err := f.TranslateSeccomp()
	if err != nil {
		return nil, err
	}
	loaded, err := load(bpfvm.NewSpec(code, isa.LittleEndian), "", options)
	return seccomp{loaded}, err
}

func (seccomp) Verdict(r0 uint64) abi.Verdict {
	return abi.Verdict{Name: classic.SeccompAction(r0).String()}
}

// architectures holds Linux's AUDIT_ARCH values.
var architectures = map[string]uint32{
	"x86_64": 0xc000003e, "i386": 0x40000003, "aarch64": 0xc00000b7, "arm": 0x40000028,
	"riscv64": 0xc00000f3, "ppc64": 0x80000015, "ppc64le": 0xc0000015, "s390x": 0x80000016,
}

// ParseSystemCall reads a list such as "nr=59,arch=aarch64,arg0=1". The
// architecture is x86_64 unless it is given, and the rest is 0.
func ParseSystemCall(list string) (*classic.SeccompData, error) {
	call := &classic.SeccompData{Arch: architectures["x86_64"]}
	setters := map[string]setter{
		"nr": number(32, func(n uint64) { call.Number = int32(n) }),
		"ip": number(64, func(n uint64) { call.InstructionPointer = n }),
		"arch": func(value string) error {
			if call.Arch = architectures[value]; call.Arch != 0 || number(32, func(n uint64) { call.Arch = uint32(n) })(value) == nil {
				return nil
			}
			return fmt.Errorf("%q is neither a number nor one of %s", value, strings.Join(slices.Sorted(maps.Keys(architectures)), ", "))
		},
	}
	for i := range call.Args {
		setters[fmt.Sprint("arg", i)] = number(64, func(n uint64) { call.Args[i] = n })
	}
	return call, assign(list, setters)
}

// A setter takes the value of one name=value pair.
type setter func(value string) error

// number returns a setter for a signed or unsigned number of the given width.
func number(bits int, set func(uint64)) setter {
	return func(value string) error {
		if n, err := strconv.ParseInt(value, 0, bits); err == nil {
			set(uint64(n))
		} else if n, err := strconv.ParseUint(value, 0, bits); err == nil {
			set(n)
		} else {
			return fmt.Errorf("%q is not a number of %d bits", value, bits)
		}
		return nil
	}
}

func assign(list string, setters map[string]setter) error {
	for pair := range usertext.Fields(strings.ToLower(list), ",") {
		name, value, _ := strings.Cut(pair.Text, "=")
		set := setters[name]
		if set == nil {
			names := slices.Sorted(maps.Keys(setters))
			return fmt.Errorf("unknown name %q%s: write NAME=NUMBER, for %s", name, usertext.Suggest(name, slices.Values(names)), strings.Join(names, ", "))
		}
		if err := set(value); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

package classic

import (
	"encoding/binary"
	"fmt"

	"github.com/bpfvm/bpfvm/isa"
)

// SeccompData describes a system call, as Linux's struct seccomp_data does.
type SeccompData struct {
	Number             int32
	Arch               uint32 // one of Linux's AUDIT_ARCH values
	InstructionPointer uint64
	Args               [6]uint64
}

const seccompDataSize = 64

// Bytes returns the input for a filter from [Filter.TranslateSeccomp]. The halves
// of each 64-bit value come in the order of d.Arch, whatever the host's is; low
// first if that is 0.
func (d *SeccompData) Bytes() []byte {
	const littleEndianArch = 0x40000000
	data := make([]byte, 0, seccompDataSize)
	data = binary.LittleEndian.AppendUint32(data, uint32(d.Number))
	data = binary.LittleEndian.AppendUint32(data, d.Arch)
	for _, value := range append([]uint64{d.InstructionPointer}, d.Args[:]...) {
		if d.Arch != 0 && d.Arch&littleEndianArch == 0 {
			value = value<<32 | value>>32
		}
		data = binary.LittleEndian.AppendUint64(data, value)
	}
	return data
}

// TranslateSeccomp is like [Filter.Translate] for a seccomp filter, whose input
// is [SeccompData.Bytes] and whose r0 is a [SeccompAction]. It also refuses the
// instructions that Linux refuses in one.
func (f Filter) TranslateSeccomp() ([]isa.Instruction, error) {
	const most = 4096
	if len(f) > most {
		return nil, fmt.Errorf("the filter has %d instructions, but seccomp's limit is %d", len(f), most)
	}
	for at, ins := range f {
		if reason := seccompFlaw(forms[ins.Op], ins.K); reason != "" {
			return nil, &isa.Error{Index: at, Reason: reason}
		}
	}
	return f.translate(seccompData)
}

func seccompFlaw(f form, k uint32) string {
	switch {
	case f.op == isa.LoadPacket && (f.operand != absolute || f.width != 32):
		return "seccomp allows only 32-bit loads from a constant offset"
	case f.op == isa.LoadPacket && (k >= seccompDataSize || k%4 != 0):
		return fmt.Sprintf("seccomp allows only offsets that are multiples of 4 below %d, not %d", seccompDataSize, k)
	case f.op == isa.Mod:
		return "seccomp does not allow mod"
	case f.shifts() && f.operand == constant && k >= 32:
		return "seccomp does not allow a shift by 32 or more"
	case f.op == isa.Jump && int32(k) < 0:
		return "seccomp does not allow a jump backwards"
	}
	return ""
}

// A SeccompAction is what a seccomp filter returns: an action in the high 16
// bits, and data such as an error number in the low.
type SeccompAction uint32

// The actions, without data.
const (
	SeccompKillProcess SeccompAction = 0x80000000
	SeccompKillThread  SeccompAction = 0x00000000
	SeccompTrap        SeccompAction = 0x00030000
	SeccompErrno       SeccompAction = 0x00050000
	SeccompUserNotif   SeccompAction = 0x7fc00000
	SeccompTrace       SeccompAction = 0x7ff00000
	SeccompLog         SeccompAction = 0x7ffc0000
	SeccompAllow       SeccompAction = 0x7fff0000
)

var actionNames = map[SeccompAction]string{
	SeccompKillProcess: "KILL_PROCESS", SeccompKillThread: "KILL_THREAD", SeccompTrap: "TRAP", SeccompErrno: "ERRNO",
	SeccompUserNotif: "USER_NOTIF", SeccompTrace: "TRACE", SeccompLog: "LOG", SeccompAllow: "ALLOW",
}

// String returns Linux's name for the action, and any data, as in "ERRNO(13)".
// Linux takes an action that it does not know for KILL_PROCESS.
func (a SeccompAction) String() string {
	name, known := actionNames[a&^0xffff]
	switch {
	case !known:
		return actionNames[SeccompKillProcess]
	case a&0xffff != 0 || a == SeccompErrno:
		return fmt.Sprintf("%s(%d)", name, uint16(a))
	}
	return name
}

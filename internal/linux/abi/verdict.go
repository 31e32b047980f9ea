package abi

import "github.com/cilium/ebpf"

// A Verdict is what a program decided.
type Verdict struct {
	Name string // empty if r0 is only a number
	Keep bool
}

// The verdicts of each type of program, by number.
var (
	xdpVerdicts = []Verdict{{"XDP_ABORTED", false}, {"XDP_DROP", false}, {"XDP_PASS", true}, {"XDP_TX", true}, {"XDP_REDIRECT", true}}
	tcVerdicts  = []Verdict{
		{"TC_ACT_OK", true}, {"TC_ACT_RECLASSIFY", true}, {"TC_ACT_SHOT", false}, {"TC_ACT_PIPE", true}, {"TC_ACT_STOLEN", false},
		{"TC_ACT_QUEUED", false}, {"TC_ACT_REPEAT", true}, {"TC_ACT_REDIRECT", true}, {"TC_ACT_TRAP", false},
	}
	cgroupVerdicts = []Verdict{{"drop", false}, {"pass", true}, {"drop, congested", false}, {"pass, congested", true}}
	lwtVerdicts    = []Verdict{0: {"BPF_OK", true}, 2: {"BPF_DROP", false}, 7: {"BPF_REDIRECT", true}}
)

// VerdictOf says what r0 means from a type of program.
func VerdictOf(typ ebpf.ProgramType, r0 uint64) Verdict {
	known, other := []Verdict(nil), Verdict{"invalid verdict", false}
	switch typ {
	case ebpf.XDP:
		known = xdpVerdicts
	case ebpf.SchedCLS, ebpf.SchedACT:
		known, other = tcVerdicts, Verdict{"TC_ACT_UNSPEC", true}
	case ebpf.SocketFilter:
		known, other = []Verdict{{"reject", false}}, Verdict{"accept", true}
	case ebpf.CGroupSKB:
		known = cgroupVerdicts
	case ebpf.LWTIn, ebpf.LWTOut, ebpf.LWTXmit, ebpf.LWTSeg6Local:
		known = lwtVerdicts
	default:
		other = Verdict{Keep: r0 != 0}
	}
	if r0 < uint64(len(known)) && known[r0].Name != "" {
		return known[r0]
	}
	return other
}

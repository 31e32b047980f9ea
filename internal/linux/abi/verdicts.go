package abi

// A Verdict is what a program decided.
type Verdict struct {
	Name string // empty if r0 is only a number
	Keep bool
}

// Verdicts says what r0 means from a type of program.
type Verdicts struct {
	byNumber []Verdict
	other    Verdict
}

// The verdicts that helpers return.
const (
	XDPAborted  = 0
	XDPRedirect = 4
	TCShot      = 2
	TCRedirect  = 7
)

var (
	invalid     = Verdict{"invalid verdict", false}
	xdpVerdicts = &Verdicts{other: invalid, byNumber: []Verdict{
		XDPAborted: {"XDP_ABORTED", false}, {"XDP_DROP", false}, {"XDP_PASS", true}, {"XDP_TX", true}, XDPRedirect: {"XDP_REDIRECT", true},
	}}
	tcVerdicts = &Verdicts{other: Verdict{"TC_ACT_UNSPEC", true}, byNumber: []Verdict{
		{"TC_ACT_OK", true}, {"TC_ACT_RECLASSIFY", true}, TCShot: {"TC_ACT_SHOT", false}, {"TC_ACT_PIPE", true}, {"TC_ACT_STOLEN", false},
		{"TC_ACT_QUEUED", false}, {"TC_ACT_REPEAT", true}, TCRedirect: {"TC_ACT_REDIRECT", true}, {"TC_ACT_TRAP", false},
	}}
	filterVerdicts = &Verdicts{[]Verdict{{"reject", false}}, Verdict{"accept", true}}
	cgroupVerdicts = &Verdicts{[]Verdict{{"drop", false}, {"pass", true}, {"drop, congested", false}, {"pass, congested", true}}, invalid}
	lwtVerdicts    = &Verdicts{[]Verdict{0: {"BPF_OK", true}, 2: {"BPF_DROP", false}, 7: {"BPF_REDIRECT", true}}, invalid}
)

// Verdict says what r0 means from a program of the type.
func (t *ProgramType) Verdict(r0 uint64) Verdict {
	switch v := t.Verdicts; {
	case v == nil:
		return Verdict{Keep: r0 != 0}
	case r0 < uint64(len(v.byNumber)) && v.byNumber[r0].Name != "":
		return v.byNumber[r0]
	default:
		return v.other
	}
}

package proof

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// shownBranches is how many of the branches that led to a refusal it lists.
const shownBranches = 3

// LineNear returns the source position of an instruction. Compilers give none to
// one that several lines share, which then takes that of the nearest before it.
func LineNear(o *object.Object, index int) *object.Line {
	for f := o.FunctionAt(index); f != nil && index >= f.Start && len(o.Lines) > 0; index-- {
		if line := o.LineAt(index); line != nil {
			return line
		}
	}
	return nil
}

// position names the place of an instruction, as in "parse.c:41".
func (p *program) position(pc int32) string {
	if line := LineNear(p.object, int(p.code[pc].index)); line != nil {
		return fmt.Sprintf("%s:%d", path.Base(line.File), line.Line)
	}
	return fmt.Sprint("instruction ", p.code[pc].index)
}

// cite is position, followed by the source text or else the instruction.
func (p *program) cite(pc int32) string {
	index := int(p.code[pc].index)
	if line := LineNear(p.object, index); line != nil && strings.TrimSpace(line.Text) != "" {
		return p.position(pc) + ": " + strings.TrimSpace(line.Text)
	}
	return p.position(pc) + ": " + p.format(pc)
}

func (p *program) format(pc int32) string {
	ins := &p.code[pc]
	switch {
	case ins.contract != nil:
		return "call " + ins.contract.Name
	case ins.op == isa.CallLocal:
		return "call " + p.functionName(int(ins.index)+1+int(int32(ins.imm)))
	}
	return isa.Format(p.object.Code, int(ins.index))
}

const lastChecked, lengthChecked = "it was last checked at ", "the length was last checked at "

// explain places a refusal at the current instruction, and adds how the path got there.
func (p *prover) explain(r *Refusal) *Refusal {
	r = p.at(p.pc, r)
	if r.Verdict == Unsafe {
		decisions, earlier := p.lastDecisions()
		for _, d := range decisions {
			// The branch says more than the note that names the same check.
			r.Notes = slices.DeleteFunc(r.Notes, func(note string) bool { return note == lastChecked+p.cite(d.pc) || note == lengthChecked+p.cite(d.pc) })
			r.Notes = append(r.Notes, fmt.Sprintf("after %s%s, at %s", p.outcome(d), earlier, p.cite(d.pc)))
			earlier = ""
		}
	}
	for _, f := range slices.Backward(p.frames[1:]) {
		r.Notes = append(r.Notes, "called from "+p.cite(f.call))
	}
	if f := p.functions[p.roots[0]]; f.global != nil {
		r.Notes = append(r.Notes, f.name+" is not static, so it must be safe for any arguments")
	}
	p.logf("refused: %s", r.Reason)
	return r
}

// lastDecisions returns the path's last undecided branches, one for each line, and words for the others.
func (p *prover) lastDecisions() (decisions []decision, earlier string) {
	var lines []string
	others := 0
	for _, d := range slices.Backward(p.trail) {
		switch {
		case d.known:
		case len(decisions) == shownBranches:
			others++
		case !slices.Contains(lines, p.position(d.pc)):
			decisions, lines = append(decisions, d), append(lines, p.position(d.pc))
		}
	}
	if others > 0 {
		earlier = fmt.Sprintf(" (and %d before that)", others)
	}
	slices.Reverse(decisions)
	return decisions, earlier
}

var conditionSigns = map[isa.Op][2]string{
	isa.JumpEq: {"!=", "=="}, isa.JumpNe: {"==", "!="},
	isa.JumpGt: {"<=", ">"}, isa.JumpGe: {"<", ">="}, isa.JumpLt: {">=", "<"}, isa.JumpLe: {">", "<="},
	isa.JumpSGt: {"s<=", "s>"}, isa.JumpSGe: {"s<", "s>="}, isa.JumpSLt: {"s>=", "s<"}, isa.JumpSLe: {"s>", "s<="},
	isa.JumpSet: {"has no bit of", "has a bit of"},
}

// outcome words a decision as what was true. Whether the jump was taken would
// mislead, since compilers invert conditions freely.
func (p *prover) outcome(d decision) string {
	ins := &p.code[d.pc]
	switch {
	case ins.op == isa.MayGoto && d.taken:
		return "the loop's allowance ran out"
	case !ins.op.IsCondition():
		return "another turn of the loop"
	}
	prefix, sign := "r", conditionSigns[ins.op][0]
	if ins.width == isa.Width32 {
		prefix = "w"
	}
	if d.taken {
		sign = conditionSigns[ins.op][1]
	}
	right := fmt.Sprint(int64(ins.imm))
	if ins.hasSrc {
		right = fmt.Sprint(prefix, ins.src)
	}
	return fmt.Sprintf("%s%d %s %s", prefix, ins.dst, sign, right)
}

// about adds what is known of some registers to a refusal.
func (p *prover) about(r *Refusal, registers ...isa.Register) *Refusal {
	var notes []string
	for _, register := range registers {
		v := p.register(register)
		if register == isa.R10 {
			continue
		}
		note := fmt.Sprintf("r%d is %s", register, p.describe(v))
		if v.born != 0 && (lossWords[v.lost] != "" || p.position(v.born-1) != p.position(p.pc)) {
			origin := cmp.Or(lossWords[v.lost], "from")
			if v.isPointer() && !v.isConst() {
				origin = "whose offset is from"
			}
			note += ", " + origin + " " + p.cite(v.born-1)
		}
		notes = append(notes, note)
		if v.checked != 0 {
			notes = append(notes, lastChecked+p.cite(v.checked-1))
		}
	}
	r.Notes = append(notes, r.Notes...)
	return r
}

var lossWords = map[loss]string{
	stale: "made stale at", released: "released at", truncated: "cut to 32 bits at", widened: "changed by the loop at",
}

// unset refuses a read of a register that is not set.
func (p *prover) unset(r isa.Register) *Refusal {
	v := p.register(r)
	refusal := Refuse("give the variable a value on every path", "r%d is read before it is set", r)
	switch {
	case v.lost == clobbered:
		refusal.Notes = []string{fmt.Sprintf("r%d did not survive the call at %s", r, p.cite(v.born-1))}
		refusal.Fix = "set it again after the call, or keep the value in r6 to r9"
	case v.lost == noResult:
		refusal.Notes = []string{"the call gives no result, at " + p.cite(v.born-1)}
		refusal.Fix = "do not use that call's result; return a value of your own"
	case r == isa.R0 && p.code[p.pc].op == isa.Exit:
		refusal.Reason, refusal.Fix = "the function returns without a value in r0", "return a value on every path"
	case isa.R2 <= r && r <= isa.R5 && len(p.frames) == 1 && p.roots[0] == 0 && p.target.Context != nil:
		refusal.Fix += "; a program has one parameter, its context"
	}
	return refusal
}

const loopFix = "give the loop a small constant bound (i < n && i < 64), or use bpf_loop, bpf_for or can_loop"

// endlessLoop refuses a path that has come back to where it was with nothing changed.
func (p *prover) endlessLoop() *Refusal {
	for _, d := range slices.Backward(p.trail) {
		if ins := &p.code[d.pc]; d.taken && ins.jumps() && ins.target <= d.pc {
			p.pc = d.pc
			break
		}
	}
	return Refuse(loopFix, "this loop may never end: a turn can leave all that is known unchanged")
}

// tooComplex gives up, at the loop that the current path has gone round most.
func (p *prover) tooComplex(format string, args ...any) *Refusal {
	iterations := map[int32]int{}
	for _, d := range p.trail {
		if ins := &p.code[d.pc]; d.taken && (!ins.jumps() || ins.target <= d.pc) {
			iterations[d.pc]++
		}
	}
	var loops []int32
	for pc, n := range iterations {
		if n > 1 {
			loops = append(loops, pc)
		}
	}
	slices.SortFunc(loops, func(a, b int32) int { return cmp.Or(iterations[b]-iterations[a], int(a-b)) })
	limit := fmt.Sprintf(format, args...)
	if len(loops) == 0 {
		return &Refusal{
			Verdict: TooComplex, Reason: "too complex: " + limit, Notes: []string{"no loop is to blame: too many paths differ in values that matter"},
			Fix: "move parts into functions that are not static, each of which is proved once, or split the program with tail calls",
		}
	}
	p.pc = loops[0]
	refusal := &Refusal{Verdict: TooComplex, Reason: "this loop is too complex: " + limit, Fix: loopFix}
	refusal.Notes = []string{fmt.Sprintf("the last path had gone round it %d times", iterations[loops[0]])}
	for _, pc := range loops[1:min(len(loops), shownBranches)] {
		if p.position(pc) != p.position(p.pc) {
			refusal.Notes = append(refusal.Notes, fmt.Sprintf("and %d times round the loop at %s", iterations[pc], p.cite(pc)))
		}
	}
	if p.code[p.pc].repeats() {
		refusal.Fix = "a variable that changes on each turn is used as an offset or in a test; derive it from the loop's index, and check its bounds inside the loop"
	}
	return refusal
}

package proof_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// diamonds returns a program in which paths that differ a little meet again and
// again, in a loop or not, before they use what they differ in. The coin that picks
// each path is a fresh unknown, so a fault in pruning is not hidden by luck.
func diamonds(seed uint64) string {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 2))}
	register := func() string { return pick(g, "r6", "r7", "r3") }
	slot := func() string { return pick(g, "*(u64 *)(r10 - 8)", "*(u32 *)(r10 - 8)", "*(u32 *)(r10 - 4)") }
	const unknown = "*(u8 *)(r9 + 0)"
	change := func() {
		switch a, b := register(), register(); g.IntN(9) {
		case 0:
			g.emit("%s = %s", a, unknown)
		case 1:
			g.emit("%s = %d", a, g.IntN(3))
		case 2, 3:
			g.emit("%s = %s", a, b)
		case 4:
			g.emit("%s %s %s", a, pick(g, "+=", "&=", "|="), pick(g, b, b, "1"))
		case 5:
			g.emit("%s = %s", slot(), pick(g, a, "0"))
		case 6:
			g.emit("%s = %s", a, slot())
		default:
			g.emit("if %s %s %s goto out", pick(g, a, a, "r2"), pick(g, ">", ">", "<", ">=", "!="), pick(g, "2", "2", b, "r2"))
		}
	}
	use := func() {
		switch a := register(); g.IntN(4) {
		case 0:
			g.emit("r1 = r8; r1 += %s; r1 = *(u8 *)(r1 + 0)", pick(g, a, "0"))
		default:
			g.emit("r1 = 0; if %s <= %d goto +1; r1 = *(u8 *)(r1 + 0)", a, g.IntN(4))
		}
	}
	g.emit("r0 = 0; r8 = r1; r9 = map_val(map_by_idx(0)) + 0; *(u64 *)(r10 - 8) = 0")
	g.emit("r6 = %s; r7 = %s; r3 = %s", pick(g, unknown, "0"), pick(g, unknown, "r6", "0"), pick(g, unknown, "r6", "0"))
	loops := g.IntN(3) == 0
	if loops {
		g.emit("again:; may_goto out")
	}
	for range 2 + g.IntN(2) {
		other, end := g.label(), g.label()
		g.emit("r4 = %s; if r4 == 0 goto %s", unknown, other)
		for _, last := range []string{fmt.Sprintf("goto %s; %s:", end, other), end + ":"} {
			for range g.IntN(3) {
				change()
			}
			g.emit("%s", last)
		}
		for range g.IntN(3) {
			change()
		}
		use()
	}
	if use(); loops {
		change()
		g.emit("goto again")
	}
	g.emit("out:; exit")
	return strings.Join(g.lines, "\n")
}

// Pruning only saves work: what it lets through passes without it too.
func TestPruningChangesNoVerdict(t *testing.T) {
	compared := 0
	for seed := range 50 * seedCount() {
		tr := newTrial(t, object.FromCode(asm.MustAssemble(diamonds(seed)), isa.LittleEndian), false, seed)
		if tr.spacing, tr.steps = 1, 1000; !tr.repair() {
			continue
		}
		tr.spacing, tr.steps = math.MaxInt, 3000
		switch refusal := tr.prove(func(proof.Claim) {}); {
		case refusal == nil:
			compared++
		case refusal.Verdict != proof.Unsafe:
		case strings.Contains(tr.String(), "may_goto"):
			// Loops are widened at different iterations, so only a run can tell which verdict is right.
			tr.spacing = 1
			tr.check(100, func() int { return tr.random.IntN(5) })
		default:
			t.Fatalf("seed %d: without pruning, %+v\n%s", seed, *refusal, tr)
		}
	}
	t.Logf("%d programs compared", compared)
}

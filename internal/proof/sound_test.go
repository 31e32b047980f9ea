package proof_test

import (
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/internal/testing/mutate"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
	"github.com/bpfvm/bpfvm/isa"
)

var seeds = flag.Int("seeds", 120, "how many programs each soundness test tries")

func seedCount() uint64 {
	if testing.Short() {
		return uint64(*seeds / 10)
	}
	return uint64(*seeds)
}

// The helpers of generated programs.
const (
	random = iota + 1
	lendOrNull
	fill
	repeat
	shrink
)

const tableSize, regionSize = 16, 8

var contracts = map[int32]*proof.Contract{
	random: {Result: proof.AnyNumber()},
	lendOrNull: {
		Args: []proof.Arg{{Kind: proof.ArgAnything}}, Result: proof.Shape{Kind: proof.Memory, Type: &proof.Type{Size: regionSize}, MaybeNull: true},
	},
	fill: {Args: []proof.Arg{{Kind: proof.ArgMemory, Flags: proof.Written}, {Kind: proof.ArgSize, Flags: proof.OrZero}}},
	repeat: {
		Args:     []proof.Arg{{Kind: proof.ArgAnything}, {Kind: proof.ArgCallback}, {Kind: proof.ArgStack}},
		Callback: &proof.Callback{Params: []proof.Param{{Shape: proof.AnyNumber()}, {Register: isa.R3}}, Returns: proof.AnyResult, Counted: true},
	},
	shrink: {Effects: proof.MovesPacket},
}

// A trial is a program with the rules for it, and a host that keeps to them.
type trial struct {
	t              *testing.T
	object         *object.Object
	entry          *object.Function
	target         *proof.Target
	random         *rand.Rand
	steps, spacing int
	context        [8]byte
}

func newTrial(t *testing.T, o *object.Object, packet bool, seed uint64) *trial {
	target, data, table := proof.PlainTarget(), proof.DataTypes(o), &proof.Type{Size: tableSize}
	if packet {
		target = &proof.Target{MaxFrames: 8, Context: &proof.Type{Field: packetField}}
	}
	target.Helper = func(_ isa.Op, id int32) *proof.Contract {
		if c := contracts[id]; c != nil {
			return c
		}
		return &proof.Contract{Refusal: proof.Refuse("", "no such helper")}
	}
	target.Address = func(op isa.Op, index, offset int32) (proof.Shape, *proof.Refusal) {
		switch {
		case op == isa.LoadMapValueByIndex && len(data) == 0 && index == 0:
			return proof.Shape{Kind: proof.Memory, Type: table, Offset: offset}, nil
		case op == isa.LoadMapValueByIndex && index >= 0 && int(index) < len(data) && data[index] != nil:
			return proof.Shape{Kind: proof.Memory, Type: data[index], Offset: offset}, nil
		}
		return proof.Shape{}, proof.Refuse("", "no such map")
	}
	entry := slices.IndexFunc(o.Functions, func(f object.Function) bool { return f.Name == "main" || f.Name == "run" })
	return &trial{t: t, object: o, entry: &o.Functions[entry], target: target, steps: steps, random: rand.New(rand.NewPCG(seed, 1))}
}

func packetField(a proof.Access) (proof.Shape, *proof.Refusal) {
	if a.Write || a.Size != 4 || a.Offset&^4 != 0 {
		return proof.Shape{}, proof.Refuse("", "no such field")
	}
	return proof.Shape{Kind: [...]proof.Kind{proof.Packet, proof.PacketEnd}[a.Offset/4]}, nil
}

// steps keeps each proof short. Compiled programs get more.
const steps, workloadSteps = 5_000, 30_000

func (tr *trial) prove(claim func(proof.Claim)) *proof.Refusal {
	options := proof.Options{Steps: tr.steps, Claim: claim}.Spaced(tr.spacing)
	return proof.Divide(tr.object).Prove(tr.entry.Start, tr.target, options).Refusal
}

// repair removes instructions until the program is accepted, and reports whether it came to that.
func (tr *trial) repair() bool {
	nothing := asm.MustAssemble("goto +0")[0]
	for range 200 {
		refusal := tr.prove(nil)
		if refusal == nil {
			return true
		}
		ins := &tr.object.Code[refusal.Index]
		if form := ins.Form(); form == nil || form.Op == isa.Exit || form.Op.IsWide() || *ins == nothing {
			return false
		}
		*ins = nothing
	}
	return false
}

func (tr *trial) value() uint64 {
	if tr.random.IntN(3) == 0 {
		return progen.Interesting(tr.random)
	}
	return tr.random.Uint64N(12)
}

func (tr *trial) setLength(n int) {
	binary.LittleEndian.PutUint32(tr.context[:], bpfvm.InputAddress)
	binary.LittleEndian.PutUint32(tr.context[4:], bpfvm.InputAddress+uint32(n))
}

func (tr *trial) helpers() map[int32]bpfvm.Helper {
	lent := make([]byte, regionSize)
	return map[int32]bpfvm.Helper{
		random: {Func: func(*bpfvm.Call) (uint64, error) { return tr.value(), nil }},
		lendOrNull: {Func: func(c *bpfvm.Call) (uint64, error) {
			if tr.random.IntN(2) == 0 {
				return 0, nil
			}
			return c.Lend("lent memory", lent)
		}},
		fill: {Func: func(c *bpfvm.Call) (uint64, error) {
			memory, err := c.Writable(c.Arg(0), c.Arg(1))
			for i := range memory {
				memory[i] = byte(tr.value())
			}
			return 0, err
		}},
		repeat: {Func: func(c *bpfvm.Call) (_ uint64, err error) {
			for i := range min(uint64(uint32(c.Arg(0))), 30) {
				if _, err = c.Invoke(c.Arg(1), i, c.Arg(2)); err != nil {
					break
				}
			}
			return 0, err
		}},
		shrink: {MovesInput: true, Func: func(c *bpfvm.Call) (uint64, error) {
			tr.setLength(len(c.Input()) / 2)
			return 0, c.SetInput(c.Input()[:len(c.Input())/2])
		}},
	}
}

// check runs an accepted program. It must not fault, and each step must lie inside a claim.
// It returns how many steps it checked.
func (tr *trial) check(runs int, length func() int) (checked int) {
	claims := map[int][]proof.Claim{}
	// Holding to every claim prunes less, so it can run out of steps.
	complete := tr.prove(func(c proof.Claim) { claims[c.Index] = append(claims[c.Index], c) }) == nil
	table := make([]byte, tableSize)
	module, err := bpfvm.Load((*bpfvm.Spec)(object.Hide(tr.object)), &bpfvm.Options{
		Engine: bpfvm.Interpreter, Budget: uint64(tr.steps), ContextInR1: tr.target.Context != nil, Programs: []string{tr.entry.Name},
		Helpers: tr.helpers(), Maps: []*bpfvm.Map{{Values: table}},
	})
	if err != nil {
		return 0 // dead code can name what the host lacks
	}
	defer module.Close()
	program, err := module.Program(tr.entry.Name)
	if err != nil {
		tr.t.Fatal(err)
	}
	runner, unbounded := program.NewRunner(), false
	runner.SetTrace(func(step *bpfvm.Step) {
		op := tr.object.Code[step.Instruction].Form().Op
		unbounded = unbounded || op == isa.MayGoto || op == isa.CallHelper
		// Loads from the table are the coin of some programs.
		table[0] = byte(tr.random.IntN(2) * tr.random.IntN(6))
		if !complete || checked > 5000 || step.Resumed {
			return
		}
		checked++
		if !slices.ContainsFunc(claims[step.Instruction], func(c proof.Claim) bool { return inside(step, &c) }) {
			tr.t.Fatalf("no claim holds %+v; they are\n%v\n%s", *step, claims[step.Instruction], tr)
		}
	})
	for range runs {
		input := make([]byte, length())
		for i := range input {
			input[i] = byte(tr.value())
		}
		tr.setLength(len(input))
		runner.SetContextData(tr.context[:])
		if _, err := runner.Run(input); err != nil && (!unbounded || !errors.Is(err, bpfvm.OutOfBudget)) {
			tr.t.Fatalf("an accepted program faults on %x: %v\n%s", input, err, tr)
		} else if err != nil {
			break
		}
	}
	return checked
}

func inside(step *bpfvm.Step, c *proof.Claim) bool {
	for r := range c.Registers {
		if !c.Registers[r].Contains(step.Before[r]) {
			return false
		}
	}
	return true
}

func (tr *trial) String() string {
	var listing strings.Builder
	for at := range tr.object.Code {
		fmt.Fprintf(&listing, "%4d: %s\n", at, isa.Format(tr.object.Code, at))
	}
	return listing.String()
}

// mutants calls check on each of some mutants of the program that is accepted, and counts them.
func (tr *trial) mutants(n int, check func()) (accepted int) {
	original := tr.object.Code
	for range n {
		tr.object.Code = slices.Clone(original)
		mutate.Instruction(tr.random, &tr.object.Code[tr.random.IntN(len(original))])
		if tr.prove(nil) == nil {
			accepted++
			check()
		}
	}
	tr.object.Code = original
	return accepted
}

func TestGeneratedProgramsAreSound(t *testing.T) {
	var accepted, mutants, checked int
	for seed := range seedCount() {
		packet, order := seed%2 == 0, isa.LittleEndian
		if seed%8 == 1 {
			order = isa.BigEndian
		}
		tr := newTrial(t, object.FromCode(asm.MustAssemble(generate(seed, packet)), order), packet, seed)
		if !tr.repair() {
			continue
		}
		accepted++
		length := func() int { return tr.random.IntN(24) }
		checked += tr.check(40, length)
		mutants += tr.mutants(5, func() { checked += tr.check(10, length) })
	}
	t.Logf("%d of %d programs and %d mutants accepted; %d steps checked", accepted, seedCount(), mutants, checked)
	if accepted < int(seedCount())/2 || checked == 0 {
		t.Error("too few programs are accepted for the test to mean much")
	}
}

// progen aims at the compiler, and so reaches other idioms.
func TestProvableProgramsAreSound(t *testing.T) {
	mutants := 0
	for seed := range seedCount() / 5 {
		p := progen.Provable(seed)
		tr := newTrial(t, object.FromCode(asm.MustAssemble(p.String()), isa.LittleEndian), true, seed)
		if refusal := tr.prove(nil); refusal != nil && refusal.Verdict != proof.TooComplex {
			t.Fatalf("%+v\n%s", *refusal, tr)
		} else if refusal != nil {
			continue
		}
		length := func() int { return p.Length + tr.random.IntN(4) - 1 }
		tr.check(3, length)
		mutants += tr.mutants(10, func() { tr.check(3, length) })
	}
	t.Logf("%d mutants accepted", mutants)
}

func TestMutatedWorkloadsAreSound(t *testing.T) {
	var accepted, mutants int
	for i, w := range workloads.All() {
		o, err := object.ParseELF(w.ELF)
		if err != nil {
			t.Fatal(err)
		}
		tr := newTrial(t, o, false, uint64(i))
		tr.target.InputLength, tr.steps = bounds.Const(uint64(len(w.Input))), workloadSteps
		length := func() int { return len(w.Input) }
		if tr.prove(nil) == nil {
			accepted++
			tr.check(2, length)
			mutants += tr.mutants(int(seedCount())/15, func() { tr.check(2, length) })
		}
	}
	t.Logf("%d workloads and %d mutants accepted", accepted, mutants)
	if accepted == 0 {
		t.Error("no workload is accepted")
	}
}

// Whatever the bytes, a proof ends without a panic, and what it accepts does not fault.
func FuzzProve(f *testing.F) {
	for seed := range uint64(4) {
		f.Add(isa.Encode(asm.MustAssemble(generate(seed, seed%2 == 0)), isa.LittleEndian), seed%2 == 0)
	}
	f.Fuzz(func(t *testing.T, bytecode []byte, packet bool) {
		code, err := isa.Decode(bytecode, isa.LittleEndian)
		if err != nil || len(code) == 0 {
			return
		}
		if tr := newTrial(t, object.FromCode(code, isa.LittleEndian), packet, 0); tr.repair() {
			tr.check(10, func() int { return tr.random.IntN(24) })
		}
	})
}

package verifier

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
	"github.com/bpfvm/bpfvm/isa"
)

func testOptions() *Options {
	return &Options{
		Steps: 100_000,
		Host: &bpfvm.Options{
			Helpers:   map[int32]bpfvm.Helper{8: {MovesInput: true}},
			Maps:      []*bpfvm.Map{{FD: 3, Values: make([]byte, 8)}},
			Variables: []bpfvm.Variable{{ID: 2, Data: make([]byte, 4), ReadOnly: true}},
		},
		Helpers: map[int32]Contract{
			1: {},
			2: {Name: "hash", Args: []Arg{{Kind: Readable, OrNull: true}, {Kind: Length}}},
			3: {Args: []Arg{{Kind: Writable, Size: 8}}, Result: Result{Max: 7}},
			4: {Result: Result{Size: 4, ReadOnly: true, OrNull: true}},
			5: {Result: Result{Size: 4, MustRelease: true}},
			6: {Args: []Arg{{Kind: Release}}},
			7: {Args: []Arg{{Kind: Callback, Params: []int{0, 2}}, {Kind: Anything}}},
			8: {},
			9: {Args: []Arg{{Kind: Map}, {Kind: Number}}},
		},
		BTFHelpers: map[int32]Contract{40: {}},
	}
}

func specOf(code string) *bpfvm.Spec {
	// Enough joins that the first path is sure to leave a checkpoint.
	code = strings.ReplaceAll(code, "PAD", strings.Repeat("goto +0;", 20))
	return bpfvm.NewSpec(asm.MustAssemble(strings.ReplaceAll(code, ";", "\n")), isa.LittleEndian)
}

func verifyOne(t *testing.T, spec *bpfvm.Spec, options *Options) Report {
	t.Helper()
	reports, err := Verify(spec, options)
	if err != nil || len(reports) != 1 {
		t.Fatal(reports, err)
	}
	return reports[0]
}

func TestPlainPrograms(t *testing.T) {
	cases, err := os.ReadFile("testdata/plain.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(cases)) {
		fields := strings.Split(line, " | ")
		if len(fields) != 3 {
			continue
		}
		t.Run(fields[0], func(t *testing.T) {
			verdict, words, _ := strings.Cut(fields[1], ": ")
			options := testOptions()
			if verdict != "too complex" {
				options.Log = new(strings.Builder) // it must cope with every state
			}
			switch r := verifyOne(t, specOf(fields[2]), options).Refusal; {
			case r == nil && verdict == "ok":
			case r == nil || r.Verdict.Error() != verdict || !strings.Contains(r.Reason, words):
				t.Errorf("got %v, want %s", r, fields[1])
			}
		})
	}
}

func TestPromisedLength(t *testing.T) {
	const sum = "r0 = 0; r2 += r1; l:; if r1 >= r2 goto out; r3 = *(u8 *)(r1 + 0); r0 += r3; r1 += 1; goto l; out:; exit"
	if r := verifyOne(t, specOf(sum), &Options{MaxInput: 1500}).Refusal; r != nil {
		t.Error(r)
	}
	if r := verifyOne(t, specOf("r0 = *(u64 *)(r1 + 0); exit"), &Options{MinInput: 8}).Refusal; r != nil {
		t.Error(r)
	}
	readOnly := &Options{MinInput: 8, Host: &bpfvm.Options{ReadOnlyInput: true}}
	if r := verifyOne(t, specOf("r0 = 0; *(u8 *)(r1 + 0) = 0; exit"), readOnly).Refusal; !errors.Is(r, Unsafe) {
		t.Error("a store to a read-only input is accepted")
	}
}

// The benchmark's programs are ordinary C that was not written for a verifier.
func TestWorkloads(t *testing.T) {
	if testing.Short() {
		t.Skip("they take two million steps")
	}
	// Linux refuses these too.
	refusals := map[string]string{"list": "through a number", "queens": "recursive call"}
	for _, w := range workloads.All() {
		if w.Name == "firewall" {
			continue // too complex, as it is for Linux
		}
		spec, err := bpfvm.Parse(w.ELF)
		if err != nil {
			t.Fatal(err)
		}
		options := &Options{MinInput: len(w.Input), MaxInput: len(w.Input), Host: &bpfvm.Options{Programs: []string{"run"}}}
		r := verifyOne(t, spec, options)
		if reason, refused := refusals[w.Name]; refused != (r.Refusal != nil) || !strings.Contains(fmt.Sprint(r.Refusal), reason) {
			t.Errorf("%s: got %v, want %q", w.Name, r.Refusal, reason)
		}
	}
}

func TestConstantsTakeTheHostsValues(t *testing.T) {
	o := object.FromCode(asm.MustAssemble("r1 = map_val(map_by_idx(0)) + 0\nr0 = *(u32 *)(r1 + 0)\nr1 += r0\nr0 = *(u8 *)(r1 + 0)\nexit"), isa.LittleEndian)
	o.Refs = []object.Ref{{Kind: object.Data, Name: ".rodata", Size: 8, ReadOnly: true}}
	o.Globals = []object.Global{{Name: "index", Size: 4}}
	spec := (*bpfvm.Spec)(object.Hide(o))
	for _, index := range []uint32{8, 7} {
		r := verifyOne(t, spec, &Options{Host: &bpfvm.Options{Globals: map[string]any{"index": index}}})
		if (r.Refusal == nil) != (index < 8) {
			t.Errorf("with index %d: %v", index, r.Refusal)
		}
	}
	if o.Refs[0].Contents != nil {
		t.Error("the spec was changed")
	}
}

func TestBadOptions(t *testing.T) {
	contract := func(c Contract) *Options { return &Options{Externs: map[string]Contract{"f": c}} }
	for want, options := range map[string]*Options{
		"between 0 and":      {MinInput: 9, MaxInput: 8},
		"cap on steps":       {Steps: -1},
		"choose from main":   {Host: &bpfvm.Options{Programs: []string{"other"}}},
		"no global named":    {Host: &bpfvm.Options{Globals: map[string]any{"x": 1}}},
		"at most 5":          contract(Contract{Args: make([]Arg, 6)}),
		"Length must follow": contract(Contract{Args: []Arg{{Kind: Readable}}}),
		"does not follow":    contract(Contract{Args: []Arg{{Kind: Length}}}),
		"unknown kind":       contract(Contract{Args: []Arg{{Kind: 99}}}),
		"does not exist":     contract(Contract{Args: []Arg{{Kind: Callback, Params: []int{2}}}}),
		"Min <= Max":         contract(Contract{Result: Result{Min: 1}}),
		"has no Size":        contract(Contract{Result: Result{OrNull: true}}),
	} {
		if _, err := Verify(specOf("exit"), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := Verify(nil, nil); err == nil {
		t.Error("a nil spec is no error")
	}
}

// Each program is built to make one of the proof's records grow.
func TestMemoryIsBounded(t *testing.T) {
	if testing.Short() {
		t.Skip("each takes a million steps")
	}
	var fill strings.Builder
	for slot := 1; slot <= 64; slot++ {
		fmt.Fprintf(&fill, "*(u64 *)(r10 - %d) = %[1]d;", 8*slot)
	}
	for name, code := range map[string]string{
		"open branches": "r6 = 0; l:; call 1; if r0 == 0 goto out; r6 += 1; if r6 != 0 goto l; out:; exit",
		"checkpoints":   "r6 = 0; l:; call 1; r6 += 1; if r6 == 0 goto +1; if r0 != 0 goto l; exit",
		"turns":         "r6 = 0; r0 = 0; l:; may_goto out; r6 += 1; if r6 != 0 goto l; out:; exit",
		"paths":         "r6 = 0;" + strings.Repeat("call 1; r6 <<= 1; if r0 == 0 goto +1; r6 += 1;", 40) + "if r6 != -1 goto +1; r0 = r9; exit",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		r := verifyOne(t, specOf(fill.String()+code), &Options{Helpers: testOptions().Helpers})
		runtime.ReadMemStats(&after)
		if grown := (after.Sys - before.Sys) >> 20; r.Refusal == nil || !errors.Is(r.Refusal, TooComplex) || grown > 256 {
			t.Errorf("%s: the process grew by %d MiB, and got %v", name, grown, r.Refusal)
		}
	}
}

package disasm

import (
	"bytes"
	"debug/elf"
	"fmt"
	"io/fs"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
	"github.com/bpfvm/bpfvm/isa"
)

var orders = []isa.ByteOrder{isa.LittleEndian, isa.BigEndian}

// edges returns instances of a form with every combination of its operands' edge values.
func edges(form *isa.Form) [][]isa.Instruction {
	all := [][]isa.Instruction{[]isa.Instruction{form.Fixed, {}}[:form.Slots()]}
	vary := func(operands isa.Operand, set func([]isa.Instruction, int32), values ...int32) {
		if !form.Has(operands) {
			return
		}
		var varied [][]isa.Instruction
		for _, code := range all {
			for _, value := range values {
				varied = append(varied, slices.Clone(code))
				set(varied[len(varied)-1], value)
			}
		}
		all = varied
	}
	imms := []int32{0, 1, -1, math.MaxInt32, math.MinInt32}
	if form.Op == isa.CallRegister {
		imms = []int32{1, 10}
	}
	vary(isa.OperandDst, func(c []isa.Instruction, n int32) { c[0].Dst = isa.Register(n) }, 0, 10)
	vary(isa.OperandSrc, func(c []isa.Instruction, n int32) { c[0].Src = isa.Register(n) }, 0, 9, 10)
	vary(isa.OperandOffset|isa.OperandJump, func(c []isa.Instruction, n int32) { c[0].Offset = int16(n) }, 0, 1, -1, math.MaxInt16, math.MinInt16)
	vary(isa.OperandImm|isa.OperandFarJump|isa.OperandImm64, func(c []isa.Instruction, n int32) { c[0].Imm = n }, imms...)
	vary(isa.OperandImm64|isa.OperandNext, func(c []isa.Instruction, n int32) { c[1].Imm = n }, imms...)
	return all
}

func list(t *testing.T, o *object.Object, options Options) string {
	t.Helper()
	listing, err := Listing(o, options)
	if err != nil {
		t.Fatal(err)
	}
	return listing
}

func assemble(t *testing.T, listing string) *assembler.Unit {
	t.Helper()
	unit, err := assembler.Assemble(listing)
	if err != nil {
		t.Fatal(err)
	}
	return unit
}

// checkRoundTrip returns the last of the listings that it checks.
func checkRoundTrip(t *testing.T, code []isa.Instruction) (listing string) {
	t.Helper()
	for _, order := range orders {
		for _, mnemonic := range []bool{false, true} {
			listing = list(t, object.FromCode(code, order), Options{Mnemonic: mnemonic})
			unit := assemble(t, listing)
			if again, err := unit.Code(); err != nil || !slices.Equal(again, code) || unit.Order != order {
				t.Fatalf("%v-endian %v came back as %v, %v, from\n%s", order, code, again, err, listing)
			}
		}
	}
	return listing
}

func TestEveryFormSurvives(t *testing.T) {
	for form := range isa.Forms() {
		if listing := checkRoundTrip(t, slices.Concat(edges(form)...)); strings.Contains(listing, ".quad") {
			t.Errorf("%q is printed as data", form.Mnemonic)
		}
	}
}

// llvm19Knows reports whether LLVM 19 has any way to write an instruction.
func llvm19Knows(code []isa.Instruction) bool {
	switch ins, form := code[0], code[0].Form(); form.Op {
	case isa.LoadAcquire, isa.StoreRelease, isa.CallBTF:
		return false
	case isa.CallRegister:
		return ins.Imm == 0
	case isa.LoadPacket:
		return !form.Has(isa.OperandSrc) || ins.Imm == 0
	case isa.LoadMapValueByFD, isa.LoadMapValueByIndex:
		return code[1].Imm == 0
	case isa.CallLocal, isa.Jump: // it takes these by label, or in 16 bits
		return ins.Imm == int32(int16(ins.Imm))
	}
	return true
}

func TestLLVMAssemblesOurText(t *testing.T) {
	mc := testenv.Tool(t, "llvm-mc-19", "llvm-mc")
	var code []isa.Instruction
	for form := range isa.Forms() {
		code = append(code, slices.Concat(slices.DeleteFunc(edges(form), func(c []isa.Instruction) bool { return !llvm19Knows(c) })...)...)
	}
	for order, triple := range map[isa.ByteOrder]string{isa.LittleEndian: "bpfel", isa.BigEndian: "bpfeb"} {
		cmd := exec.Command(mc, "-triple", triple, "-mcpu", "v4", "-filetype", "obj")
		cmd.Stdin, cmd.Stderr = strings.NewReader(list(t, object.FromCode(code, order), Options{})), t.Output()
		out, err := cmd.Output()
		if err != nil {
			t.Fatal(err)
		}
		file, err := elf.NewFile(bytes.NewReader(out))
		if err != nil {
			t.Fatal(err)
		}
		bytecode, _ := file.Section(".text").Data()
		theirs, _ := isa.Decode(bytecode, order)
		if len(theirs) != len(code) {
			t.Fatalf("%s: LLVM made %d slots of %d", triple, len(theirs), len(code))
		}
		for at := range code {
			if theirs[at] != code[at] {
				t.Errorf("%s: LLVM made %+v of %q, which is %+v", triple, theirs[at], isa.Format(code, at), code[at])
			}
		}
	}
}

// checkObject checks that the listing of an object assembles to one with the same listing.
func checkObject(t *testing.T, name string, file []byte) {
	t.Helper()
	o, err := object.ParseELF(file)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	for _, mnemonic := range []bool{false, true} {
		again, err := object.ParseELF(assemble(t, list(t, o, Options{Mnemonic: mnemonic})).ELF())
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if got, want := essence(t, again), essence(t, o); !slices.Equal(got, want) {
			t.Errorf("%s: its listing came back as\n%s\nwant\n%s", name, got, want)
			return
		}
	}
}

var sourceLine = regexp.MustCompile(`(?m)^\t# .*\n`)

// essence returns the lines of a listing that assembling keeps: all but source lines, and the order of externs.
func essence(t *testing.T, o *object.Object) []string {
	t.Helper()
	rest, externs, _ := strings.Cut(list(t, o, Options{}), "# Defined elsewhere.")
	return append(slices.Sorted(strings.Lines(externs)), sourceLine.ReplaceAllString(rest, ""))
}

func TestWorkloadsSurvive(t *testing.T) {
	for _, w := range workloads.All() {
		checkObject(t, w.Name, w.ELF)
	}
}

func TestSamplesSurvive(t *testing.T) {
	err := filepath.WalkDir(testenv.Samples(t), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "invalid" {
			return fs.SkipDir
		}
		if err != nil || filepath.Ext(path) != ".o" {
			return err
		}
		file, err := os.ReadFile(path)
		t.Run(entry.Name(), func(t *testing.T) { checkObject(t, path, file) })
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

const linked = `	.text

	.type "r1",@function
"r1":
	r1 = .L.rodata+1 ll                     # 0 "hi\n"
	call 6                                  # 2 bpf_trace_printk
	exit                                    # 3

	.section "kprobe/exit","ax"

	.globl probe
	.type probe,@function
probe:
	r1 = counts ll                          # 4
	r2 = table+8 ll                         # 6
	call bpf_loop                           # 8
	exit                                    # 9

	.globl unrelated
	.type unrelated,@function
unrelated:
	.quad 0x0000000000000bb7                # 10 not an instruction
	exit                                    # 11

	.section maps,"aw"
	.globl counts
	.type counts,@object
	.size counts, 4
counts:
	.byte 0x02, 0x00, 0x00, 0x00

	.section .rodata,"a"
	.p2align 3
.L.rodata:
	.asciz "ohi\n"

	.section .data,"aw"
	.p2align 3
.L.data:
	.type table,@object
	.size table, 16
table:
	.zero 8
	.quad "r1"

	.section license,"aw"
	.asciz "MIT"

	# Defined elsewhere.
	.weak bpf_loop
`

func TestListingOfAnObject(t *testing.T) {
	o, err := object.ParseELF(assemble(t, linked).ELF())
	if err != nil {
		t.Fatal(err)
	}
	if got := list(t, o, Options{}); got != linked {
		t.Errorf("got\n%s", got)
	}
	before, _, _ := strings.Cut(linked, "\t.globl unrelated")
	_, after, _ := strings.Cut(linked, "# 11\n\n")
	if got := list(t, o, Options{Program: "probe"}); got != before+after {
		t.Errorf("with only probe, and the function that its table points to, got\n%s", got)
	}
	if graph, err := Graph(o, Options{}); err != nil || !strings.Contains(graph, `# \"hi\\n\"\l`) || strings.Count(graph, "subgraph") != 3 {
		t.Errorf("got %v\n%s", err, graph)
	}
}

func FuzzBytecodeSurvives(f *testing.F) {
	// A jump into a wide instruction, one cut short, and registers that do not exist.
	f.Add([]byte("\x05\x00\x01\x00\x00\x00\x00\x00\x18\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\xbf\xfb\x00\x00\x00\x00\x00\x00\x18\x00\x00\x00\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, bytecode []byte) {
		code, err := isa.Decode(bytecode, isa.LittleEndian)
		if err != nil || len(code) == 0 {
			return
		}
		checkRoundTrip(t, code)
		graph, _ := Graph(object.FromCode(code, isa.LittleEndian), Options{})
		for _, edge := range regexp.MustCompile(`-> (b\d+)`).FindAllStringSubmatch(graph, -1) {
			if !strings.Contains(graph, fmt.Sprintf("\t\t%s [label", edge[1])) {
				t.Errorf("an edge leads to no block:\n%s", graph)
			}
		}
	})
}

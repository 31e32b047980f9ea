package bpfvm_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/isa"
)

func TestLoadRefusesBadCode(t *testing.T) {
	exit := isa.Instruction{Opcode: 0x95}
	tests := []struct {
		code  []isa.Instruction
		index int
		want  string
	}{
		{[]isa.Instruction{{Opcode: 0xff}, exit}, 0, "unknown opcode 0xff"},
		{[]isa.Instruction{exit, {Opcode: 0x95, Imm: 1}}, 1, "does not use its imm field"},
		{[]isa.Instruction{{Opcode: 0x3f, Offset: 2}, exit}, 0, "no meaning with offset 2"},
		{[]isa.Instruction{{Opcode: 0xbf, Src: 11}, exit}, 0, "there is no register r11"},
		{[]isa.Instruction{{Opcode: 0xb7, Dst: 10}, exit}, 0, "r10 is the frame pointer"},
		{[]isa.Instruction{{Opcode: 0xbf, Offset: 1, Imm: 1}, exit}, 0, "addr_space_cast is not yet supported"},
		{[]isa.Instruction{{Opcode: 0x0d}, exit}, 0, "gotox is not yet supported"},
		{[]isa.Instruction{exit, {Opcode: 0x18}}, 1, "in the middle of a wide instruction"},
		{[]isa.Instruction{{Opcode: 0x18}, {Offset: 1}, exit}, 0, "reserved fields"},
		{assemble("r0 = 0; goto +1; exit"), 1, "outside the program"},
		{assemble("call pc-2; exit"), 0, "outside the program"},
		{assemble("goto +1; r0 = 1 ll; exit"), 0, "second half of a wide instruction"},
		{assemble("exit; r0 = 0"), 1, "runs off the end"},
		{assemble("r0 = 0; call 9; exit"), 1, "there is no helper 9: the host must supply it in Options.Helpers"},
		{assemble("call 2; exit"), 0, "there is no helper 2"},
		{assemble("call btf 1; exit"), 0, "there is no BTF helper 1: the host must supply it in Options.BTFHelpers"},
		{assemble("r0 = var_addr(4); exit"), 0, "there is no variable with ID 4: the host must supply it in Options.Variables"},
		{assemble("r0 = map_by_fd(4); exit"), 0, "there is no map with FD 4: the host must supply it in Options.Maps"},
		{assemble("r0 = map_by_idx(9); exit"), 0, "there is no map at index 9"},
		{assemble("r0 = map_by_idx(-1); exit"), 0, "there is no map at index -1"},
		{assemble("r0 = map_by_idx(0); exit"), 0, "there is no map at index 0"},
		{assemble("r0 = map_val(map_by_idx(1)) + 0; exit"), 0, "which has no Values"},
		{assemble("r0 = map_by_idx(2); exit"), 0, "small cannot hold 3 entries of 4 bytes in its 11 bytes of Values"},
		{assemble("r0 = map_by_idx(3); exit"), 0, "map 3 cannot hold 3 entries of 0 bytes"},
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := withHelpers(engine, doNothing, nil)
		options.Maps = []*bpfvm.Map{nil, {}, {Name: "small", Values: make([]byte, 11), Entries: 3, Stride: 4}, {Entries: 3}}
		for _, test := range tests {
			module, err := bpfvm.Load(bpfvm.NewSpec(test.code, isa.LittleEndian), &options)
			wantError(t, err, test.want)
			if refusal, ok := errors.AsType[*isa.Error](err); !ok || refusal.Index != test.index || module != nil {
				t.Errorf("%v is not an *isa.Error at instruction %d", err, test.index)
			}
		}
	})
}

func TestLoadRefusesBadSpecs(t *testing.T) {
	referring := func(source string, ref object.Ref) *bpfvm.Spec {
		return specWith(source, func(o *object.Object) {
			o.Refs, o.Lines = []object.Ref{ref}, []object.Line{{File: "src/a.c", Line: 3}}
		})
	}
	errVeto := errors.New("vetoed")
	for _, test := range []struct {
		spec    *bpfvm.Spec
		options *bpfvm.Options
		want    string
	}{
		{nil, nil, "there is nothing to load"},
		{&bpfvm.Spec{}, nil, "there is nothing to load"},
		{specOf("exit"), &bpfvm.Options{Engine: 9}, "Engine(9)"},
		{bpfvm.NewSpec(nil, isa.LittleEndian), nil, "no instructions"},
		{bpfvm.NewSpec(make([]isa.Instruction, object.MaxInstructions+1), isa.LittleEndian), nil, "but the limit is 2097152"},
		{specOf("r0 *= 2; exit"), &bpfvm.Options{Groups: isa.Base32 | isa.Base64}, "divmul64"},
		{specOf("exit"), &bpfvm.Options{Check: func(*bpfvm.Spec) error { return errVeto }}, "vetoed"},
		{specOf("exit"), &bpfvm.Options{Programs: []string{"mian"}}, `there is no program named "mian": choose from main`},
		{specOf("exit"), &bpfvm.Options{Globals: map[string]any{"x": 1}}, `there is no global named "x": the module has none`},
		{referring("call btf 0; exit", object.Ref{Kind: object.ExternFunction, Name: "log"}), nil, `a.c:3: instruction 0: the function "log" is not defined`},
		{referring("r0 = map_val(map_by_idx(0)) + 0; exit", object.Ref{Kind: object.ExternFunction, Name: "log"}), nil, "Options.Externs"},
		{referring("r0 = map_val(map_by_idx(0)) + 0; exit", object.Ref{Kind: object.ExternVariable, Name: "hz"}), nil, `there is no variable named "hz"`},
		{referring("r0 = map_by_idx(0); exit", object.Ref{Kind: object.Map, Name: "flows"}), nil, `there is no map named "flows"`},
		{specWith("r0 = 1 ll; exit", func(o *object.Object) { o.Functions[0].Start = 1 }), nil, "no instruction starts there"},
	} {
		_, err := bpfvm.Load(test.spec, test.options)
		wantError(t, err, test.want)
	}
}

func TestReadFileRefusals(t *testing.T) {
	dir := t.TempDir()
	if _, err := bpfvm.ReadFile(filepath.Join(dir, "absent.o")); !errors.Is(err, fs.ErrNotExist) {
		t.Error("an absent file gives", err)
	}
	path := filepath.Join(dir, "text.o")
	// Under Wine 8, os.RemoveAll can remove only a folder that is already empty.
	t.Cleanup(func() { _, _ = os.Remove(path), os.Remove(dir) })
	if err := os.WriteFile(path, []byte("this is no object"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := bpfvm.ReadFile(path)
	wantError(t, err, path+": ")
	if err := os.Truncate(path, object.MaxFileSize+1); err != nil {
		t.Fatal(err)
	}
	_, err = bpfvm.ReadFile(path)
	wantError(t, err, "more than the limit of 256 MiB")
}

func TestChoosingPrograms(t *testing.T) {
	const source = "r0 = 1; exit; r0 = 2; exit; call 77; exit; r0 = 4; exit"
	spec := specWith(source, func(o *object.Object) {
		o.Functions = []object.Function{
			{Name: "library", Section: ".text", End: 2, Program: true},
			{Name: "pass", Section: "xdp", Start: 2, End: 4, Program: true},
			{Name: "unbound", Section: "tc", Start: 4, End: 6, Program: true},
			{Name: "static", Section: ".text", Start: 6, End: 8},
		}
	})
	if got := spec.Programs(); !slices.Equal(got, []string{"library", "pass", "unbound"}) {
		t.Error("the programs are", got)
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		module := mustLoad(t, spec, bpfvm.Options{Engine: engine, Programs: []string{"xdp", "library", "pass"}})
		for name, want := range map[string]uint64{"library": 1, ".text": 1, "pass": 2, "xdp": 2, "": 2} {
			wantResult(t, mustFind(t, module, name), nil, want)
		}
		if name := mustFind(t, module, "xdp").Name(); name != "pass" {
			t.Error("the program in xdp is named", name)
		}
		_, err := module.Program("unbound")
		wantError(t, err, `there is no program named "unbound": choose from pass, library`)

		_, err = mustLoad(t, spec, bpfvm.Options{Engine: engine, Helpers: map[int32]bpfvm.Helper{77: {Func: doNothing}}}).Program("")
		wantError(t, err, "there are several programs, so name one of them: library, pass, unbound")

		none := specWith("exit", func(o *object.Object) { o.Functions[0].Program = false })
		_, err = mustLoad(t, none, bpfvm.Options{Engine: engine}).Program("")
		wantError(t, err, "the object has no program")
	})
}

func TestEngineChoice(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		if got := mustLoad(t, specOf("exit"), bpfvm.Options{Engine: engine}).Engine(); got != engine || !strings.HasSuffix(t.Name(), got.String()) {
			t.Errorf("asked for the %v and got the %v", engine, got)
		}
	})
	want := bpfvm.Interpreter
	if (enginetest.Configuration{Engine: bpfvm.Compiler}).Supported() {
		want = bpfvm.Compiler
	}
	if got := mustLoad(t, specOf("exit"), bpfvm.Options{}).Engine(); got != want {
		t.Errorf("auto gives the %v, want the %v", got, want)
	}
}

func TestSpecKeepsItsOwnCode(t *testing.T) {
	code := assemble("r0 = 1; exit")
	spec := bpfvm.NewSpec(code, isa.LittleEndian)
	code[0].Imm = 2
	wantResult(t, mustFind(t, mustLoad(t, spec, bpfvm.Options{}), "main"), nil, 1)
}

func TestExterns(t *testing.T) {
	const source = `
		r1 = 1; call btf 0; r6 = r0
		r2 = map_val(map_by_idx(0)) + 0; r1 = 10; callx r2; r6 += r0
		r1 = map_val(map_by_idx(1)) + 1; r0 = *(u8 *)(r1 + 0); r6 += r0
		r1 = map_val(map_by_idx(2)) + 0; if r1 == 0 goto done; call btf 2
		done: r0 = r6; exit
		call btf 2; exit`
	spec := specWith(source, func(o *object.Object) {
		o.Refs = []object.Ref{
			{Kind: object.ExternFunction, Name: "double"}, {Kind: object.ExternVariable, Name: "limits"},
			{Kind: object.ExternFunction, Name: "optional", Weak: true},
		}
		o.Functions = append(o.Functions, object.Function{Name: "careless", Start: len(o.Code) - 2, End: len(o.Code), Program: true})
	})
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		module := mustLoad(t, spec, bpfvm.Options{
			Engine:    engine,
			Externs:   map[string]bpfvm.Helper{"double": {Func: func(c *bpfvm.Call) (uint64, error) { return 2 * c.Arg(0), nil }}},
			Variables: []bpfvm.Variable{{Name: "limits", Data: []byte{0, 100}}},
		})
		wantResult(t, mustFind(t, module, "main"), nil, 122)
		wantFault(t, mustFind(t, module, "careless"), nil, bpfvm.HelperFailed, "optional: this weak function is absent")
	})
}

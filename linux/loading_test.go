package linux_test

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	ebpfasm "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/cprograms"
	"github.com/bpfvm/bpfvm/isa"
	"github.com/bpfvm/bpfvm/linux"
	"github.com/bpfvm/bpfvm/verifier"
)

// refusals returns the verifier's refusal of each program of an object, which is nil if it is accepted.
func refusals(t *testing.T, object string, options *linux.Options) map[string]*verifier.Refusal {
	t.Helper()
	all := map[string]*verifier.Refusal{}
	for _, r := range must(verifier.Verify(must(bpfvm.ReadFile(objectPath(object)))(t), &verifier.Options{Platform: linux.Platform(options)}))(t) {
		all[r.Program] = r.Refusal
	}
	return all
}

func wantRefusal(t *testing.T, got *verifier.Refusal, verdict verifier.Verdict, text string) {
	t.Helper()
	if got == nil || got.Verdict != verdict || !strings.Contains(got.Error(), text) {
		t.Errorf("got %v, want the verdict %v with %q", got, verdict, text)
	}
}

func TestBadProgramsSpareTheirNeighbours(t *testing.T) {
	spec, verdicts := must(bpfvm.ReadFile(objectPath("neighbours")))(t), refusals(t, "neighbours", nil)
	c := loadFile(t, objectPath("neighbours"), nil)
	equal(t, "r0", must(c.Programs["good"].Run(tcp4, nil))(t).Value, 2)
	equal(t, "verdict", verdicts["good"], nil)
	for _, test := range []struct {
		program, cause string
		verdict        verifier.Verdict
		loads          bool
	}{
		{"invalid", "r10 is the frame pointer", verifier.Unsafe, false},
		{"unlinkable", "where no map starts", verifier.Unsafe, false},
		{"needs_option", "kernel option CONFIG_UNUSUAL", verifier.Unsupported, false},
		{"needs_symbol", "kernel's variable nr_threads", verifier.Unsupported, true},
	} {
		_, err := c.Programs[test.program].Run(tcp4, nil)
		wantError(t, err, test.cause)
		wantRefusal(t, verdicts[test.program], test.verdict, test.cause)
		if _, err = linux.Load(spec, &linux.Options{Programs: []string{"good", test.program}}); test.loads {
			check(t, err)
		} else if wantError(t, err, test.cause); !errors.As(err, new(*isa.Error)) || !strings.HasPrefix(err.Error(), "neighbours.c:") {
			t.Errorf("%v does not say where", err)
		}
	}
	equal(t, "the function at fault", verdicts["invalid"].Function, "move_frame")

	c = loadFile(t, objectPath("neighbours"), &linux.Options{
		Kconfig: map[string]any{"CONFIG_UNUSUAL": 3}, Symbols: map[string]any{"nr_threads": []byte{4, 0, 0, 0}},
	})
	equal(t, "with the option", must(c.Programs["needs_option"].Run(tcp4, nil))(t).Value, 3)
	equal(t, "with the symbol", must(c.Programs["needs_symbol"].Run(tcp4, nil))(t).Value, 4)
}

func TestBadProgramsOutsideLinux(t *testing.T) {
	spec := must(bpfvm.ReadFile(objectPath("neighbours")))(t)
	module := must(bpfvm.Load(spec, &bpfvm.Options{Programs: []string{"good"}}))(t)
	equal(t, "r0", must(must(module.Program("good"))(t).Run(nil))(t), 2)
	for _, programs := range [][]string{nil, {"invalid"}} {
		_, err := bpfvm.Load(spec, &bpfvm.Options{Programs: programs})
		wantError(t, err, "r10 is the frame pointer")
	}
}

func TestBadProgramsInACollectionSpec(t *testing.T) {
	program := func(code ...ebpfasm.Instruction) *ebpf.ProgramSpec {
		return &ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: code}
	}
	spec := &ebpf.CollectionSpec{Programs: map[string]*ebpf.ProgramSpec{
		"lost":  program(ebpfasm.LoadMapPtr(ebpfasm.R1, 0).WithReference("nowhere"), ebpfasm.Return()),
		"short": program(ebpfasm.Mov.Imm(ebpfasm.R0, 1)),
	}}
	_, err := linux.LoadCollectionSpec(spec, nil)
	wantError(t, err, `there is no map named "nowhere"`)

	spec.Programs["good"] = program(ebpfasm.Mov.Imm(ebpfasm.R0, 2), ebpfasm.Return())
	c := must(linux.LoadCollectionSpec(spec, nil))(t)
	equal(t, "r0", must(c.Programs["good"].Run(tcp4, nil))(t).Value, 2)
	_, err = c.Programs["short"].Run(tcp4, nil)
	wantError(t, err, "runs off the end")
}

func TestSectionsMeanWhatTheirNamesSay(t *testing.T) {
	c, verdicts := loadFile(t, objectPath("incomplete"), nil), refusals(t, "incomplete", nil)
	equal(t, "an optional program", must(must(c.Program("cgroup_skb/egress"))(t).Run(tcp4, nil))(t).Value, 1)
	for _, program := range []string{"reads_knob", "writes_limit", "calls_hidden"} {
		equal(t, program, verdicts[program], nil)
		equal(t, program, must(c.Programs[program].Run(tcp4, nil))(t).Value, map[bool]uint64{false: 2}[program == "calls_hidden"])
	}
	_, err := c.Programs["writes_knob"].Run(tcp4, nil)
	wantError(t, err, "read-only")
	wantRefusal(t, verdicts["writes_knob"], verifier.Unsafe, "read-only")
	equal(t, "a map whose name is like a flavour", c.Maps["shard___b"].Spec().ValueSize, 2)
}

func TestRingsAreRoundedUp(t *testing.T) {
	for want, options := range map[uint32]linux.Options{
		16384: {},
		8192:  {MaxEntries: map[string]uint32{"ring": 4097}},
		32768: {MaxEntries: map[string]uint32{"ring": 32768}},
		4096:  {MapSpecs: map[string]*ebpf.MapSpec{"ring": {MaxEntries: 5}}},
	} {
		c := loadFile(t, objectPath("incomplete"), &options)
		equal(t, "sizes", []uint32{c.Maps["ring"].Spec().MaxEntries, c.Maps["user_ring"].Spec().MaxEntries}, []uint32{want, 4096})
	}
	_, err := linux.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: 10000}, nil)
	wantError(t, err, "power of two")
	_, err = linux.LoadCollectionSpec(&ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{"ring": {Type: ebpf.RingBuf, MaxEntries: 10000}}}, nil)
	wantError(t, err, "power of two")
}

func TestWhatALoaderSupplies(t *testing.T) {
	verdicts := refusals(t, "incomplete", &linux.Options{KernelTypes: otherKernel(t)})
	wantRefusal(t, verdicts["tenant"], verifier.Unsupported, "map_specs")
	wantRefusal(t, verdicts["anywhere"], verifier.Unsupported, "attach_targets")

	options := &linux.Options{
		KernelTypes: otherKernel(t), AttachTargets: map[string]string{"anywhere": "versioned"},
		MapSpecs: map[string]*ebpf.MapSpec{
			"tenants":       {InnerMap: &ebpf.MapSpec{Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: 1}},
			"shard___a":     {Type: ebpf.Hash, ValueSize: 16},
			".data.scratch": {ValueSize: 3},
		},
		Globals: map[string]any{"scratch": []byte{1, 2, 3}},
	}
	verdicts = refusals(t, "incomplete", options)
	equal(t, "verdicts", []*verifier.Refusal{verdicts["tenant"], verdicts["anywhere"]}, []*verifier.Refusal{nil, nil})
	c := loadFile(t, objectPath("incomplete"), options)
	inner := must(c.Maps["tenants"].NewInner())(t)
	check(t, errors.Join(inner.Put(uint32(0), uint32(0)), c.Maps["tenants"].Put(uint32(0), inner)))
	equal(t, "r0", must(c.Programs["tenant"].Run(tcp4, nil))(t).Value, 1)
	shard := c.Maps["shard___a"].Spec()
	equal(t, "shard", []any{shard.Type, shard.ValueSize, shard.Key != nil, shard.Value}, []any{ebpf.Hash, uint32(16), true, btf.Type(nil)})
	equal(t, "scratch", global[[3]byte](t, c, "scratch"), [3]byte{1, 2, 3})
}

func TestMapSizedByItsLoader(t *testing.T) {
	run := &linux.RunOptions{Task: linux.Task{Stack: []uint64{1}}}
	_, err := loadFile(t, objectPath("incomplete"), nil).Programs["sample"].Run(nil, run)
	wantError(t, err, "MapSpecs")
	c := loadFile(t, objectPath("incomplete"), &linux.Options{MapSpecs: map[string]*ebpf.MapSpec{"stacks": {ValueSize: 64, MaxEntries: 4}}})
	equal(t, "r0", must(c.Programs["sample"].Run(nil, run))(t).Value, 1)
}

func TestMistakesInWhatALoaderSupplies(t *testing.T) {
	spec, circular := must(bpfvm.ReadFile(objectPath("incomplete")))(t), &ebpf.MapSpec{}
	circular.InnerMap = circular
	for want, specs := range map[string]map[string]*ebpf.MapSpec{
		`did you mean "tenants"`:     {"tenant": {}},
		"MapSpec is nil":             {"ring": nil},
		"has no inner map":           {"ring": {InnerMap: &ebpf.MapSpec{}}},
		"inner map needs a type":     {"tenants": {InnerMap: &ebpf.MapSpec{}}},
		"nested only one deep":       {"tenants": circular},
		"only the size of its value": {".data": {MaxEntries: 2}},
		"past the limit":             {".data": {ValueSize: 1 << 30}},
	} {
		_, err := linux.Load(spec, &linux.Options{MapSpecs: specs})
		wantError(t, err, want)
	}
	_, err := linux.Load(spec, &linux.Options{AttachTargets: map[string]string{"anywher": "f"}})
	wantError(t, err, `did you mean "anywhere"`)
}

func TestObjectOfOnlyMaps(t *testing.T) {
	eachLoader(t, "maps_only", func(t *testing.T, load func(linux.Options) *linux.Collection) {
		c := load(linux.Options{Verify: true})
		check(t, c.Maps["shared"].Put(int32(1), int32(2)))
		_, err := c.Program("")
		wantError(t, err, "has no program")
	})
	_, err := bpfvm.Load(must(bpfvm.ReadFile(objectPath("maps_only")))(t), nil)
	wantError(t, err, "has no code")
}

func TestDamagedTypesStopOnlyWhatNeedsThem(t *testing.T) {
	load := func(object []byte) error {
		const header = "\x9f\xeb\x01\x00\x18" // of .BTF
		damaged := bytes.Replace(object, []byte(header), make([]byte, len(header)), 1)
		equal(t, "damaged", bytes.Equal(damaged, object), false)
		_, err := linux.Load(must(bpfvm.Parse(damaged))(t), nil)
		return err
	}
	check(t, load(cprograms.Named("calls").Committed(cprograms.Optimized)))
	for _, name := range []string{"maps_only", "relocations", "externs", "struct_ops"} {
		wantError(t, load(must(os.ReadFile(objectPath(name)))(t)), "BTF cannot be read")
	}
}

func TestStructOps(t *testing.T) {
	c := loadFile(t, objectPath("struct_ops"), nil)
	equal(t, "types", []any{c.Maps["halving"].Type(), c.Maps["optional"].Type(), c.Programs["start"].Type()}, []any{ebpf.StructOpsMap, ebpf.StructOpsMap, ebpf.StructOps})
	equal(t, "r0", must(c.Programs["threshold"].Run(encode(t, uint64(10)), nil))(t).Value, 5)

	table := &ebpf.MapSpec{Type: ebpf.StructOpsMap, KeySize: 4, ValueSize: 8, MaxEntries: 1, Contents: []ebpf.MapKV{{Key: uint32(0), Value: uint64(0)}}}
	c = must(linux.LoadCollectionSpec(&ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{"table": table}}, nil))(t)
	equal(t, "type", c.Maps["table"].Type(), ebpf.StructOpsMap)
}

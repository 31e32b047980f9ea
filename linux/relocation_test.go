package linux_test

import (
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

func otherKernel(t *testing.T) *btf.Spec {
	return must(btf.LoadSpec(objectPath("relocations_kernel")))(t)
}

func idOf(t *testing.T, types *btf.Spec, name string) uint64 {
	return uint64(must(types.TypeID(must(types.AnyTypeByName(name))(t)))(t))
}

// ask runs a program of relocations.c, and checks its answer: a number, or the text of an error.
func ask(t *testing.T, c *linux.Collection, program string, want any) {
	t.Helper()
	// In the kernel's record: before, narrow and after; a twin's disputed; widened; low, bits and signed_bits; was_bits.
	memory := [128]byte{0xaa, 6, 0xbb, 4: 3, 8: 1, 12: 2, 64: 0x0f, 0xe8, 0x01, 68: 77}
	check(t, must(c.Global("memory"))(t).Set(memory))
	_, err := c.Programs[program].Run(nil, nil)
	if text, ok := want.(string); ok {
		wantError(t, err, text)
		return
	}
	check(t, err)
	if n, ok := want.(int); ok {
		want = uint64(n)
	}
	equal[any](t, program, global[uint64](t, c, "answer"), want)
}

// libbpf 1.8 relocates each of these programs to the same instructions, or refuses it too.
func TestRelocations(t *testing.T) {
	kernel := otherKernel(t)
	answers := map[string]any{
		"in_anonymous_members": 20, "in_element": 36, "in_second_record": 20, "in_flexible_array": 40090, "size_of_array": 24,
		"past_array_exists": 0, "other_kind_exists": 0, "guarded": 5, "unguarded": "the kernel's types have no record.absent",

		"narrow_load": 6, "wide_load": uint64(2<<32 | 1), "narrow_store": 0xbb34aa,
		"signed_load": "only a pointer or an unsigned integer can be resized", "far_load": "the offset 40076 does not fit",

		"bitfield": 0x101, "signed_bitfield": -2, "former_bitfield": 77, "straddling_bitfield": 10,

		"size_of_typedef": 8, "size_of_absent": 0, "id_of_absent": 0, "union_exists": 0,
		"kernel_id": idOf(t, kernel, "part"), "local_id": idOf(t, must(btf.LoadSpec(objectPath("relocations")))(t), "part"),
		"prototype_exists": 1, "short_prototype_exists": 0, "subset_matches": 1, "other_sign_matches": 0,

		"enumerator": 8, "flavoured_enumerator": 7, "high_enumerator": -1 << 31, "wide_enumerator": uint64(0x1122334455),
		"absent_enumerator": "the kernel's types have no colour.BLUE",

		"twins_agree": 0, "twins_disagree": "several types of that name, and they disagree", "twin_is_chosen": 3,
	}
	c := loadFile(t, objectPath("relocations"), &linux.Options{KernelTypes: kernel})
	equal(t, "programs", len(c.Programs), len(answers))
	for program, want := range answers {
		ask(t, c, program, want)
	}
}

func TestRelocationsOfACollectionSpec(t *testing.T) {
	spec := must(ebpf.LoadCollectionSpec(objectPath("relocations")))(t)
	c := must(linux.LoadCollectionSpec(spec, &linux.Options{KernelTypes: otherKernel(t)}))(t)
	for program, want := range map[string]any{
		"in_element": 36, "bitfield": 0x101, "subset_matches": 1,
		// Here cilium/ebpf differs from libbpf.
		"narrow_load": 0x0300bb06, "high_enumerator": uint64(1 << 31), "size_of_absent": "the kernel's types have no absent",
	} {
		ask(t, c, program, want)
	}
}

func TestFlavoursWithoutKernelTypes(t *testing.T) {
	eachLoader(t, "flavours", func(t *testing.T, load func(linux.Options) *linux.Collection) {
		c, job := load(linux.Options{}), encode(t, []uint64{1, 7})
		for program, want := range map[string]uint64{"offset": 7, "exists": 7, "alone": 7, "rivals_agree": 1} {
			equal(t, program, must(c.Programs[program].Run(job, nil))(t).Value, want)
		}
		for program, want := range map[string]string{"lacking": "own job has no job___old.rank", "rivals_disagree": "rival___a.a depends on which"} {
			_, err := c.Programs[program].Run(job, nil)
			wantError(t, err, want)
			wantError(t, err, "--btf")
		}
	})
}

func TestFlavoursOfKfuncs(t *testing.T) {
	first := func(call *bpfvm.Call) (uint64, error) { return call.Arg(0), nil }
	for _, test := range []struct {
		program string
		options linux.Options
		want    uint64
	}{
		{"weak", linux.Options{}, 1},
		{"strong", linux.Options{}, 1},
		{"by_prototype", linux.Options{}, 0},
		{"by_prototype", linux.Options{Helpers: map[string]linux.HelperFunc{"versioned___two": first}}, 2},
		{"by_prototype", linux.Options{Helpers: map[string]linux.HelperFunc{"versioned": first}, KernelTypes: otherKernel(t)}, 2},
	} {
		equal(t, test.program, must(loadFile(t, objectPath("flavours"), &test.options).Programs[test.program].Run(tcp4, nil))(t).Value, test.want)
	}
	c := must(linux.LoadCollectionSpec(must(ebpf.LoadCollectionSpec(objectPath("flavours")))(t), nil))(t)
	equal(t, "as cilium/ebpf", must(c.Programs["weak"].Run(tcp4, nil))(t).Value, 0)
}

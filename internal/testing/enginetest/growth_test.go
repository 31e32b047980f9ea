package enginetest

import (
	"flag"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

var growthFrom = flag.Int("growth", 250, "how many parts the smaller of each awkward program has")

// each joins n copies of part, in which # is the copy's number and @ the next one's.
func each(n int, part string) string {
	var text strings.Builder
	for i := range n {
		text.WriteString(strings.NewReplacer("#", fmt.Sprint(i), "@", fmt.Sprint(i+1)).Replace(part) + "\n")
	}
	return text.String()
}

// nest is each for n loops inside each other.
func nest(n int, top, bottom string) string {
	var text strings.Builder
	for i := n - 1; i >= 0; i-- {
		text.WriteString(strings.ReplaceAll(bottom, "#", fmt.Sprint(i)) + "\n")
	}
	return each(n, top) + text.String()
}

// slots is each for every word of the frame, with # as its distance below r10.
func slots(part string) string {
	var text strings.Builder
	for offset := 8; offset <= 512; offset += 8 {
		text.WriteString(strings.ReplaceAll(part, "#", fmt.Sprint(offset)) + "\n")
	}
	return text.String()
}

var (
	fillSlots = slots("r3 = *(u64 *)(r1 + #); *(u64 *)(r10 - #) = r3")
	sumSlots  = slots("r3 = *(u64 *)(r10 - #); r0 += r3")
)

// unknown sets r3 to something that the compiler cannot foresee.
const unknown = "r3 = *(u8 *)(r1 + 0);"

// awkward holds valid programs of n parts, each aimed at some step of loading.
var awkward = map[string]func(n int) string{
	"straight":        func(n int) string { return each(n, "r3 = *(u32 *)(r1 + 4); r0 ^= r3; r0 *= 77; r0 += r2") },
	"constants":       func(n int) string { return each(n, "r3 = 0x1234567# ll; r0 ^= r3; r0 *= r2") },
	"divisions":       func(n int) string { return each(n, "r0 += r2; r0 /= 3#1") },
	"diamonds":        func(n int) string { return each(n, unknown+"if r3 > 7 goto a#; r0 += r3; a#:") },
	"nested branches": func(n int) string { return nest(n, unknown+"if r3 > 7 goto +1; gotol a#", "r0 += r3; a#:") },
	"one merge":       func(n int) string { return each(n, unknown+"r0 += r3; if r3 > 7 goto +1; gotol end") + "end:" },
	"one header":      func(n int) string { return "top:" + each(n, unknown+"r0 += 1; if r3 > 7 goto +1; gotol top") },
	"loops in a row":  func(n int) string { return each(n, "r4 = 0; a#:"+unknown+"r0 += r3; r4 += 1; if r4 < r2 goto a#") },
	"nested loops":    func(n int) string { return nest(n, "a#: r0 += 1", unknown+"if r3 > 7 goto +1; gotol a#") },
	"irreducible": func(n int) string {
		return each(n, unknown+"if r3 > 7 goto b#; a#: r0 += 1; b#:"+unknown+"if r3 > 9 goto a#")
	},
	"irreducible nest": func(n int) string {
		return nest(n, unknown+"if r3 > 7 goto +1; gotol b#; a#: r0 += 1", "b#:"+unknown+"if r3 > 9 goto +1; gotol a#")
	},
	"constants in nested loops": func(n int) string {
		return nest(n, "a#: r3 = 0x1234567# ll; r0 ^= r3", unknown+"if r3 > 7 goto +1; gotol a#")
	},
	"constants in an irreducible nest": func(n int) string {
		const use = "r3 = 0x1234567# ll; r0 ^= r3;"
		return nest(n, use+unknown+"if r3 > 7 goto +1; gotol b#; a#:"+use, "b#:"+unknown+"if r3 > 9 goto +1; gotol a#")
	},
	"invariants in nested loops": func(n int) string {
		return nest(n, "a#: r3 = r2; r3 *= 3#1; r0 ^= r3", unknown+"if r3 > 7 goto +1; gotol a#")
	},
	"reuse in nested loops": func(n int) string {
		return nest(n, "r3 = r2; r3 *= 3#1; r0 ^= r3; a#: r3 = r2; r3 *= 3#1; r0 ^= r3", unknown+"if r3 > 7 goto +1; gotol a#")
	},
	"reuse past branches": func(n int) string {
		products := each(150, "r4 = r2; r4 *= 3#1; *(u64 *)(r1 + 8) = r4")
		return products + each(n, unknown+"if r3 > 7 goto +1; *(u8 *)(r1 + 1) = 0") + products
	},
	"slots in a merge": func(n int) string {
		return fillSlots + each(n, unknown+"if r3 > 7 goto +1; gotol end") + slots("*(u64 *)(r10 - #) = 0") + "end:" + sumSlots
	},
	"slots in nested loops": func(n int) string {
		return each(n, "a#: r0 += 1") + fillSlots + nest(n, "", unknown+"if r3 > 7 goto +1; gotol a#") + sumSlots
	},
	"slots that rotate": func(n int) string {
		return fillSlots + "top:" + slots("r3 = *(u64 *)(r10 - #); *(u64 *)(r10 - #) = r4; r4 = r3") + each(n, unknown+"if r3 > 7 goto +1; gotol top") + sumSlots
	},
	"links": func(n int) string {
		return "*(u64 *)(r1 + 0) = r1;" + each(n, "a#: r1 = *(u64 *)(r1 + 0); r0 = *(u8 *)(r1 + 8); if r0 != 0 goto a#")
	},
	"copies": func(n int) string {
		return "r0 = *(u8 *)(r1 + 99); r2 &= 7; r2 += r1;" + each(n, each(4, "r0 = *(u8 *)(r2 + #); *(u8 *)(r1 + #) = r0")+"*(u64 *)(r1 + 16) = 0")
	},
	"probes":       func(n int) string { return each(n, "r2 = *(u64 *)(r2 + 8); r0 += r2") },
	"atomics":      func(n int) string { return each(n, "r0 = atomic_fetch_add((u64 *)(r1 + 0), r0)") },
	"packet loads": func(n int) string { return each(n, "r0 = *(u8 *)skb[r0]") },
	"helpers":      func(n int) string { return each(n, "r1 = r0; call 1") },
	"functions":    func(n int) string { return each(n, "call f#") + "exit;" + each(n, "f#: r0 += r2; exit") },
	"call chain":   func(n int) string { return each(n, "f#: call f@; call f@; r0 += 1; exit") + fmt.Sprintf("f%d:", n) },
	"callx": func(n int) string {
		return each(8, "r6 = code_addr(f#)") + each(n, "callx r0") + "exit;" + each(8, "f#: r0 = r1; r0 += r2; r0 += r3; r0 += r4; r0 += r5; exit")
	},
	"callbacks": func(n int) string {
		return each(n, "r6 = code_addr(f#); callx r0") + "exit;" + each(n, "f#: r0 = r1; exit")
	},
	"programs": func(n int) string { return each(n, "r0 = r2; call f; exit") + "f:" + each(60, "r0 *= r0") },
	"searches": func(n int) string {
		return "r6 = r2\n" + each(n, "*(u64 *)(r10 - 8) = r6; r2 = r10; r2 += -8; r1 = map_by_idx(0); call 1; if r0 == 0 goto +1; r6 = *(u64 *)(r0 + 0)")
	},
	"maps": func(n int) string { return each(n, "r1 = map_by_fd(#); r0 ^= r1") },
}

// awkwardModule returns what to load for one of awkward.
func awkwardModule(t *testing.T, name string, n int) (*bpfvm.Spec, bpfvm.Options) {
	t.Helper()
	code, err := asm.Assemble(awkward[name](n) + "exit")
	if err != nil {
		t.Fatal(err)
	}
	o := object.FromCode(code, isa.LittleEndian)
	options := bpfvm.Options{Helpers: map[int32]bpfvm.Helper{1: {Func: func(*bpfvm.Call) (uint64, error) { return 0, nil }}}}
	switch name {
	case "programs":
		addFunctions(o, n)
	case "probes":
		return (*bpfvm.Spec)(object.HideFor(o, marker{})), options
	case "searches":
		m, err := newIndexedMap(1)
		if err != nil {
			t.Fatal(err)
		}
		options.Maps, options.Helpers[1] = []*bpfvm.Map{m.describe()}, bpfvm.Helper{Func: options.Helpers[1].Func, LooksUp: true}
	case "maps":
		for fd := range int32(n) {
			options.Maps = append(options.Maps, &bpfvm.Map{FD: fd})
		}
	}
	return (*bpfvm.Spec)(object.Hide(o)), options
}

func addFunctions(o *object.Object, n int) {
	const size = 3
	o.Functions = nil
	for i := range n {
		o.Functions = append(o.Functions, object.Function{Name: fmt.Sprint("p", i), Start: size * i, End: size * (i + 1), Program: true})
	}
}

// What loading allocates is the same on any machine, so it is what is held to a
// limit. Times are only logged: to see them grow, use -v and a larger -growth.
func TestLoadingGrowsLinearly(t *testing.T) {
	if testing.Short() {
		t.Skip("this tests the passes, which are the same everywhere")
	}
	const factor = 4
	for name := range awkward {
		t.Run(name, func(t *testing.T) {
			load := func(n int) (perInstruction float64) {
				spec, options := awkwardModule(t, name, n)
				var before, after runtime.MemStats
				runtime.GC()
				runtime.GC() // which empties the compiler's pools
				runtime.ReadMemStats(&before)
				start := time.Now()
				module, err := bpfvm.Load(spec, &options)
				if err != nil {
					t.Fatal(err)
				}
				defer module.Close()
				elapsed, size := time.Since(start), float64(len(object.Reveal((*object.Opaque)(spec)).Code))
				runtime.ReadMemStats(&after)
				perInstruction = float64(after.TotalAlloc-before.TotalAlloc) / size
				t.Logf("%.0f instructions, each taking %.0f bytes and %.1f µs (%v)", size, perInstruction, elapsed.Seconds()*1e6/size, module.Engine())
				return perInstruction
			}
			if small, large := load(*growthFrom), load(factor**growthFrom); large > 1.5*small {
				t.Errorf("%d times the program takes %.1f times the memory for each instruction", factor, large/small)
			}
		})
	}
}

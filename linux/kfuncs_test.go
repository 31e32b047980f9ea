package linux_test

import (
	"errors"
	"math"
	"math/bits"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

func TestDynptrsAsLinux(t *testing.T) {
	const text = "abcdefghijklmnopqrstuvwxyz"
	compare(t, objectPath("kfuncs"), func(tr *transcript) {
		offsets, sizes := of(0, 3, 38, 56, 70, 74, 80, -1), of(0, 4, 11, 80)
		tr.ask("in_memory", text, offsets, sizes, of(0, 1, 4, 8))
		tr.ask("in_skb", text, offsets, sizes, of(0, 1, 2, 4, 8, 16))
		tr.ask("in_filter", text, offsets, sizes)
		tr.ask("in_xdp", text, offsets, sizes, of(0, 1, 8))
		tr.ask("probe_into", text, of(0, 20, 40), of(0, 1, 5, 30))
		tr.events("ring")
		for _, size := range of(0, 5, 20, 5000, 1<<24) {
			tr.ask("in_ring", "", of(0, 3, 19), of(size), of(0, 1, 8))
			tr.note("%q", tr.events("ring"))
		}
		tr.ask("drain", "", of(0), of(0, 1, 4))
	})
}

func TestStringsAsLinux(t *testing.T) {
	texts := []string{"", "a", "abcabc", "ABCabd", "ca", "bc", "abd", "\xc9\x7f", "\xe9\x80"}
	compare(t, objectPath("kfuncs"), func(tr *transcript) {
		for _, a := range texts {
			tr.ask("search", a, of(0, 1, 3, 6, 7, -1), of(0, 'a', 'c', 'z', 0xc9), of(1))
			for _, b := range texts {
				tr.ask("compare", a+strings.Repeat("\x00", 40-len(a))+b, of(0, 2, 3, 4, -1))
			}
		}
		tr.ask("search", "", of(0, 4), of('a'), of(0, 0x7ffc0000, -4096))
		tr.ask("search", "a\xc9", of(4), of(0xc9-0x100, 0x100, 0x100+'a', 1<<32+'a'), of(1))
		tr.askAsTask("copy_nothing", "", of(0, 0x7ffc0000, -4096), of(0, 1, 2))
	})
}

// The rules that Linux prints these by are odd: see the tests of marshal.Show.
func TestOddTypesAgreeWithLinux(t *testing.T) {
	inLinux := loadInLinux(t, objectPath("kfuncs"))
	types, err := btf.LoadKernelSpec()
	if err != nil {
		t.Skip("needs the kernel's BTF:", err)
	}
	var ids []int64
	for name := range strings.FieldsSeq(`tap_filter kset_uevent_ops nft_rhash_ctx ms_hyperv_tsc_page netns_bpf mmu_page_path latch_tree_node
		net_device_path_ctx OpenLogicalChannel_forwardLogicalChannelParameters double`) {
		if found, err := types.AnyTypesByName(name); err == nil { // Which there are depends on the kernel's configuration.
			ids = append(ids, int64(must(types.TypeID(found[0]))(t)))
		}
	}
	observe := func(m machine) []string {
		tr := &transcript{machine: m, T: t}
		for _, text := range []string{"", strings.Repeat("\x01\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00ab\x00\x00", 5)} {
			tr.ask("typed", text, ids, of(4, 5, 7, 13))
		}
		return tr.lines
	}
	want := observe(inLinux)
	onEachEngine(t, "kfuncs", linux.Options{KernelTypes: types}, func(b bench) { reportDifferences(b.T, observe(ours{b.Collection, b.T}), want) })
}

func TestFormatsAsLinux(t *testing.T) {
	compare(t, objectPath("kfuncs"), func(tr *transcript) {
		tr.ask("formats", "", of(0), of(0, 1, 6, 7))
		tr.ask("formats", "", of(0, 66, 67, 70, 71, 74, 75, 76, 78, 79, 80), of(2, 3, 4, 5))
	})
}

func TestExceptionsAsLinux(t *testing.T) {
	compare(t, objectPath("kfuncs"), func(tr *transcript) { tr.ask("throw", "", of(0, 2, -1, 1<<32+5)) })
}

func TestExceptionCallback(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c := loadFile(t, objectPath("catch"), &linux.Options{Engine: engine})
		if result, err := c.Programs["caught"].Run(tcp4, nil); bits.UintSize == 32 {
			wantError(t, err, "on a 32-bit host")
		} else {
			equal(t, "r0", must(result, err)(t).Value, 105)
		}

		// An exception also ends the program that made a tail call from a function.
		other := loadFile(t, objectPath("kfuncs"), &linux.Options{Engine: engine})
		check(t, errors.Join(other.Maps["ios"].Put(uint32(0), &io{A: 9}), c.Maps["jumps"].Put(uint32(0), other.Programs["throw"])))
		result := must(c.Programs["calls_out"].Run(tcp4, nil))(t)
		equal(t, "r0 and the mark", []uint32{uint32(result.Value), le.Uint32(result.Context[8:])}, []uint32{9, 0})
	})
}

func TestUserRingBuffer(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c := loadFile(t, objectPath("kfuncs"), &linux.Options{Engine: engine})
		for _, sample := range []string{"one.", "two.", "three"} {
			check(t, c.Maps["samples"].Put(nil, sample))
		}
		if err := c.Maps["samples"].Put(nil, make([]byte, 4096)); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("a sample as large as the ring gives %v", err)
		}
		x := io{A: 2}
		check(t, c.Maps["ios"].Put(uint32(0), &x))
		for _, want := range []uint64{2, 1, 0} {
			equal(t, "samples", must(c.Programs["drain"].Run(tcp4, nil))(t).Value, want)
		}
		check(t, c.Maps["ios"].Lookup(uint32(0), &x))
		equal(t, "their starts", string(x.Out[:13]), "one.two.thre\x00")
	})
}

func TestListsAndTreesAsLinux(t *testing.T) {
	compare(t, objectPath("objects"), func(tr *transcript) {
		random := rand.New(rand.NewPCG(1, 2))
		for i := range int64(1500) {
			tr.ask("list", "", of(i), of(random.Int64N(2)), of(random.Int64N(2)))
			tr.ask([]string{"plant", "prune", "prune"}[random.IntN(3)], "", of(random.Int64N(60)))
			if i%100 == 0 {
				tr.ask("exchange", "", of(i))
				tr.ask("per_cpu", "", of(0, 1, 100000))
				var holder [72]byte
				check(tr, tr.table("holders").Lookup(uint32(0), &holder))
				tr.note("%x %x", holder[:16], holder[32:]) // Linux shows an empty list with its own addresses.
			}
			if i%600 == 0 { // which empties all that the value holds
				tr.put("holders", uint32(0), []byte(strings.Repeat("x", 72)))
			}
		}
	})
}

// An alarm mirrors objects.c.
type alarm struct {
	Fired, Key       int64
	Timer            [2]uint64
	Again, Cancelled int64
}

// The steps of its program timer.
const initialise, setCallback, start, cancel, remove = 1, 2, 4, 8, 16

func (tr *transcript) steps(key uint32, steps int64, delay time.Duration) {
	tr.ask("timer", string(encode(tr, delay)), of(int64(key)), of(steps), of(1))
}

func TestTimersAsLinux(t *testing.T) {
	compare(t, objectPath("objects"), func(tr *transcript) {
		for key := range uint32(4) {
			tr.put("alarms", key, alarm{Timer: [2]uint64{1, 2}, Again: int64(key%2) * 1000})
		}
		tr.ask("timer", "", of(0), of(setCallback, start, cancel))
		tr.ask("timer", "", of(0), of(initialise), of(2, 16, 7, 0))
		tr.ask("timer", "", of(0), of(start, setCallback|cancel, start))
		tr.ask("timer", "", of(0), of(setCallback|start), of(4))
		tr.steps(0, start, 0)
		tr.steps(1, initialise|setCallback|start, 0)
		tr.steps(2, initialise|setCallback|start, time.Hour)
		tr.steps(3, initialise|setCallback|start|remove, time.Hour)
		tr.askAsTask("queue", "", of(1), of(4, 2))
		tr.askAsTask("queue", "", of(1), of(7), of(1, 0))
		tr.wait()
		tr.steps(2, cancel, 0)
		tr.steps(2, cancel, 0)
		tr.put("alarms", uint32(0), alarm{Fired: 7})
		tr.steps(0, initialise, 0)
		tr.noteContents("alarms")
		tr.noteContents("jobs")
	})
}

func TestTimersKeepToTheClock(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		now := time.Hour
		options := &linux.Options{Engine: engine, Clock: func() time.Duration { return now }}
		owner := loadFile(t, objectPath("objects"), options)
		options.MapReplacements = map[string]*linux.Map{"alarms": owner.Maps["alarms"]}
		c := loadFile(t, objectPath("objects"), options)
		tr := &transcript{machine: ours{c, t}, T: t}
		for key := range uint32(4) {
			tr.put("alarms", key, alarm{Again: int64(time.Second)})
		}
		tr.steps(0, initialise|setCallback|start, time.Minute)
		tr.steps(1, initialise|setCallback|start|remove, time.Minute)
		tr.steps(2, initialise|setCallback|start, math.MaxInt64)
		tr.steps(3, initialise|setCallback|start, time.Minute)
		tr.put("alarms", uint32(3), alarm{})
		for _, step := range []struct {
			now, last time.Duration
			fired     int
		}{{time.Minute - 1, -time.Hour, 0}, {time.Minute, time.Minute, 1}, {time.Hour, time.Minute + 2*time.Second, 2}} {
			var last time.Duration
			now = time.Hour + step.now
			equal(t, "calls", len(must(owner.RunTimers(t.Context(), nil))(t)), step.fired)
			check(t, c.Maps["times"].Lookup(uint32(0), &last))
			equal(t, "the time of the last", last-time.Hour, step.last)
		}
	})
}

func TestObjectsAreFreed(t *testing.T) {
	c := loadFile(t, objectPath("objects"), &linux.Options{MaxMemory: 1 << 16})
	tr := &transcript{machine: ours{c, t}, T: t}
	for range 2000 {
		for _, program := range []string{"list", "plant", "exchange", "per_cpu"} {
			tr.ask(program, "", of(1))
		}
		tr.put("holders", uint32(0), make([]byte, 72))
	}
	var err error
	for i := 0; i < 1000 && err == nil; i++ {
		_, err = c.Programs["plant"].Run(tcp4, nil)
	}
	wantError(t, err, "memory is used up")
}

func TestDroppingWhatIsNotOwned(t *testing.T) {
	twice := func(call *bpfvm.Call) (uint64, error) {
		must(linux.Builtin("bpf_obj_drop_impl")(call))(t)
		return linux.Builtin("bpf_obj_drop_impl")(call)
	}
	c := loadFile(t, objectPath("objects"), &linux.Options{Helpers: map[string]linux.HelperFunc{"bpf_obj_drop_impl": twice}})
	must(c.Programs["exchange"].Run(tcp4, nil))(t)
	_, err := c.Programs["exchange"].Run(tcp4, nil)
	wantError(t, err, "not an object that the program owns")
}

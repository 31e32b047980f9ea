package linux_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// The programs here do what Linux's verifier would refuse. They run only on our engines.

// assemble loads code with a map for each definition, named m0, m1 and so on.
func assemble(t testing.TB, options linux.Options, code string, definitions ...ebpf.MapSpec) (*linux.Collection, *linux.Program) {
	t.Helper()
	text := ".globl main\nmain:\n" + code + "\n.section maps,\"aw\"\n"
	for i, d := range definitions {
		text += fmt.Sprintf(".globl m%d\nm%[1]d: .long %d, %d, %d, %d, %d\n", i, uint32(d.Type), d.KeySize, d.ValueSize, d.MaxEntries, d.Flags)
	}
	o := must(must(assembler.Assemble(text))(t).Link("test.s"))(t)
	c := must(linux.Load((*bpfvm.Spec)(object.Hide(o)), &options))(t)
	t.Cleanup(func() { check(t, c.Close()) })
	return c, c.Programs["main"]
}

func definition(kind ebpf.MapType, key, value, entries, flags uint32) ebpf.MapSpec {
	return ebpf.MapSpec{Type: kind, KeySize: key, ValueSize: value, MaxEntries: entries, Flags: flags}
}

// lookUp finds the key at the top of the stack in m0.
const lookUp = "r1 = m0 ll; r2 = r10; r2 += -4; call bpf_map_lookup_elem\n"

func wantFault(t *testing.T, p *linux.Program, kind bpfvm.FaultKind, text string) {
	t.Helper()
	_, err := p.Run(tcp4, nil)
	if wantError(t, err, text); !errors.Is(err, kind) {
		t.Errorf("got %v, want a fault of kind %v", err, kind)
	}
}

func TestMisuseFaults(t *testing.T) {
	hash, ring := definition(ebpf.Hash, 4, 12, 4, 0), definition(ebpf.RingBuf, 0, 0, 4096, 0)
	const reserve = "r1 = m0 ll; r2 = 16; r3 = 0; call bpf_ringbuf_reserve; r6 = r0; r1 = r0; r2 = 0\n"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, test := range []struct {
			code string
			m0   ebpf.MapSpec
			kind bpfvm.FaultKind
			text string
		}{
			{lookUp + "r0 = *(u8 *)(r0 + 12)", hash, bpfvm.OutOfBounds, "m0 value+12"},
			{lookUp + "*(u8 *)(r0 + 0) = 1", definition(ebpf.Hash, 4, 12, 4, 128), bpfvm.ReadOnly, "m0 value"},
			{lookUp + "*(u8 *)(r0 + 0) = 1", definition(ebpf.Array, 4, 12, 4, 128), bpfvm.ReadOnly, "m0"},
			{"r1 = m0 ll; r2 = r10; r2 += -4; call bpf_map_delete_elem", definition(ebpf.Hash, 4, 12, 4, 128), bpfvm.HelperFailed, "BPF_F_RDONLY_PROG"},
			{"r1 = m0 ll; r2 = r10; call bpf_map_lookup_elem", hash, bpfvm.OutOfBounds, "bpf_map_lookup_elem: read of 4 bytes"},
			{"r1 = 5; call bpf_map_lookup_elem", hash, bpfvm.BadCall, "0x5 is not a map"},
			{lookUp, ring, bpfvm.HelperFailed, "cannot do this to m0, a map of type ringbuf"},
			{reserve + "*(u8 *)(r6 + 16) = 1", ring, bpfvm.OutOfBounds, "ring buffer record+16"},
			{reserve + "call bpf_ringbuf_submit; *(u8 *)(r6 + 0) = 1", ring, bpfvm.OutOfBounds, "ring buffer record"},
			{reserve + "call bpf_ringbuf_submit; r1 = r6; call bpf_ringbuf_submit", ring, bpfvm.HelperFailed, "not a record"},
			{lookUp + "r6 = r0; r1 = r0; call bpf_spin_lock; r1 = r6; r1 += 4; call bpf_spin_lock", hash, bpfvm.HelperFailed, "already holds"},
			{lookUp + "r1 = r0; call bpf_spin_unlock", hash, bpfvm.HelperFailed, "does not hold"},
			{lookUp + "r1 = r0; r1 += 1; call bpf_spin_lock", hash, bpfvm.HelperFailed, "not aligned"},
			{"r1 = r10; r1 += -4; call bpf_spin_lock", hash, bpfvm.HelperFailed, "not on the stack"},
			{"call bpf_skb_vlan_pop", hash, bpfvm.HelperFailed, "a program of type xdp cannot call this helper"},
			{"call 9999", hash, bpfvm.HelperFailed, "helper_9999: this function is not built in"},
			// A bound in the context is only the program's own opinion.
			{"*(u32 *)(r1 + 4) = -1; r1 = *(u32 *)(r1 + 0); r0 = *(u8 *)(r1 + 74)", hash, bpfvm.OutOfBounds, "packet+74"},
			{"r6 = r1; r2 = -10; call bpf_xdp_adjust_tail; r1 = *(u32 *)(r6 + 0); r0 = *(u8 *)(r1 + 64)", hash, bpfvm.OutOfBounds, "packet+64"},
		} {
			c, p := assemble(t, linux.Options{Engine: engine, Type: ebpf.XDP}, test.code+"\nexit", test.m0)
			_ = c.Maps["m0"].Put(uint32(0), [12]byte{}) // A ring buffer has no entries.
			wantFault(t, p, test.kind, test.text)
		}
	})
}

func TestAValueOutlivesItsEntry(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c, p := assemble(t, linux.Options{Engine: engine}, lookUp+`r6 = r0
			r1 = m0 ll; r2 = r10; r2 += -4; call bpf_map_delete_elem
			r0 = *(u64 *)(r6 + 0); *(u64 *)(r6 + 0) = -1; exit`, definition(ebpf.PerCPUHash, 4, 8, 1, 0))
		check(t, c.Maps["m0"].Put(uint32(0), []uint64{1 << 40}))
		equal(t, "r0, all 64 bits of it for a program without a type", must(p.Run(nil, nil))(t).Value, 1<<40)
		var values []uint64
		check(t, errors.Join(c.Maps["m0"].Put(uint32(1), values), c.Maps["m0"].Lookup(uint32(1), &values)))
		equal(t, "the next value in that memory", values, []uint64{0})
	})
}

func TestAFaultGivesBackLocksAndRecords(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c, p := assemble(t, linux.Options{Engine: engine, Budget: 1000}, `
			r1 = m1 ll; r2 = 8; r3 = 0; call bpf_ringbuf_reserve; *(u64 *)(r0 + 0) = -1
			r1 = m1 ll; r2 = r10; r2 += -8; r3 = 3; r4 = 0; call bpf_ringbuf_output
			`+lookUp+"r1 = r0; call bpf_spin_lock; r0 = *(u8 *)(r0 + 0); exit",
			definition(ebpf.Array, 4, 8, 1, 0), definition(ebpf.RingBuf, 0, 0, 4096, 0))
		for range 300 {
			wantFault(t, p, bpfvm.OutOfBounds, "read of 1 byte")
			equal(t, "events", slices.Collect(c.Maps["m1"].Events()), []linux.Event{{Data: make([]byte, 3)}})
		}
	})
}

func TestWaitingForALockEnds(t *testing.T) {
	const code = lookUp + "*(u32 *)(r0 + 0) = 1; r1 = r0; call bpf_spin_lock; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		_, p := assemble(t, linux.Options{Engine: engine, Budget: 1e6}, code, definition(ebpf.Array, 4, 8, 1, 0))
		wantFault(t, p, bpfvm.OutOfBudget, "budget")
		_, p = assemble(t, linux.Options{Engine: engine, Budget: math.MaxUint64}, code, definition(ebpf.Array, 4, 8, 1, 0))
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		defer cancel()
		if _, err := p.RunContext(ctx, nil, nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

func TestHelpersChargeForTheirWork(t *testing.T) {
	const big = lookUp + "r7 = r0\n"
	for name, code := range map[string]string{
		"checksum": big + "r1 = r7; r2 = 65536; r3 = 0; r4 = 0; call bpf_csum_diff",
		"probe":    big + "r1 = r7; r2 = 65536; r3 = 0; call bpf_probe_read",
		"update":   big + "r1 = m0 ll; r2 = r7; r3 = r7; r4 = 0; call bpf_map_update_elem",
		"reserve":  "r1 = m1 ll; r2 = 65536; r3 = 0; call bpf_ringbuf_reserve",
		"resize":   "r6 = r1; r2 = 16000; call bpf_skb_change_tail; r1 = r6; r2 = 1; call bpf_skb_change_head",
		"pad":      `r1 = 0x643939393925 ll; *(u64 *)(r10 - 8) = r1; r1 = r10; r1 += -8; r2 = 8; call bpf_trace_printk`,
		"bad verb": `r1 = 0x25643939393925 ll; *(u64 *)(r10 - 8) = r1; r1 = r10; r1 += -8; r2 = 8; call bpf_trace_printk`,
		"walk":     "r1 = m2 ll; r2 = main ll; call bpf_for_each_map_elem",
	} {
		c, p := assemble(t, linux.Options{Engine: bpfvm.Interpreter, Budget: 3000, Type: ebpf.SchedCLS}, code+"\nexit",
			definition(ebpf.Array, 4, 65536, 1, 0), definition(ebpf.RingBuf, 0, 0, 1<<20, 0), definition(ebpf.Hash, 4, 4, 5000, 0))
		for i := range uint32(5000) {
			check(t, c.Maps["m2"].Put(i, i))
		}
		if _, err := p.Run(tcp4, nil); !errors.Is(err, bpfvm.OutOfBudget) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestNestedWalksAreBounded(t *testing.T) {
	c, p := assemble(t, linux.Options{}, "r1 = m0 ll; r2 = main ll; r4 = 0; call bpf_for_each_map_elem; exit", definition(ebpf.Hash, 1<<20, 4, 2, 0))
	check(t, c.Maps["m0"].Put(make([]byte, 1<<20), uint32(0)))
	wantFault(t, p, bpfvm.HelperFailed, "more than 16 MiB of keys")
}

func heapSize() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // The second collection frees what is in pools.
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMemoryFollowsUse(t *testing.T) {
	const limit, update, push = 4 << 20, "r2 = r10; r2 += -8; r3 = r10; r3 += -64; r4 = 0; call bpf_map_update_elem", "r2 = r10; r2 += -64; r3 = 0; call bpf_map_push_elem"
	for _, test := range []struct {
		m0  ebpf.MapSpec
		add string
	}{
		{definition(ebpf.Hash, 8, 64, math.MaxUint32, 0), update},
		{definition(ebpf.LRUCPUHash, 8, 64, math.MaxUint32, 0), update},
		{definition(ebpf.LPMTrie, 8, 64, math.MaxUint32, 1), update},
		{definition(ebpf.PerCPUArray, 4, 64, math.MaxUint32, 0), "r2 = r10; r2 += -4; call bpf_map_lookup_elem"},
		{definition(ebpf.Queue, 0, 64, math.MaxUint32, 0), push},
		{definition(ebpf.BloomFilter, 0, 64, math.MaxUint32, 0), push},
		{definition(ebpf.RingBuf, 0, 0, 1<<31, 0), "r2 = r10; r2 += -64; r3 = 64; r4 = 0; call bpf_ringbuf_output"},
	} {
		t.Run(test.m0.Type.String(), func(t *testing.T) {
			before := heapSize()
			c, p := assemble(t, linux.Options{MaxMemory: limit, CPUs: 4},
				"*(u32 *)(r10 - 8) = 32\nagain: r6 += 1; *(u32 *)(r10 - 4) = r6; r1 = m0 ll\n"+test.add+"\ngoto again", test.m0)
			if grown := heapSize() - before; grown > limit/8 {
				t.Errorf("the empty map takes %d bytes", grown)
			}
			wantFault(t, p, bpfvm.HelperFailed, "memory is used up")
			if grown := heapSize() - before; grown > limit*3/2 || grown < limit/4 {
				t.Errorf("the full map takes %d bytes, under a limit of %d", grown, limit)
			}
			runtime.KeepAlive(c)
		})
	}
	m := must(linux.NewMap(new(definition(ebpf.Hash, 4, 4, 1000, 0)), &linux.Options{MaxMemory: 1}))(t)
	if err := m.Put(uint32(0), uint32(0)); !errors.Is(err, syscall.ENOMEM) {
		t.Errorf("got %v", err)
	}
}

// TestAnyResizes gives odd packets to sequences of helpers, whose effects on each other's offsets could go wrong.
func TestAnyResizes(t *testing.T) {
	c, random := loadFile(t, objectPath("packets"), nil), rand.New(rand.NewPCG(3, 0))
	steps := slices.Concat(
		calls("skb_vlan_push", of(0x8100)), calls("skb_vlan_pop", of(0, 0)), calls("skb_change_head", of(1, 300)), calls("skb_change_tail", of(0, 14, 17, 40, 900)),
		calls("skb_change_proto", of(0x800, 0x86dd)), calls("skb_adjust_room", of(-20, 8), of(0, 1), of(0, 18)), calls("get_hash_recalc"),
		calls("skb_load_bytes_relative", of(0), of(4), of(0, 1)),
	)
	for range 10000 {
		var s script
		for i := range s.Steps {
			s.Steps[i] = steps[random.IntN(len(steps))]
		}
		check(t, c.Maps["scripts"].Put(uint32(0), &s))
		packet := assorted[random.IntN(len(assorted))]
		options := &linux.RunOptions{Meta: make([]byte, 4*random.IntN(2)), Context: [8]uint32{4: uint32(of(0, 8, 0x81)[random.IntN(3)]), 5: random.Uint32N(2)}}
		if _, err := c.Programs["on_tc"].Run(packet[:min(len(packet), random.IntN(100))], options); err != nil {
			t.Fatalf("%v: %+v", s.Steps, err)
		}
	}
}

func TestXDPMetadata(t *testing.T) {
	// The program adds metadata, marks it, and moves the head.
	const code = `r6 = r1; r2 = %d; call bpf_xdp_adjust_meta; if r0 != 0 goto out
		r1 = *(u32 *)(r6 + 8); *(u8 *)(r1 + 0) = 9
		r1 = r6; r2 = %d; call bpf_xdp_adjust_head
		out: exit`
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, test := range []struct {
			meta, head, result int32
			given, want        []byte
		}{
			{-4, 0, 0, nil, []byte{9, 0, 0, 0}},
			{-4, 20, 0, []byte{1, 2, 3, 4}, []byte{9, 0, 0, 0, 1, 2, 3, 4}},
			{4, 0, 0, []byte{1, 2, 3, 4, 5, 6, 7, 8}, []byte{9, 6, 7, 8}},
			{-216, -1, -22, nil, []byte{9, 215: 0}},
			{-220, 0, -22, nil, nil},
			{4, 0, -22, nil, nil},
			{-6, 0, -13, nil, nil},
		} {
			_, p := assemble(t, linux.Options{Engine: engine, Type: ebpf.XDP}, fmt.Sprintf(code, test.meta, test.head))
			result := must(p.Run(tcp4, &linux.RunOptions{Meta: test.given}))(t)
			equal(t, "result", int32(result.Value), test.result)
			equal(t, "metadata", result.Meta, test.want)
			equal(t, "packet", result.Data, tcp4[max(test.head, 0):])
		}
	})
}

func TestNothingIsLeftFromAnEarlierRun(t *testing.T) {
	// The program grows the packet both ways, and returns whether it found only zeros before it filled them.
	_, p := assemble(t, linux.Options{Type: ebpf.XDP}, `r6 = r1; r7 = *(u32 *)(r6 + 16); *(u32 *)(r6 + 16) = 1
		r2 = -200; call bpf_xdp_adjust_head; r1 = r6; r2 = 200; call bpf_xdp_adjust_tail
		r1 = *(u32 *)(r6 + 0); r2 = *(u32 *)(r6 + 4)
		next: r3 = *(u8 *)(r1 + 0); r7 |= r3; *(u8 *)(r1 + 0) = 1; r1 += 1; if r1 < r2 goto next
		r0 = r7; exit`)
	runner := must(p.NewRunner(nil))(t)
	for _, length := range []int{1000, 20, 500, 500} {
		equal(t, "what was left", must(runner.Run(make([]byte, length)))(t).Value, 0)
	}
}

func TestPacketType(t *testing.T) {
	_, p := assemble(t, linux.Options{Type: ebpf.SocketFilter}, "r0 = *(u32 *)(r1 + 4); r1 = *(u32 *)(r1 + 0); r1 <<= 8; r0 |= r1; exit")
	own := [6]byte{2, 5: 1}
	for destination, want := range map[[6]byte]uint64{own: 0, {255, 255, 255, 255, 255, 255}: 1, {1}: 2, {2}: 3} {
		equal(t, "length and type", must(p.Run(slices.Concat(destination[:], tcp4[6:]), &linux.RunOptions{HardwareAddr: own}))(t).Value, 74<<8|want)
	}
}

func TestASocketBehindTheContext(t *testing.T) {
	_, p := assemble(t, linux.Options{Type: ebpf.CGroupSKB}, "r1 = *(u64 *)(r1 + 168); r0 = *(u32 *)(r1 + 4); exit")
	equal(t, "sk->family", must(p.Run(tcp4, &linux.RunOptions{Context: [25]uint64{21: bpfvm.ContextAddress + 192, 24: 10 << 32}}))(t).Value, 10)
}

// A Runner takes a short cut from its second run on, and must give what a fresh one would.
func TestRunnerAgreesWithRun(t *testing.T) {
	c, random := loadFile(t, objectPath("packets"), nil), rand.New(rand.NewPCG(4, 0))
	steps := []step{{}, {}, {}, {}, {}, {}, call("xdp_adjust_head", -8), call("xdp_adjust_head", 8), call("xdp_adjust_tail", 9), call("redirect", 1)}
	for _, options := range []*linux.RunOptions{nil, {Context: [6]uint32{3: 7, 4: 2}}, {Meta: []byte{1, 2, 3, 4}}} {
		runner := must(c.Programs["on_xdp"].NewRunner(options))(t)
		for range 300 {
			packet := assorted[random.IntN(len(assorted))]
			check(t, c.Maps["scripts"].Put(uint32(0), &script{Steps: [4]step{steps[random.IntN(len(steps))], steps[random.IntN(len(steps))]}}))
			equal(t, "result", describe(must(runner.Run(slices.Clone(packet)))(t)), describe(must(c.Programs["on_xdp"].Run(packet, options))(t)))
		}
	}
}

func TestRunsDoNotAllocate(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := &linux.Options{Engine: engine, MaxEntries: map[string]uint32{"ring": 1 << 20}}
		calls := loadFile(t, objectPath("calls"), options)
		check(t, calls.Maps["ios"].Put(uint32(0), &io{A: 30}))
		options.MaxEntries = nil
		firewall, packets := loadFile(t, objectPath("firewall"), options), loadFile(t, objectPath("packets"), options)
		check(t, packets.Maps["scripts"].Put(uint32(0), &script{Steps: [4]step{
			call("xdp_adjust_head", -20), call("redirect", 1), call("skb_adjust_room", 20), call("skb_vlan_push"),
		}}))
		_, churn := assemble(t, linux.Options{Engine: engine}, `call bpf_get_prandom_u32; *(u32 *)(r10 - 4) = r0
			r1 = m0 ll; r2 = r10; r2 += -4; r3 = r2; r4 = 0; call bpf_map_update_elem; exit`, definition(ebpf.LRUHash, 4, 4, 8, 0))
		for _, p := range []*linux.Program{
			firewall.Programs["filter"], packets.Programs["on_xdp"], packets.Programs["on_tc"], churn,
			calls.Programs["loop"], calls.Programs["lock"], calls.Programs["reserve"], calls.Programs["numbers"],
		} {
			runner, packet := must(p.NewRunner(nil))(t), slices.Clone(tcp4)
			if n := testing.AllocsPerRun(200, func() { _, _ = runner.Run(packet) }); n != 0 {
				t.Errorf("%s makes %v allocations a run", p.Name(), n)
			}
		}
	})
}

func TestConcurrentRuns(t *testing.T) {
	const workers, runs = 4, 2000
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := &linux.Options{Engine: engine, CPUs: workers}
		calls, firewall := loadFile(t, objectPath("calls"), options), loadFile(t, objectPath("firewall"), options)
		for source := range byte(50) {
			must(firewall.Programs["count"].Run(frame(60, ipv4(udp, source, 0)), nil))(t)
		}
		var group sync.WaitGroup
		for cpu := range workers {
			group.Go(func() {
				for i := range runs {
					_, errLock := calls.Programs["lock"].Run(tcp4, &linux.RunOptions{CPU: cpu})
					_, errCount := firewall.Programs["count"].Run(frame(60, ipv4(udp, byte(i%50), 0)), nil)
					var guarded [3]uint32
					errRead := calls.Maps["guarded"].LookupWithFlags(uint32(0), &guarded, ebpf.LookupLock)
					if err := errors.Join(errLock, errCount, errRead); err != nil || guarded[2] != 2*guarded[1] {
						t.Errorf("got %v, %v", guarded, err)
						return
					}
					firewall.Maps["flows"].Iterate().Next(nil, new(counters))
				}
			})
		}
		group.Wait()
		var guarded [3]uint32
		check(t, calls.Maps["guarded"].Lookup(uint32(0), &guarded))
		equal(t, "count under the lock", guarded[1], workers*runs)
		var flow, total counters
		for it := firewall.Maps["flows"].Iterate(); it.Next(nil, &flow); {
			total.Packets += flow.Packets
		}
		equal(t, "packets counted", total.Packets, 50+workers*runs)
	})
}

package enginetest

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/errno"
	"github.com/bpfvm/bpfvm/internal/progen"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/internal/store"
	"github.com/bpfvm/bpfvm/isa"
)

// A searched is a hash map from words to words, and a compiled program that uses it.
type searched struct {
	*store.Hash
	t       *testing.T
	program *bpfvm.Program
	finds   int // that were left to Go
}

// find puts in r0 what map 0 has for the key in r6.
const find = "*(u64 *)(r10 - 8) = r6; r2 = r10; r2 += -8; r1 = map_by_idx(0); call 1\n"

func newSearched(t *testing.T, kind ebpf.MapType, entries uint32, source string) *searched {
	t.Helper()
	m, err := store.New(&ebpf.MapSpec{Type: kind, KeySize: 8, ValueSize: 8, MaxEntries: entries}, 1, isa.LittleEndian, store.NewLimit(1<<30))
	if err != nil {
		t.Fatal(err)
	}
	s := &searched{Hash: m.Hash, t: t}
	module, err := bpfvm.Load(bpfvm.NewSpec(asm.MustAssemble(source), isa.LittleEndian), &bpfvm.Options{
		Helpers: map[int32]bpfvm.Helper{1: {LooksUp: true, Func: func(*bpfvm.Call) (uint64, error) { return 0, nil }}},
		Maps: []*bpfvm.Map{{Name: "m", KeySize: 8, Host: m.Hash, Find: func(key []byte, lane int) []byte {
			s.finds++
			return m.Hash.Find(key, lane)
		}}},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { module.Close() })
	if module.Engine() != bpfvm.Compiler {
		t.Skip("there is no compiler here")
	}
	if s.program, err = module.Program(""); err != nil {
		t.Fatal(err)
	}
	return s
}

func word(n uint64) []byte { return binary.LittleEndian.AppendUint64(nil, n) }

func (s *searched) put(key uint64) {
	if err := s.Update(word(key), word(key+1), 0, store.Any); err != errno.OK {
		s.t.Errorf("adding %d: %v", key, err)
	}
}

func (s *searched) expect(key, want uint64) {
	s.t.Helper()
	if got, err := s.program.Run(word(key)); got != want || err != nil {
		s.t.Fatalf("for the key %d, got %#x, %v, want %#x", key, got, err, want)
	}
}

const valueOfKey = "r6 = *(u64 *)(r1 + 0)\n" + find + "if r0 == 0 goto +1; r0 = *(u64 *)(r0 + 0); exit"

func TestSearchesRarelyNeedGo(t *testing.T) {
	const n = 4000
	s := newSearched(t, ebpf.Hash, n, valueOfKey)
	for key := range uint64(n) {
		s.put(2 * key)
	}
	for key := range uint64(2 * n) {
		s.expect(key, (key+1)*(1-key%2))
	}
	if s.finds > 2*n/20 {
		t.Errorf("%d of %d searches were left to Go", s.finds, 2*n)
	}
}

func TestSearchCountsAsAUse(t *testing.T) {
	s := newSearched(t, ebpf.LRUHash, 4, valueOfKey)
	for key := range uint64(100) {
		s.put(key)
		s.expect(0, 1)
	}
}

// However many values a run finds, each has the next slot the first time, and the same one after that.
func TestSearchesLendAsGoDoes(t *testing.T) {
	const n = 3 * sandbox.FewLoans
	s := newSearched(t, ebpf.Hash, n, fmt.Sprintf(`
		r7 = 0; r8 = 0
		next: r6 = r7; r6 %%= %d
		%s
		r1 = *(u64 *)(r0 + 0); r0 >>= %d; r0 -= r1; r8 += r0
		r7 += 1; if r7 < %d goto next
		r0 = r8; exit`, n, find, sandbox.SlotShift, 2*n))
	for key := range uint64(n) {
		s.put(key)
	}
	for range 3 {
		s.expect(0, 2*n*uint64(sandbox.FirstStaticSlot-1))
	}
}

// A key may lie at either end of a frame or just past it, in the frame of the function or of its caller.
func TestSearchAtEveryEdge(t *testing.T) {
	if !Engines()[1].Supported() {
		t.Skip("there is no compiler here")
	}
	use := fmt.Sprintf("r1 = map_by_idx(%d); call %d; if r0 == 0 goto +2; r1 = *(u64 *)(r0 + 0); r0 ^= r1; exit", progen.IndexedRef, progen.LookUp)
	callers := []string{
		"%s; " + use,
		"%s; call f; exit; f: " + use,
		"r5 = 1; call g; exit; g: if r5 == 0 goto +3; r5 = 0; call g; exit; %s; call f; exit; f: " + use,
	}
	for seed := range uint64(20) {
		size := progen.IndexedKeySize(seed)
		for _, start := range []int{-513, -512, -511, -101, -size - 1, -size, 1 - size} {
			var key strings.Builder
			for i, b := range progen.IndexedKey(size, int(seed)) {
				if at := start + i; -512 <= at && at < 0 {
					fmt.Fprintf(&key, "*(u8 *)(r10 - %d) = %d; ", -at, b)
				}
			}
			fmt.Fprintf(&key, "r2 = r10; r2 += %d", start)
			for _, caller := range callers {
				p := &progen.Program{Seed: seed, Length: 32, BigEndian: start%2 == 0, Lines: strings.Split(fmt.Sprintf(caller, &key), "; ")}
				if err := Compare(p, Engines()); err != nil {
					t.Fatal(err)
				}
			}
		}
	}
}

// Entries are reused, chains cut and buckets replaced and collected, all under the search.
func TestSearchBesideWriters(t *testing.T) {
	const stable, churning = 8, 1 << 13
	for range 4 {
		s := newSearched(t, ebpf.Hash, 2*churning, valueOfKey)
		for key := range uint64(stable) {
			s.put(key)
		}
		done := make(chan struct{})
		var writers sync.WaitGroup
		writers.Go(func() {
			defer close(done)
			for key := range uint64(churning) {
				s.put(1000 + key)
				s.put(1000 + key/2)
				_ = s.Delete(word(1000 + key/3)) // It may be gone already.
				if key%(churning/4) == 0 {
					runtime.GC()
				}
			}
		})
		t.Cleanup(writers.Wait)
		for key, finished := uint64(0), false; !finished; key = (key + 1) % stable {
			s.expect(key, key+1)
			s.expect(key+stable, 0)
			select {
			case <-done:
				finished = true
			default:
			}
		}
	}
}

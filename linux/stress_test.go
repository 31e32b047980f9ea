package linux_test

import (
	"flag"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/internal/testing/packettest"
	"github.com/bpfvm/bpfvm/linux"
)

var stressFor = flag.Duration("stress", 3*time.Second, "how long TestStress runs")

// TestStress has the host and guests on both engines change the same maps at once.
func TestStress(t *testing.T) {
	// With more threads than processors, the system also interrupts generated code, which Go cannot.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 4)))
	defer debug.SetGCPercent(debug.SetGCPercent(10))
	scenes := []struct {
		name  string
		parts time.Duration // of ten
		play  func(*testing.T)
	}{
		{"entries", 4, stressEntries},
		{"inner maps", 2, stressInnerMaps},
		{"tail calls", 2, stressTailCalls},
		{"locks", 1, stressLocks},
		{"ring buffer", 1, stressRing},
	}
	for _, scene := range scenes {
		t.Run(scene.name, func(t *testing.T) {
			share := *stressFor * scene.parts / 10
			if testing.Short() {
				share /= 3
			}
			// Maps grow only while they are new, so each scene starts afresh again and again.
			for start := time.Now(); ; {
				if scene.play(t); t.Failed() || time.Since(start)+stressBout/2 > share {
					return
				}
			}
		})
	}
}

// stressBout is how long a scene is played at a time.
const stressBout = 150 * time.Millisecond

// A stressor is one step of a goroutine's work.
type stressor func() error

// together repeats each stressor on its own goroutine for a bout, while the collector runs without rest.
func together(t *testing.T, stressors ...stressor) {
	t.Helper()
	// A busy machine must not let a scene pass by doing nothing.
	const fewestSteps = 20
	var stop, failed atomic.Bool
	var group sync.WaitGroup
	group.Go(func() {
		for !stop.Load() {
			runtime.GC()
		}
	})
	for _, step := range stressors {
		group.Go(func() {
			for i := 0; (i < fewestSteps || !stop.Load()) && !failed.Load(); i++ {
				if err := step(); err != nil {
					failed.Store(true)
					t.Error(err)
				}
				if i%64 == 0 {
					runtime.Gosched()
				}
			}
		})
	}
	time.Sleep(stressBout)
	stop.Store(true)
	group.Wait()
}

// stressEngines has the engine of each guest, whose index is also its CPU.
var stressEngines = []linux.Options{{}, {}, {Engine: bpfvm.Interpreter}, {Hardened: stressCanHarden}}

var stressCanHarden = enginetest.Configuration{Engine: bpfvm.Compiler}.Supported()

// stressCPUs leaves two for the host's goroutines.
const stressCPUs = 6

// sharedMaps is a scene's maps, by name.
type sharedMaps map[string]*linux.Map

func (s sharedMaps) add(t *testing.T, spec *ebpf.MapSpec) *linux.Map {
	t.Helper()
	// An inner map counts against the limit even once it has been dropped.
	s[spec.Name] = must(linux.NewMap(spec, &linux.Options{CPUs: stressCPUs, MaxMemory: 1 << 40}))(t)
	return s[spec.Name]
}

// load loads XDP programs on the maps. Each starts with its context in r6 and a packet
// of stressPacketSize bytes in r7, and can jump to "fail", which returns stressFailed.
func (s sharedMaps) load(options linux.Options, sources map[string]string) (*linux.Collection, error) {
	spec := &ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{}, Programs: map[string]*ebpf.ProgramSpec{}}
	for name, m := range s {
		spec.Maps[name] = m.Spec()
	}
	for name, source := range sources {
		code, err := packettest.Assemble(fmt.Sprintf(`
			r6 = r1; r7 = *(u32 *)(r6 + 0); r2 = *(u32 *)(r6 + 4)
			r1 = r7; r1 += %d; if r1 > r2 goto fail
			%s
			fail:; r0 = %d; exit`, stressPacketSize, source, stressFailed))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		spec.Programs[name] = &ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: code}
	}
	options.MapReplacements, options.CPUs = s, stressCPUs
	return linux.LoadCollectionSpec(spec, &options)
}

// A packet brings a program a value, a key and a number, and takes a value back.
const (
	stampedSize      = 64
	stressKeyAt      = stampedSize
	stressNumberAt   = stressKeyAt + 48
	stressPacketSize = stressNumberAt + 8

	stressFailed = 0x7fff
)

// A stressGuest runs programs on one CPU, for one goroutine.
type stressGuest struct {
	*linux.Collection
	runners map[string]*linux.Runner
	packet  [stressPacketSize]byte
}

// guest needs closing.
func (s sharedMaps) guest(t *testing.T, cpu int, options linux.Options, sources map[string]string) *stressGuest {
	t.Helper()
	g := &stressGuest{Collection: must(s.load(options, sources))(t), runners: map[string]*linux.Runner{}}
	for name, p := range g.Programs {
		g.runners[name] = must(p.NewRunner(&linux.RunOptions{CPU: cpu}))(t)
	}
	return g
}

func (g *stressGuest) close(t *testing.T) { check(t, g.Close()) }

// run returns r0, and the value that the program left in the packet.
func (g *stressGuest) run(program string, key []byte, value stamped, number uint64) (int32, stamped, error) {
	for i, word := range value {
		le.PutUint64(g.packet[8*i:], word)
	}
	copy(g.packet[stressKeyAt:], key)
	le.PutUint64(g.packet[stressNumberAt:], number)
	result, err := g.runners[program].Run(g.packet[:])
	if err != nil {
		return 0, value, fmt.Errorf("%s, on the %v: %w", program, g.Engine(), err)
	}
	if result.Value == stressFailed {
		return 0, value, fmt.Errorf("%s, on the %v, lacks something that is always there", program, g.Engine())
	}
	for i := range value {
		value[i] = le.Uint64(result.Data[8*i:])
	}
	return int32(result.Value), value, nil
}

// copyWords returns code that copies some words, through r1.
func copyWords(to string, toOffset int, from string, fromOffset, words int) (code string) {
	for i := range words {
		code += fmt.Sprintf("\nr1 = *(u64 *)(%s %+d); *(u64 *)(%s %+d) = r1", from, fromOffset+8*i, to, toOffset+8*i)
	}
	return code + "\n"
}

// dawdle spins for as many turns as the packet's number, which can be enough to let the collector in.
var dawdle = fmt.Sprintf(`
	r1 = *(u64 *)(r7 + %d); r2 = 1
	dawdle:; r2 *= 33; r2 ^= r1; r1 += -1; if r1 s> 0 goto dawdle
	*(u64 *)(r7 + %[1]d) = r2
`, stressNumberAt)

// dawdleIterations is mostly few.
func dawdleIterations(step uint64) uint64 {
	if step%16 == 0 {
		return 40_000
	}
	return step % 50
}

// A stamp says where a value belongs, and which one it is. Its owner, a map, is never 0.
type stamp uint64

func newStamp(owner, key int, serial uint64) stamp {
	return stamp(uint64(owner)<<56 | uint64(key)<<40 | serial)
}

func (s stamp) owner() int     { return int(s >> 56) }
func (s stamp) key() int       { return int(s >> 40 & 0xffff) }
func (s stamp) serial() uint64 { return uint64(s) & (1<<40 - 1) }

// A stamped value has a stamp in each word, so that a mixture of two shows.
type stamped [stampedSize / 8]uint64

func (s stamp) value() (v stamped) {
	for i := range v {
		v[i] = uint64(s)
	}
	return v
}

// whole returns the value's stamp, if it has just one and that is of the owner and the key.
func (v stamped) whole(owner, key int) (stamp, error) {
	s := stamp(v[0])
	if v != s.value() || s.owner() != owner || s.key() != key {
		return 0, fmt.Errorf("got %x, want a whole value of owner %#x and key %#x", v, owner, key)
	}
	return s, nil
}

var underRaceDetector = sync.OnceValue(func() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
})

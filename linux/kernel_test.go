//go:build linux

package linux_test

import (
	"bufio"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/perf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/linux"
)

// running is an object in the running Linux. Its programs are only ever test-run.
type running struct {
	*ebpf.Collection
	t       *testing.T
	readers map[string]func() ([]byte, error)
}

// needLinux skips unless the kernel is one whose behaviour we follow, and moves the test to CPU 0.
func needLinux(t *testing.T) {
	var name unix.Utsname
	var major, minor int
	check(t, unix.Uname(&name))
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	if major != 6 || minor != 18 || runtime.GOARCH != "amd64" {
		t.Skip("needs Linux 6.18 on x86-64")
	}
	if err := features.HaveProgramType(ebpf.XDP); err != nil {
		t.Skip("needs bpf(2):", err)
	}
	// The thread ends with the test, since it is never unlocked.
	runtime.LockOSThread()
	var first unix.CPUSet
	first.Set(0)
	if err := unix.SchedSetaffinity(0, &first); err != nil || ebpf.MustPossibleCPU() < 2 {
		t.Skip("needs CPU 0 and another:", err)
	}
}

func loadInLinux(t *testing.T, path string) machine {
	needLinux(t)
	if path == objectPath("objects") {
		return loadWithLibbpf(t, path)
	}
	return newKernel(t, must(ebpf.LoadCollectionSpec(path))(t))
}

// libbpfLoader prints the IDs of an object's maps and programs, and keeps them until its input ends.
const libbpfLoader = `
#include <stdio.h>
#include <bpf/bpf.h>
#include <bpf/libbpf.h>

static void show(const char *kind, const char *name, int fd)
{
	__u32 info[2] = {}, size = sizeof info;
	bpf_obj_get_info_by_fd(fd, info, &size);
	printf("%s %s %u\n", kind, name, info[1]);
}

int main(int argc, char **argv)
{
	struct bpf_object *o = bpf_object__open(argv[1]);
	struct bpf_program *p;
	struct bpf_map *m;
	if (!o || bpf_object__load(o))
		return 1;
	bpf_object__for_each_map(m, o) show("map", bpf_map__name(m), bpf_map__fd(m));
	bpf_object__for_each_program(p, o) show("program", bpf_program__name(p), bpf_program__fd(p));
	fclose(stdout);
	return getchar() != EOF;
}`

// loadWithLibbpf is for allocated objects. Their maps and programs must share one BTF, which cilium/ebpf does not give them.
func loadWithLibbpf(t *testing.T, path string) running {
	executable := filepath.Join(t.TempDir(), "loader")
	build := exec.Command(testenv.Tool(t, "gcc"), "-x", "c", "-", "-o", executable, "-lbpf")
	build.Stdin = strings.NewReader(libbpfLoader)
	if output, err := build.CombinedOutput(); err != nil {
		testenv.Missing(t, "libbpf: "+string(output))
	}
	var log strings.Builder
	process := exec.Command(executable, path)
	process.Stderr = &log
	input, output := must(process.StdinPipe())(t), must(process.StdoutPipe())(t)
	check(t, process.Start())
	c := &ebpf.Collection{Maps: map[string]*ebpf.Map{}, Programs: map[string]*ebpf.Program{}}
	t.Cleanup(c.Close)
	for lines := bufio.NewScanner(output); lines.Scan(); {
		var kind, name string
		var id uint32
		if must(fmt.Sscan(lines.Text(), &kind, &name, &id))(t); kind == "map" {
			c.Maps[name] = must(ebpf.NewMapFromID(ebpf.MapID(id)))(t)
		} else {
			c.Programs[name] = must(ebpf.NewProgramFromID(ebpf.ProgramID(id)))(t)
		}
	}
	if err := errors.Join(input.Close(), process.Wait()); err != nil {
		t.Fatal(err, log.String())
	}
	return running{Collection: c, t: t}
}

func newKernel(t *testing.T, spec *ebpf.CollectionSpec) running {
	for _, m := range spec.Maps {
		m.Pinning = ebpf.PinNone
	}
	c, err := ebpf.NewCollection(spec)
	if err != nil {
		t.Fatalf("%-20v", err)
	}
	t.Cleanup(c.Close)
	return running{c, t, map[string]func() ([]byte, error){}}
}

func (k running) table(name string) table { return k.Maps[name] }

func (k running) run(program string, packet, context []byte) (uint32, []byte) {
	options := &ebpf.RunOptions{Data: packet}
	if packet != nil {
		options.DataOut = make([]byte, 1<<16)
	}
	if context != nil {
		options.Context = context
	}
	r0 := must(k.Programs[program].Run(options))(k.t)
	// Linux zeroes a link header that it did not show to the program.
	if kind := k.Programs[program].Type(); kind == ebpf.SocketFilter || kind == ebpf.CGroupSKB || kind == ebpf.LWTIn {
		copy(options.DataOut, packet[:14])
	}
	return r0, options.DataOut
}

func (k running) keys(name string) (keys [][]byte) {
	for key := must(k.Maps[name].NextKeyBytes(nil))(k.t); key != nil; key = must(k.Maps[name].NextKeyBytes(key))(k.t) {
		keys = append(keys, key)
	}
	return keys
}

func (k running) object(name string) any {
	if p := k.Programs[name]; p != nil {
		return p
	}
	return k.Maps[name]
}

func (k running) events(name string) (events [][]byte) {
	if k.readers[name] == nil {
		k.readers[name] = k.newReader(k.Maps[name])
	}
	for {
		data, err := k.readers[name]()
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return events
		}
		check(k.t, err)
		events = append(events, data)
	}
}

func (k running) newReader(m *ebpf.Map) func() ([]byte, error) {
	if m.Type() == ebpf.RingBuf {
		reader := must(ringbuf.NewReader(m))(k.t)
		k.t.Cleanup(func() { check(k.t, reader.Close()) })
		return func() ([]byte, error) {
			reader.SetDeadline(time.Now())
			record, err := reader.Read()
			return record.RawSample, err
		}
	}
	reader, err := perf.NewReader(m, 1<<16)
	if err != nil {
		k.t.Skip("needs perf events:", err)
	}
	k.t.Cleanup(func() { check(k.t, reader.Close()) })
	return func() ([]byte, error) {
		reader.SetDeadline(time.Now())
		record, err := reader.Read()
		return record.RawSample, err
	}
}

func (k running) task() linux.Task {
	check(k.t, os.WriteFile("/proc/thread-self/comm", []byte(threadName), 0))
	return linux.Task{PID: uint32(os.Getpid()), TID: uint32(unix.Gettid()), UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
}

func (running) wait() { time.Sleep(30 * shortWait) }

// open makes the sockets on the loopback interface of a namespace that ends with the test. Each listens, or connects to one that does.
func (k running) open(sockets []linux.Socket) (descriptors []uint64) {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		k.t.Skip("needs a network namespace:", err)
	}
	address := func(a netip.AddrPort) unix.Sockaddr {
		if a.Addr().Is4() {
			return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
		}
		return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
	}
	up := must(unix.NewIfreq("lo"))(k.t)
	up.SetUint16(unix.IFF_UP)
	for _, s := range sockets {
		family, kind := map[bool]int{true: unix.AF_INET, false: unix.AF_INET6}[s.Local.Addr().Is4()], unix.SOCK_STREAM
		if s.Protocol == "udp" {
			kind = unix.SOCK_DGRAM
		}
		fd := must(unix.Socket(family, kind, 0))(k.t)
		k.t.Cleanup(func() { check(k.t, unix.Close(fd)) })
		check(k.t, errors.Join(
			unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, up), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(s.Mark)),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, map[bool]int{true: 1}[kind == unix.SOCK_DGRAM]), unix.Bind(fd, address(s.Local))))
		if s.Remote.IsValid() {
			check(k.t, unix.Connect(fd, address(s.Remote)))
		} else if kind == unix.SOCK_STREAM {
			check(k.t, unix.Listen(fd, 4))
		}
		descriptors = append(descriptors, uint64(fd))
	}
	return descriptors
}

func TestRelocationsAgreeWithCilium(t *testing.T) {
	needLinux(t)
	types, err := btf.LoadKernelSpec()
	if err != nil {
		t.Skip("needs the kernel's BTF:", err)
	}
	spec := must(ebpf.LoadCollectionSpec(objectPath("tracing")))(t)
	spec.Programs = map[string]*ebpf.ProgramSpec{"relocated": spec.Programs["relocated"]}
	spec.Maps, spec.Variables = map[string]*ebpf.MapSpec{"layout": spec.Maps["layout"]}, nil
	observe := func(m machine) []string {
		tr := &transcript{machine: m, T: t}
		tr.run("relocated", nil, make([]byte, 8))
		tr.noteContents("layout")
		return tr.lines
	}
	options, want := &linux.Options{KernelTypes: types}, observe(newKernel(t, spec))
	reportDifferences(t, observe(ours{loadFile(t, objectPath("tracing"), options), t}), want)
	reportDifferences(t, observe(ours{must(linux.LoadCollectionSpec(spec, options))(t), t}), want)
}

func TestTypedValuesAgreeWithLinux(t *testing.T) {
	needLinux(t)
	types, err := btf.LoadKernelSpec()
	if err != nil {
		t.Skip("needs the kernel's BTF:", err)
	}
	ids := of(0, 1<<30)
	for _, name := range strings.Fields("int u64 iphdr list_head bpf_insn sockaddr_in6 bpf_cmd atomic_t callback_head bpf_attach_type ethhdr sigset_t rb_root_cached scm_timestamping_internal") {
		ids = append(ids, int64(must(types.TypeID(must(types.AnyTypesByName(name))(t)[0]))(t)))
	}
	observe := func(m machine) []string {
		tr := &transcript{machine: m, T: t}
		for _, text := range []string{"", "\x01", "Ab\xff\x00\x07\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x09"} {
			tr.ask("typed", text, ids, of(4, 5, 7, 13, 16))
		}
		tr.ask("typed", "", ids[2:5], of(4), of(1))
		return tr.lines
	}
	reportDifferences(t, observe(ours{loadFile(t, objectPath("kfuncs"), &linux.Options{KernelTypes: types}), t}), observe(loadInLinux(t, objectPath("kfuncs"))))
}

// TestCorpusAsLinux gives packets to the corpus's XDP and TC programs that both cilium/ebpf and Linux accept.
func TestCorpusAsLinux(t *testing.T) {
	needLinux(t)
	programs, runs := 0, 0
	for _, path := range samples(t) {
		spec := runnableSample(t, path)
		if spec == nil {
			continue
		}
		theirs, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Programs: ebpf.ProgramOptions{LogDisabled: true}})
		if err != nil {
			continue
		}
		// Linux's random numbers and flow hashes are its own.
		unrepeatable := false
		chance := func(*bpfvm.Call) (uint64, error) { unrepeatable = true; return 1, nil }
		c := must(linux.LoadCollectionSpec(spec, &linux.Options{
			CPUs: ebpf.MustPossibleCPU(), Helpers: map[string]linux.HelperFunc{"bpf_get_prandom_u32": chance, "bpf_get_hash_recalc": chance},
		}))(t)
		for _, name := range slices.Sorted(maps.Keys(spec.Programs)) {
			programs++
			for i, packet := range assorted {
				unrepeatable = false
				result, err := c.Programs[name].Run(packet, nil)
				if unrepeatable || err != nil && (errors.Is(err, linux.ErrMissingHelper) || strings.Contains(err.Error(), "no routing table")) {
					continue
				}
				check(t, err)
				r0, out := running{Collection: theirs, t: t}.run(name, packet, nil)
				equal(t, fmt.Sprintf("%s, %s, packet %d", path, name, i),
					fmt.Sprintf("%d %x%x", result.Value, result.Meta, result.Data), fmt.Sprintf("%d %x", r0, out))
				runs++
			}
		}
		theirs.Close()
	}
	t.Logf("compared %d runs of %d programs", runs, programs)
}

// runnableSample returns an object's packet programs, or nil if there are none or they would leave a mark on the machine.
func runnableSample(t *testing.T, path string) *ebpf.CollectionSpec {
	spec, err := ebpf.LoadCollectionSpec(path)
	if err != nil {
		return nil
	}
	declared := must(loader.Read(object.Reveal((*object.Opaque)(must(bpfvm.ReadFile(path))(t)))))(t)
	called := loader.DirectCalls(declared.Object.Code)
	for name, p := range spec.Programs {
		if own, err := loader.Find(declared.Programs, name); err != nil || own.Type != ebpf.XDP && own.Type != ebpf.SchedCLS {
			delete(spec.Programs, name)
		} else {
			p.Type = own.Type
		}
	}
	if len(spec.Programs) == 0 || called[int32(asm.FnCloneRedirect)] || called[int32(asm.FnTracePrintk)] || called[int32(asm.FnTraceVprintk)] {
		return nil
	}
	for name, m := range spec.Maps {
		if m.Pinning, m.Extra = ebpf.PinNone, nil; m.Type == ebpf.ProgramArray {
			m.Contents = declared.Map(name).Contents
		} else if m.Type != ebpf.RingBuf && m.Type != ebpf.Array {
			m.MaxEntries = min(m.MaxEntries, 1<<12) // Linux would allocate them all.
		}
	}
	return spec
}

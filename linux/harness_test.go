package linux_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

//go:generate go test -run TestBuildObjects -update
//go:generate go test -run AsLinux -update

var update = flag.Bool("update", false, "rebuild testdata/objects, and record what the running Linux does in testdata/linux")

func TestBuildObjects(t *testing.T) {
	if !*update {
		t.Skip("runs under go generate")
	}
	const clang = "clang -O2 -g -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu -target "
	for _, p := range cc.Programs(os.DirFS("testdata")) {
		builds := map[string]string{"": clang + "bpfel"}
		switch p.Name {
		case "firewall", "packets":
			builds["-eb"] = clang + "bpfeb"
		case "legacy":
			builds[""] = strings.Replace(builds[""], " -g", "", 1)
		}
		if p.Name == "firewall" {
			builds["-O0"] = strings.Replace(builds[""], "-O2", "-O0", 1)
		}
		for suffix, command := range builds {
			check(t, os.WriteFile(objectPath(p.Name+suffix), must(p.Object(command))(t), 0o666))
		}
	}
}

func objectPath(name string) string { return filepath.Join("testdata", "objects", name+".o") }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// must lets a call that returns a value and an error stand in an expression: must(f())(t).
func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func loadFile(t testing.TB, path string, options *linux.Options) *linux.Collection {
	t.Helper()
	c := must(linux.Load(must(bpfvm.ReadFile(path))(t), options))(t)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

// A table is what our maps and cilium/ebpf's have in common.
type table interface {
	Lookup(key, valueOut any) error
	LookupWithFlags(key, valueOut any, flags ebpf.MapLookupFlags) error
	LookupAndDelete(key, valueOut any) error
	Update(key, value any, flags ebpf.MapUpdateFlags) error
	Delete(key any) error
	Type() ebpf.MapType
}

// A machine is an object that has been loaded, by us or by Linux. Programs run on CPU 0.
type machine interface {
	run(program string, packet, context []byte) (r0 uint32, packetOut []byte)
	table(name string) table
	keys(table string) [][]byte
	// object returns a program or a map as a value for a table, or else nil.
	object(name string) any
	// events drains a map. It must first be called before the first event is sent.
	events(table string) [][]byte
	task() linux.Task
	// open makes the sockets that compareWith was given, and returns what a map of sockets takes for each.
	open(sockets []linux.Socket) []uint64
	// wait lets timers that are due within a few milliseconds fire.
	wait()
}

type ours struct {
	*linux.Collection
	t *testing.T
}

func (m ours) table(name string) table { return m.Maps[name] }
func (ours) task() linux.Task {
	return linux.Task{PID: 40, TID: 41, UID: 1000, GID: 100, Comm: threadName}
}

func (ours) open(sockets []linux.Socket) (cookies []uint64) {
	for i := range sockets {
		cookies = append(cookies, uint64(i+1))
	}
	return cookies
}

func (m ours) wait() {
	time.Sleep(shortWait)
	must(m.RunTimers(m.t.Context(), nil))(m.t)
}

const shortWait = 10 * time.Millisecond

const threadName = "fifteen-letters"

func (m ours) run(program string, packet, context []byte) (uint32, []byte) {
	p, options := m.Programs[program], &linux.RunOptions{Context: context, Task: m.task()}
	options.SkipLinkHeader = p.Type() == ebpf.SocketFilter
	result := must(p.Run(packet, options))(m.t)
	return uint32(result.Value), slices.Concat(result.Meta, result.Data)
}

func (m ours) keys(name string) (keys [][]byte) {
	var key []byte
	it := m.Maps[name].Iterate()
	for value := valueHolder(m.Maps[name]); it.Next(&key, value); {
		keys = append(keys, key)
	}
	check(m.t, it.Err())
	return keys
}

func (m ours) object(name string) any {
	if p := m.Programs[name]; p != nil {
		return p
	}
	return m.Maps[name]
}

func (m ours) events(name string) (events [][]byte) {
	for e := range m.Maps[name].Events() {
		events = append(events, e.Data)
	}
	return events
}

func isPerCPU(m table) bool {
	return m.Type() == ebpf.PerCPUArray || m.Type() == ebpf.PerCPUHash || m.Type() == ebpf.LRUCPUHash
}

func valueHolder(m table) any {
	if isPerCPU(m) {
		return new([][]byte)
	}
	return new([]byte)
}

// showValue shows the first two CPUs' values, since Linux and we may have different numbers.
func showValue(holder any) string {
	if values, ok := holder.(*[][]byte); ok {
		return fmt.Sprintf("%x", (*values)[:min(len(*values), 2)])
	}
	return fmt.Sprintf("%x", *holder.(*[]byte))
}

// showError names an error in a way that is the same for Linux and for us.
func showError(err error) string {
	for name, target := range map[string]error{
		"ok": nil, "ENOENT": ebpf.ErrKeyNotExist, "EEXIST": ebpf.ErrKeyExist, "E2BIG": syscall.E2BIG, "EINVAL": syscall.EINVAL,
		"ENOSPC": syscall.ENOSPC, "ENOTSUPP": ebpf.ErrNotSupported, "EOPNOTSUPP": syscall.EOPNOTSUPP,
	} {
		if errors.Is(err, target) {
			return name
		}
	}
	return err.Error()
}

// A transcript is what a scenario saw, a line for each observation.
type transcript struct {
	machine
	*testing.T
	lines []string
}

func (tr *transcript) note(format string, args ...any) {
	tr.lines = append(tr.lines, fmt.Sprintf(format, args...))
}

func (tr *transcript) put(name string, key, value any) {
	check(tr, tr.table(name).Update(key, value, ebpf.UpdateAny))
}

// noteContents records every entry of a map, in order of key.
func (tr *transcript) noteContents(name string) {
	for _, key := range slices.SortedFunc(slices.Values(tr.keys(name)), bytes.Compare) {
		tr.noteEntry(name, key)
	}
}

func (tr *transcript) noteEntry(name string, key []byte) {
	value := valueHolder(tr.table(name))
	check(tr, tr.table(name).Lookup(key, value))
	tr.note("%s[%x] = %s", name, key, showValue(value))
}

func (tr *transcript) digest() string {
	return fmt.Sprintf("%d lines, %x\n", len(tr.lines), sha256.Sum256([]byte(strings.Join(tr.lines, "\n"))))
}

// compare plays a scenario on each engine. What it sees must be what it sees on the
// running Linux, if that can be asked, and what it saw on Linux 6.18, which is recorded.
func compare(t *testing.T, path string, scenario func(*transcript)) {
	compareWith(t, path, linux.Options{}, scenario)
}

func compareWith(t *testing.T, path string, options linux.Options, scenario func(*transcript)) {
	record := filepath.Join("testdata", "linux", strings.ReplaceAll(t.Name(), "/", "-"))
	// An object from outside the repository may differ from the one of the record.
	recorded := strings.HasPrefix(path, "testdata")
	var want *transcript
	t.Run("linux", func(t *testing.T) {
		if testing.Short() {
			t.Skip("the record will do")
		}
		tr := &transcript{machine: loadInLinux(t, path), T: t}
		scenario(tr)
		if want = tr; *update && recorded {
			check(t, os.WriteFile(record, []byte(tr.digest()), 0o666))
		}
	})
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options.Engine, options.CPUs = engine, 2
		got := &transcript{machine: ours{loadFile(t, path, &options), t}, T: t}
		scenario(got)
		if want != nil {
			reportDifferences(t, got.lines, want.lines)
		} else if recorded && got.digest() != string(must(os.ReadFile(record))(t)) {
			t.Error("the results are not those recorded from Linux; run as root on Linux 6.18 to see how they differ")
		}
	})
}

func reportDifferences(t *testing.T, got, want []string) {
	t.Logf("compared %d observations", len(want))
	differences := 0
	for i := range min(len(got), len(want)) {
		if got[i] == want[i] {
			continue
		}
		if differences++; differences > 5 {
			t.Fatal("and more")
		}
		t.Errorf("line %d:\n   we: %.900s\nLinux: %.900s", i, got[i], want[i])
	}
	if len(got) != len(want) {
		t.Errorf("we made %d observations, and Linux %d", len(got), len(want))
	}
}

var le = binary.LittleEndian

func encode(t testing.TB, value any) []byte { return must(binary.Append(nil, le, value))(t) }

// frame returns an Ethernet frame of some length, with the headers that it has room for.
func frame(length int, headers ...[]byte) []byte {
	data := make([]byte, length)
	for i := range data {
		data[i] = byte(i*7 + 1)
	}
	copy(data, slices.Concat(append([][]byte{{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2}}, headers...)...))
	return data
}

const tcp, udp = 6, 17

// ipv4 returns the EtherType and the header of a packet from 10.0.0.source to 10.0.1.destination.
func ipv4(protocol, source, destination byte) []byte {
	return []byte{8, 0, 0x45, 0, 0, 60, 0, 1, 0, 0, 64, protocol, 0x12, 0x34, 10, 0, 0, source, 10, 0, 1, destination}
}

func ipv6(protocol, source, destination byte) []byte {
	address := func(last byte) []byte { return []byte{0x20, 1, 0xd, 0xb8, 15: last} }
	return slices.Concat([]byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 40, protocol, 64}, address(source), address(destination))
}

// ports returns a header that passes for TCP's or UDP's.
func ports(source, destination uint16) []byte {
	return []byte{byte(source >> 8), byte(source), byte(destination >> 8), byte(destination), 0, 20, 0, 0, 12: 0x50, 19: 0}
}

func vlan(etherType uint16, tci byte) []byte {
	return []byte{byte(etherType >> 8), byte(etherType), 0x20, tci}
}

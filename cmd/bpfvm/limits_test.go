package main

import (
	"bytes"
	"compress/gzip"
	"context"
	"debug/elf"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

var damagedFiles = flag.Uint64("damaged", 12, "how many damaged copies to make of each file")

// A capped runs the command in a folder, with 1 GiB of memory.
type capped struct {
	*testing.T
	dir   string
	stdin io.Reader
}

func newCapped(t *testing.T) *capped {
	t.Helper()
	if runtime.GOOS != "linux" || testing.Short() {
		t.Skip("needs Linux's limit on memory, and some time")
	}
	c := &capped{T: t, dir: t.TempDir()}
	if status, _, _ := c.run("help"); status != 0 {
		t.Skip("the test binary cannot start under the limit, as with the race detector or an emulator")
	}
	return c
}

func (c *capped) run(args string) (status int, stderr string, cpu time.Duration) {
	c.Helper()
	ctx, cancel := context.WithTimeout(c.Context(), 3*time.Minute) // only to end a hang
	defer cancel()
	var messages strings.Builder
	cmd := exec.CommandContext(ctx, "sh", "-c", "ulimit -d 1048576 && exec bpfvm "+args)
	cmd.Dir, cmd.Stdin, cmd.Stderr = c.dir, c.stdin, &messages
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		c.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), messages.String(), cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
}

// write makes a file of data, followed by zeros that take no room on disk.
func (c *capped) write(name string, data []byte, zeros int64) {
	c.Helper()
	path := filepath.Join(c.dir, name)
	if err := errors.Join(os.WriteFile(path, data, 0o600), os.Truncate(path, int64(len(data))+zeros)); err != nil {
		c.Fatal(err)
	}
}

func (c *capped) text(data string) { c.write("file", []byte(data), 0) }

func (c *capped) object(assembly string) []byte {
	c.Helper()
	p, err := programfile.Parse("test", []byte(assembly), programfile.Options{Format: programfile.Assembly})
	if err != nil {
		c.Fatal(err)
	}
	data, err := p.ELF()
	if err != nil {
		c.Fatal(err)
	}
	return data
}

// grown writes an object in which one section has become so many zeros.
func (c *capped) grown(section string, size int64) {
	c.Helper()
	data := c.object(".text\n.globl f\n.type f,@function\nf: r0 = 0; exit\n.bss\n.zero 8\n")
	file, err := elf.NewFile(bytes.NewReader(data))
	if err != nil {
		c.Fatal(err)
	}
	index := slices.Index(file.Sections, file.Section(section))
	header := data[int(binary.LittleEndian.Uint64(data[40:]))+64*index:]
	binary.LittleEndian.PutUint64(header[24:], uint64(len(data)))
	if binary.LittleEndian.PutUint64(header[32:], uint64(size)); section == ".bss" {
		size = 0
	}
	c.write("file", data, size)
}

// pcapHeader allows packets of any size.
const pcapHeader = "\xd4\xc3\xb2\xa1\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\xff\x7f\x01\x00\x00\x00"

func pcapRecord(size uint32) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(make([]byte, 8), size), size)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

// withMap is a program with a map in the legacy form.
func withMap(kind, key, value, entries uint32) string {
	return fmt.Sprintf(".section maps,\"aw\"\n.globl m\n.type m,@object\nm: .long %d, %d, %d, %d, 0\n.size m, 20\n"+
		".section xdp,\"ax\"\n.globl f\n.type f,@function\nf: r6 = 0\n"+
		"top: *(u32 *)(r10 - 4) = r6; r1 = m ll; r2 = r10; r2 += -4; call 1; r6 += 1; goto top\n", kind, key, value, entries)
}

const tooMany = object.MaxInstructions + 1

// pastLimits has a way to pass each limit that docs/security.md states for the command.
var pastLimits = []struct {
	name, args, want string
	make             func(*capped)
}{
	{"file", "run file", "limit of 256 MiB", func(c *capped) { c.write("file", nil, object.MaxFileSize+1) }},
	{"endless pipe", "run -", "limit of 256 MiB", func(c *capped) { c.stdin = zeros{} }},
	{"file of text", "run file", "limit of 64 MiB", func(c *capped) { c.write("file", []byte("r0 = 0\n"), usertext.MaxSize) }},
	{"input", "run exit.s --mem file", "limit of 1024 MiB", func(c *capped) { c.write("file", nil, maxInputSize+1) }},
	{"bytecode", "run file", "limit is 2097152", func(c *capped) { c.text(strings.Repeat("\x95\x00\x00\x00\x00\x00\x00\x00", tooMany)) }},
	{"hex", "run file", "limit is 2097152", func(c *capped) { c.text(strings.Repeat("9500000000000000\n", tooMany)) }},
	{"assembly", "run file", "more than 2097152 instructions", func(c *capped) { c.text(strings.Repeat("r0 += 1\n", tooMany)) }},
	{"line of assembly", "run file", "split it", func(c *capped) { c.text(strings.Repeat("r0 += 1;", tooMany)) }},
	{"data in assembly", "run file", "more than 256 MiB", func(c *capped) { c.text("exit\n.bss\n.zero 268435456\n") }},
	{"expression", "run file", "nested too deeply", func(c *capped) { c.text("r0 = " + strings.Repeat("(", 100_000)) }},
	{"code in an object", "run file", "limit is 2097152", func(c *capped) { c.grown(".text", 8*tooMany) }},
	{"data in an object", "run file", "limit of 268435456", func(c *capped) { c.grown(".bss", object.MaxDataSize+1) }},
	{"symbols", "run file", "limit is 1048576", func(c *capped) { c.grown(".symtab", 24*(1<<20+1)) }},
	{"sections", "run file", "limit is 131072", func(c *capped) {
		data := c.object("exit")
		binary.LittleEndian.PutUint16(data[60:], 0)
		binary.LittleEndian.PutUint64(data[binary.LittleEndian.Uint64(data[40:])+32:], 1<<17+1)
		c.write("file", data, 0)
	}},
	{"extern's name", "run file", "limit is 512", func(c *capped) {
		c.write("file", c.object(".globl f\n.type f,@function\nf: call "+strings.Repeat("x", 513)+"\nexit"), 0)
	}},
	{"code to compile", "run file --engine compiler", "as much as the compiler takes on|no compiler", func(c *capped) {
		c.text(strings.Repeat("\xdb\x01\x00\x00\x00\x00\x00\x00", 600_000) + "\x95\x00\x00\x00\x00\x00\x00\x00")
	}},
	{"classic filter", "run file", "limit is 65535", func(c *capped) { c.text(strings.Repeat("{ 0x6, 0, 0, 0x00000000 },\n", classic.MaxInstructions+1)) }},
	{"classic text", "run file --format classic", "limit of 8 MiB", func(c *capped) { c.text(strings.Repeat("1 ", 5<<20)) }},
	{"classic bytes", "run file --format classic-raw", "limit is 65535", func(c *capped) { c.write("file", nil, 32<<20) }},
	{"BTF", "run map.s --btf file", "limit of 256 MiB", func(c *capped) { c.write("file", nil, object.MaxFileSize+1) }},
	{"JSON", "run map.s --setup file", "limit of 64 MiB", func(c *capped) { c.write("file", []byte("{"), usertext.MaxSize) }},
	{"JSON's depth", "run map.s --setup file", "max depth", func(c *capped) { c.text(`{"context":` + strings.Repeat("[", 1<<20)) }},
	{"map's entry", "run file", "too large", func(c *capped) { c.text(withMap(1, 4, 1<<31, 1)) }},
	{"maps' memory", "run map.s --mem-hex 0000000000000000000000000000", "memory", func(*capped) {}},
	{"packet", "run exit.s --pcap file", "limit of 64 MiB", func(c *capped) {
		var header, block bytes.Buffer
		for out, data := range map[*bytes.Buffer][]byte{&header: append([]byte(pcapHeader), pcapRecord(1<<31-1)...), &block: make([]byte, 1<<20)} {
			packer := gzip.NewWriter(out)
			if _, err := packer.Write(data); errors.Join(err, packer.Close()) != nil {
				c.Fatal("cannot compress")
			}
		}
		c.text(header.String() + strings.Repeat(block.String(), 2048))
	}},
}

func (c *capped) writePrograms() {
	const array = 2
	c.write("exit.s", []byte("r0 = 0; exit"), 0)
	c.write("map.s", []byte(withMap(array, 4, 1<<20, 1<<31)), 0)
}

// crashed matches what Go prints when it panics or runs out of memory.
var crashed = regexp.MustCompile(`(?m)^(panic: |fatal error: |goroutine \d+ )`)

func TestInputPastEachLimitIsRefused(t *testing.T) {
	for _, test := range pastLimits {
		t.Run(test.name, func(t *testing.T) {
			c := newCapped(t)
			c.writePrograms()
			test.make(c)
			status, stderr, cpu := c.run(test.args)
			if status != 1 && status != 2 || crashed.MatchString(stderr) || !regexp.MustCompile(test.want).MatchString(stderr) {
				t.Errorf("got status %d and %.400q, want a refusal that matches %q", status, stderr, test.want)
			}
			t.Logf("refused in %v of processor time", cpu.Round(time.Millisecond))
		})
	}
}

func damage(data []byte, random *rand.Rand) []byte {
	data = slices.Clone(data)
	for range 1 + random.IntN(4) {
		switch at := random.IntN(len(data)); random.IntN(8) {
		case 0:
			data = data[:at+1]
		case 1:
			copy(data[at:], "\xff\xff\xff\x7f")
		case 2:
			copy(data[at:], data[random.IntN(len(data)):][:1])
		default:
			data[at] ^= 1 << random.IntN(8)
		}
	}
	return data
}

func TestDamagedFilesNeverPanic(t *testing.T) {
	read := func(path string) string {
		data, err := os.ReadFile(testenv.Root(t, path))
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	const run = "run file --budget 10000 --mem-hex 00112233445566778899aabb0800"
	programs := []string{run, "disasm file", "inspect file", "verify file", "disasm file --native"}
	firewall := testenv.Root(t, "linux/testdata/objects/firewall.o")
	for name, test := range map[string]struct {
		sound    string
		commands []string
	}{
		"object":           {read("examples/checksum.o"), programs},
		"object with maps": {read("linux/testdata/objects/firewall.o"), programs},
		"bytecode":         {"\x71\x10\x02\x00\x00\x00\x00\x00\x25\x00\xfe\xff\x07\x00\x00\x00\x95\x00\x00\x00\x00\x00\x00\x00", programs},
		"hex":              {"b7 00 00 00 01 00 00 00\n0x0000000000000095\n", programs},
		"assembly":         {withMap(1, 4, 8, 16), programs},
		"classic":          {"(000) ldh [12]\n(001) jeq #0x800 jt 2 jf 3\n(002) ret #262144\n(003) ret #0\n", programs},
		"test":             {"-- asm\nldxb %r0, [%r1+1]\nexit\n-- mem\n00 07\n-- result\n0x7\n", []string{run, "test file"}},
		"capture":          {pcapHeader + strings.Repeat(string(pcapRecord(16))+"sixteen bytes...", 3), []string{"run exit.s --pcap file --write out.pcap"}},
		"setup": {
			`{"cpus": 2, "context": {"ingress_ifindex": 3}, "memory": {"0x1000": "00ff"}, "task": {"pid": 1, "stack": [1, "0xff"]}}`,
			[]string{"run --mem-hex 00112233445566778899aabb0800 --setup file '" + firewall + "'"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCapped(t)
			c.writePrograms()
			c.text(test.sound)
			for _, command := range test.commands {
				if _, stderr, _ := c.run(command); strings.Contains(stderr, "unknown flag") {
					t.Fatalf("%s: %s", command, stderr)
				}
			}
			for seed := range *damagedFiles {
				c.write("file", damage([]byte(test.sound), rand.New(rand.NewPCG(seed, 0))), 0)
				command := test.commands[seed%uint64(len(test.commands))]
				if status, stderr, _ := c.run(command); status < 0 || status > 2 || crashed.MatchString(stderr) {
					t.Errorf("seed %d: %s ends with status %d: %.2000s", seed, command, status, stderr)
				}
			}
		})
	}
}

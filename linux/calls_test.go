package linux_test

import (
	"bytes"
	"crypto/sha256"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

// io mirrors testdata/src/io.h.
type io struct {
	A, B, C int64
	Text    [80]byte
	Results [8]int64
	Out     [256]byte
}

// ask runs a program that uses io.h on each combination of arguments.
func (tr *transcript) ask(program, text string, choices ...[]int64) {
	tr.askOn(tcp4, nil, program, text, choices...)
}

// askAsTask is ask for a program whose context is the IDs of the task.
func (tr *transcript) askAsTask(program, text string, choices ...[]int64) {
	task := tr.task()
	tr.askOn(nil, encode(tr, []uint32{task.TID, task.PID, task.UID, task.GID}), program, text, choices...)
}

func (tr *transcript) askOn(packet, context []byte, program, text string, choices ...[]int64) {
	for _, args := range calls("", choices...) {
		x := io{A: args.A, B: args.B, C: args.C}
		copy(x.Text[:], text)
		tr.put("ios", uint32(0), &x)
		r0, out := tr.run(program, packet, context)
		check(tr, tr.table("ios").Lookup(uint32(0), &x))
		tr.note("%s(%q, %d, %d, %d) = %d, %d, %q, %q, %d bytes %.4x", program, text, x.A, x.B, x.C, int32(r0), x.Results,
			bytes.TrimRight(x.Text[:], "\x00"), bytes.ReplaceAll(bytes.TrimRight(x.Out[:], "\x00"), make([]byte, 8), []byte("_")), len(out), sha256.Sum256(out))
	}
}

func TestControlAsLinux(t *testing.T) {
	compare(t, objectPath("calls"), func(tr *transcript) {
		tr.ask("again", "", of(1, 3, 33, 34, 35, 100), of(0, 1, 2))
		tr.ask("call_jump", "", of(1, 5, 100))
		tr.ask("loop", "", of(0, 1, 100, 1<<23+1), of(0, 5, -1), of(0, 1))
		tr.ask("iterate", "", of(0, -3, 10, math.MinInt32, math.MaxInt32-1), of(0, 10, math.MaxInt32))
		tr.ask("for_each", "", of(0, 4), of(0, 2, 99), of(0, 1))
		tr.ask("lock", "", of(1, 2, 3))
		for _, name := range []string{"array", "hash", "percpu", "guarded"} {
			tr.noteContents(name)
		}
	})
}

func TestEventsAsLinux(t *testing.T) {
	const text, currentCPU = "some bytes to send to the host", 1<<32 - 1
	compare(t, objectPath("calls"), func(tr *transcript) {
		drain := func(name string, size int) {
			for _, event := range tr.events(name) {
				// Linux pads the samples of a perf event array with whatever was there.
				event = event[:min(size, len(event))]
				tr.note("%s: %d bytes %.6x %.20x", name, len(event), sha256.Sum256(event), event)
			}
		}
		drain("ring", 0)
		drain("perf", 0)
		for _, size := range of(0, 1, 8, 24, 56, 80) {
			tr.ask("reserve", text, of(size), of(0, 1, 0), of(0, 1, 4))
			drain("ring", math.MaxInt)
			tr.ask("output", text, of(size))
			drain("ring", math.MaxInt)
			for _, flags := range of(currentCPU, 0, 1, 100000, 10<<32|currentCPU, 74<<32, 75<<32, 1<<52) {
				tr.ask("sample", text, of(size), of(flags))
				drain("perf", int(size+flags>>32&0xff))
			}
		}
	})
}

func TestTextAndMemoryAsLinux(t *testing.T) {
	compare(t, objectPath("calls"), func(tr *transcript) {
		for _, text := range []string{"", "\xff\xff\xff\xff\xff\xff\xff\xff", strings.Repeat("a checksum\xf0", 7)} {
			tr.ask("checksum", text, of(0, 3, 4, 8, 77), of(0, 1, 4, 80), of(0, 0xffff, 0xffffffff, 0x12345678))
		}
		for _, text := range []string{
			"123", "12", "1234", " \t-42x", "-", "+1", "0x1F", "0x", "0xg", "017", "08", "", "   ", "ff", "-0", "9223372036854775807", "9223372036854775808",
			"-9223372036854775808", "-9223372036854775809", "18446744073709551615", "18446744073709551616", strings.Repeat("0", 70) + "1", "\xa01",
		} {
			tr.ask("parse", text, of(1, 2, 3, 80), of(0, 8, 10, 16, 2, 32))
		}
		tr.ask("numbers", "xxxxxxxxxxxx", of(0, 42, -42, math.MinInt32, 1<<32+0xab, math.MinInt64), of(0, 1, 6, 80))
		for _, text := range []string{"", "short", "more than twelve letters \xe9"} {
			tr.ask("strings", text)
			tr.ask("probe", text, of(0, 1, 5, 6, 80))
		}
		tr.askAsTask("task", "", of(1, 4, 16, 40))
	})
}

func TestFirewallAsLinux(t *testing.T) {
	compare(t, objectPath("firewall"), func(tr *transcript) {
		tr.put("rules", []byte{29, 0, 0, 0, 10, 0, 0, 8}, uint32(1))
		tr.put("rules", []byte{32, 0, 0, 0, 10, 0, 0, 9}, uint32(0))
		tr.events("drops")
		for i := range 300 {
			packet := frame(54+i%20, ipv4(byte(of(tcp, udp, 1)[i%3]), byte(i%19), 2), ports(uint16(i%5), 80))
			r0, _ := tr.run("filter", packet, nil)
			tr.note("%d: %d", i, r0)
		}
		for _, event := range tr.events("drops") {
			tr.note("dropped %x", event[8:]) // after the time
		}
		tr.noteContents("flows")
	})
}

// TestXDPFilterAsLinux runs xdp-tools' filters, with a rule of each kind that they have.
func TestXDPFilterAsLinux(t *testing.T) {
	const source, destination, matchTCP, matchUDP = 1, 2, 4, 8
	paths, _ := filepath.Glob("/usr/lib/*/bpf/xdpfilt_*.o")
	if len(paths) == 0 {
		testenv.Missing(t, "xdp-tools")
	}
	packets := slices.Clone(assorted)
	for i := range byte(60) {
		network := []func(protocol, source, destination byte) []byte{ipv4, ipv6}[i%2](byte(of(tcp, udp, 1)[i%3]), i%5, i%7)
		packet := frame(100, slices.Repeat(vlan(0x8100, 1), int(i/20)), network, ports(20+uint16(i%4), 20+uint16(i%11)))
		packet[5], packet[11] = i%13, i%17
		packets = append(packets, packet, packet[:30+i])
	}
	type rule struct {
		table string
		key   []byte
		flags uint64
	}
	rules := []rule{
		{"filter_ports", []byte{0, 22, 0, 0}, destination | matchTCP}, {"filter_ports", []byte{0, 21, 0, 0}, source | destination | matchUDP},
		{"filter_ipv4", []byte{10, 0, 0, 3}, source}, {"filter_ipv4", []byte{10, 0, 1, 4}, destination},
		{"filter_ipv6", ipv6(0, 3, 0)[10:26], source}, {"filter_ipv6", ipv6(0, 6, 0)[10:26], source | destination},
		{"filter_ethernet", []byte{2, 0, 0, 0, 0, 12}, source | destination},
	}
	for _, path := range paths {
		program := strings.TrimSuffix(filepath.Base(path), ".o")
		t.Run(program, func(t *testing.T) {
			elf := must(os.ReadFile(path))(t)
			rules := slices.DeleteFunc(slices.Clone(rules), func(r rule) bool { return !bytes.Contains(elf, []byte(r.table+"\x00")) })
			compare(t, path, func(tr *transcript) {
				for _, rule := range rules {
					tr.put(rule.table, rule.key, []uint64{rule.flags, rule.flags})
				}
				verdicts := map[uint32]int{}
				for i, packet := range packets {
					r0, out := tr.run(program, packet, nil)
					tr.note("%d: %d %x", i, r0, out)
					verdicts[r0]++
				}
				if verdicts[1] == 0 || verdicts[2] == 0 {
					tr.Errorf("the packets do not exercise the rules: the verdicts are %v", verdicts)
				}
				tr.noteContents("xdp_stats_map")
				for _, rule := range rules {
					tr.noteEntry(rule.table, rule.key)
				}
			})
		})
	}
}

package linux_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/linux"
)

var at = netip.MustParseAddrPort

var someSockets = []linux.Socket{
	{Local: at("127.0.0.1:80"), Mark: 7},
	{Local: at("[::]:81")},
	{Local: at("127.0.0.1:1000"), Remote: at("127.0.0.1:80")},
	{Local: at("[::1]:1001"), Remote: at("[::1]:81")},
	{Protocol: "udp", Local: at("0.0.0.0:53"), Mark: 1},
	{Protocol: "udp", Local: at("127.0.0.2:53"), Remote: at("127.0.0.1:9")},
	{Protocol: "udp", Local: at("[::1]:53")},
}

func tuple(from, to netip.AddrPort) string {
	addresses := slices.Concat(from.Addr().AsSlice(), to.Addr().AsSlice())
	return string(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(addresses, from.Port()), to.Port()))
}

// headers returns an IP header of some version, and 40 bytes on, a TCP header.
func headers(version, flags byte, options ...byte) string {
	return string(append([]byte{version<<4 | 5, 12: 10, 0, 0, 1, 39: 2, 1, 2, 3, 4, 9, 9, 9, 9, 52: byte(20+len(options)) << 2, flags, 59: 0}, options...))
}

func TestSocketsAsLinux(t *testing.T) {
	compareWith(t, objectPath("network"), linux.Options{Sockets: someSockets}, func(tr *transcript) {
		for i, socket := range tr.open(someSockets) {
			tr.put("sockets", uint32(i), socket)
		}
		for _, ends := range [][2]string{
			{"127.0.0.9:5", "127.0.0.1:80"}, {"127.0.0.9:5", "127.0.0.2:80"}, {"127.0.0.9:5", "127.0.0.2:81"}, {"[::9]:5", "[::1]:81"}, {"[::9]:5", "[::1]:80"},
			{"127.0.0.1:80", "127.0.0.1:1000"}, {"127.0.0.1:79", "127.0.0.1:1000"}, {"[::1]:81", "[::1]:1001"},
			{"127.0.0.1:9", "127.0.0.2:53"}, {"127.0.0.1:8", "127.0.0.2:53"}, {"[::1]:9", "[::1]:53"}, {"[::1]:9", "[::2]:53"},
		} {
			text := tuple(at(ends[0]), at(ends[1]))
			for _, program := range []string{"find_tcp", "find_any_tcp", "find_udp"} {
				tr.ask(program, text, of(int64(len(text)), 13), of(-1, -2, 5, 1<<32), of(0, 1))
			}
		}
		for _, family := range []uint32{2, 10} {
			for _, protocol := range []uint32{tcp, udp} {
				context := encode(tr, [18]uint32{2: family, protocol})
				tr.askOn(nil, context, "steer", "", of(0, 1, 2, 4, 5, 6, 7), of(0, 1, 4), of(0, 4, 7))
			}
		}
		for _, flags := range []byte{2, 16, 18, 3} {
			tr.ask("listener_cookie", headers(4, flags), of(0, 1, 2, 4), of(19, 20))
			tr.ask("listener_cookie", headers(5, flags), of(0), of(40))
		}
		tr.ask("listener_cookie", headers(6, 2), of(0, 1), of(39, 40))
		tr.ask("listener_cookie", headers(5, 2, 1, 1, 1, 1), of(0), of(40))
		tr.ask("copy", "", of(0, 2, 3, 4, 7), of(7, 8, 6, 5), of(2, 1, 0, 3))
		for range 2 {
			tr.note("%s", showError(tr.table("sockets").Delete(uint32(7))))
		}
	})
}

func TestPacketsOwnSocketAsLinux(t *testing.T) {
	compare(t, objectPath("network"), func(tr *transcript) {
		for _, packet := range [][]byte{tcp4, udp6, arp} {
			tr.askOn(packet, nil, "own", "", of(0, 2))
		}
		tr.ask("owner", "", of(-1, 0, 1000))
	})
}

func TestDevicesAndTunnelsAsLinux(t *testing.T) {
	compareWith(t, objectPath("network"), linux.Options{MTUs: map[uint32]uint32{1: 1 << 16}}, func(tr *transcript) {
		for _, length := range []string{"", "\x01", "\x80", "\x81"} {
			for _, program := range []string{"mtu", "xdp_mtu"} {
				tr.ask(program, length, of(0, 1, 1<<20), of(0, 1, -600, 65476, 65477), of(0, 1, 2))
			}
		}
		tr.ask("no_route", "", of(2, 10, 1), of(1, 0xff, 0x80fe), of(0, 64))
		for _, packet := range [][]byte{tcp4, udp6, arp} {
			tr.askOn(packet, nil, "stamp", "", of(0, 5), of(0, 1, 2, 3))
			for ecn := range byte(4) {
				marked := slices.Clone(packet)
				marked[15], marked[24], marked[25] = ecn<<4|ecn, 0xff*(ecn&1), 0
				tr.askOn(marked, nil, "stamp", "")
			}
		}
		tr.ask("short_fields", "", of(2, 0xfffe, 0xffff, 0x10002, 1<<32-1))
		tr.ask("tunnel", "some options", of(0, 1, 2, 4, 8, 16, 32), of(3, 8), of(4, 8, 12))
		for _, header := range []string{headers(4, 0), headers(6, 0), headers(5, 0), "\x46\x00\x00\x00\x00\x00\x00\x00\x00\x11"} {
			tr.ask("wrap", header, of(2, 3), of(19, 20, 24, 32, 40, 48))
		}
	})
}

func TestSYNCookiesAsLinux(t *testing.T) {
	compare(t, objectPath("network"), func(tr *transcript) {
		for _, mss := range []uint16{0, 100, 1299, 1300, 1440, 1460, 9000} {
			text := headers(4, 2, 1, 1, 1, 1, 2, 4, byte(mss>>8), byte(mss))
			tr.ask("cookie", text, of(0, 20, 28), of(0, 100, 1<<26), of(0, 1))
		}
		for _, second := range [][]byte{{2, 4, 5, 180}, {2, 4, 0, 0}, {2, 3, 5, 1}, {2, 9, 5, 180}} {
			tr.ask("cookie", headers(4, 2, slices.Concat([]byte{2, 4, 5, 20}, second)...), of(28))
			tr.ask("cookie", headers(4, 2, slices.Concat(second, []byte{2, 4, 5, 20})...), of(28))
		}
		tr.ask("cookie", headers(4, 2), of(20), of(0), of(0, 1))
	})
}

func TestTasksAsLinux(t *testing.T) {
	compare(t, objectPath("tasks"), func(tr *transcript) {
		tr.askAsTask("current", "", of(0, 1, 2))
		tr.askAsTask("by_pid", "", of(0, 1))
		tr.askAsTask("spaces", "", of(0, 1, 2, 3, 4), of(0, 1, 8))
		tr.askAsTask("copies", "", of(0, 1, 2, 3), of(0, 4), of(0, 1, 2))
		tr.askAsTask("refusals", "", of(0, 1, 1<<32-1, 1<<32), of(0, 1))
		tr.askAsTask("stack", "", of(7), of(0))
		tr.askAsTask("stack", "", of(8, 32), of(1<<11, 1<<9, 1<<12))
		tr.askAsTask("task_stack", "", of(0, 7, 32), of(0, 1<<9, 1<<11, 1<<12))
		tr.askAsTask("stored", "", of(0, 1, 2, 3))
		tr.askAsTask("symbols", "no_such", of(0, 1, 7, 8), of(0, 1))
	})
}

func TestResizingSegmentedPacketsAsLinux(t *testing.T) {
	compare(t, objectPath("network"), func(tr *transcript) {
		for _, size := range []uint32{0, 1000} {
			context := encode(tr, [48]uint32{abi.SKBGSOSegs / 4: 3, abi.SKBGSOSize / 4: size})
			tr.askOn(tcp4, context, "segmented", "", of(10, 60, 20000), of(0, 1))
		}
	})
}

package linux_test

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/linux"
)

const opTimestamp = 16

func withText(x io, text string) io {
	copy(x.Text[:], text)
	return x
}

func TestWhatOptionsChange(t *testing.T) {
	const connected, listening, udpSocket, unixSocket, sending, request = 1, 2, 3, 4, 5, 6
	sockets := []linux.Socket{
		{Local: at("10.0.0.1:40"), Remote: at("10.0.0.1:80"), Interface: 3, Fields: fields{"mss_cache": 1400}}, {Local: at("[::]:80")},
		{Protocol: "udp"}, {Protocol: "unix"}, {State: "established", Fields: fields{"data_segs_out": 1}}, {State: "new_syn_recv"},
	}
	onEachEngine(t, "socket_calls", linux.Options{Sockets: sockets}, func(b bench) {
		for _, c := range []struct {
			what            string
			socket          uint64
			op, level, name int64
			value           any
			want            []int64 // set, got, 100 × interface + priority, window, threshold, flags
		}{
			{"a type of service", connected, 0, 0, 1, int32(0x13), of(0, 0x10, 306, 10)},
			{"one on both stacks", listening, 0, 0, 1, int32(8), of(0, 8, 2, 10)},
			{"the first window", connected, 0, 6, 1001, int32(40), of(0, -22, 300, 40)},
			{"which the next run has lost", connected, 0, 6, 1002, int32(7), of(0, -22, 300, 10, 7)},
			{"one after data", sending, 0, 6, 1001, int32(40), of(-22, -22, 0, 10)},
			{"the flags", connected, 0, 6, 1008, int32(5), of(0, 5, 300, 10, 0, 5)},
			{"a connection's segments", connected, 0, 6, 2, int32(1000), of(0, 1400, 300, 10)},
			{"a listener's", listening, 0, 6, 2, int32(1000), of(0, 1000, 0, 10)},
			{"no clamp", connected, 0, 6, 10, int32(0), of(-22, 0, 300, 10)},
			{"jiffies", listening, 0, 6, 1004, int32(5000), of(0, 8000, 0, 10)},
			{"the saved SYN", listening, 0, 6, 28, int32(0), of(-92, -22, 0, 10)},
			{"an algorithm", listening, 0, 6, 13, []byte("bbr"), of(0, 'b'|'b'<<8|'r'<<16, 0, 10)},
			{"no device", connected, 0, 1, 25, []byte{0}, of(0, -22, 0, 10)},
			{"the loopback", connected, 0, 1, 25, []byte("lo"), of(0, -22, 100, 10)},
			{"rehashing UDP", udpSocket, 0, 1, 74, int32(1), of(-95, -95)},
			{"sharing a path", unixSocket, 0, 1, 15, int32(1), of(-95)},
			{"a request", request, 0, 1, 12, int32(1), of(-22, -22, -1)},
			{"with a timestamp", listening, opTimestamp, 1, 12, int32(1), of(-95, -95, 0, 10)},
		} {
			value := encode(b, c.value)
			x := withText(io{A: c.level, B: c.name, C: int64(len(value))}, string(value))
			equal(b, c.what, b.ask("tune", x, nil, linux.RunOptions{Socket: c.socket, Context: fields{"op": c.op}}).Results, c.want)
		}
	})
}

func TestAChangeToASocketLastsOneRun(t *testing.T) {
	onEachEngine(t, "socket_calls", linux.Options{Sockets: []linux.Socket{{Fields: fields{"srtt_us": 100}}}}, func(b bench) {
		runner := must(b.Programs["widen"].NewRunner(&linux.RunOptions{Socket: 1}))(b)
		for _, window := range of(40, 0, 50, 0) {
			check(b, b.Maps["ios"].Put(uint32(0), &io{A: window}))
			equal(b, "the kernel's struct", int64(must(runner.Run(nil))(b).Value), 100+cmp.Or(window, 10))
		}
	})
}

func TestHooksThatSetOptions(t *testing.T) {
	for _, name := range []string{"bpf_setsockopt", "bpf_getsockopt"} {
		row := kernel.Helpers()[name]
		for section, want := range map[string]bool{
			"lsm_cgroup/socket_bind": true, "lsm/socket_bind": false, "iter/tcp": true, "iter/task": false, "fentry/f": false,
			"struct_ops": true, "cgroup/setsockopt": true, "cgroup/getsockopt": false,
		} {
			hook := abi.HookOf(section)
			equal(t, name+" in "+section, row.Only.Has(hook.Type) && row.At(hook), want)
		}
	}
}

func TestWhatEachOperationAllows(t *testing.T) {
	syn := frame(54, ipv4(tcp, 1, 2), []byte(headers(4, 2))[40:])
	sockets := []linux.Socket{{State: "established"}, {State: "new_syn_recv"}}
	onEachEngine(t, "socket_calls", linux.Options{Sockets: sockets}, func(b bench) {
		ask := func(socket uint64, op int, x io) answer {
			return b.ask("segment", x, nil, linux.RunOptions{Socket: socket, Context: fields{"op": op}, Data: syn})
		}
		a := ask(1, opWriteHeader, io{B: 20})
		equal(b, "writing", []any{a.Results, a.Out}, []any{of(0, 0, 2, 0, 20, 1), string(syn[14:34])})
		equal(b, "the SYN lacks what was written", ask(1, opWriteHeader, io{A: 1, B: 41}).Results, of(0, 0, -42, -22, 20, 1))
		equal(b, "before there is a header", ask(1, opHeaderLength, io{}).Results, of(0, -1, -1, 0, 0, 1))
		equal(b, "with a timestamp", ask(1, opTimestamp, io{}).Results, of(-95, -1, -95, -95, 20, 1))
		a = ask(2, opWriteHeader, io{})
		equal(b, "a request", []any{a.Results, a.R0}, []any{of(-22, 0, 2, -22, 20), int32(2)})
		a = b.ask("segment", io{}, nil, linux.RunOptions{Context: fields{"state": 12}})
		equal(b, "one that a context describes", a.Results, of(-22, -1, -1, -22))
	})
}

func TestWhichAddressesAreFree(t *testing.T) {
	sockets := []linux.Socket{
		{Local: at("[::]:0")}, {Local: at("[2001:db8::1]:80")}, {Local: at("10.0.0.1:81"), Remote: at("10.0.0.2:9")},
		{Local: at("[::]:82"), ReusePort: true}, {Local: at("[::]:83"), ReusePort: true, UID: 1}, {Protocol: "udp", Local: at("[::]:84")},
	}
	onEachEngine(t, "socket_calls", linux.Options{Sockets: sockets}, func(b bench) {
		dial := func(address string, scope byte, reuse int64) []int64 {
			to := at(address)
			name := slices.Concat(binary.BigEndian.AppendUint16([]byte{10, 0}, to.Port()), make([]byte, 4), to.Addr().AsSlice(), []byte{scope})
			return b.ask("dial", withText(io{A: 28, B: reuse}, string(name)), nil, linux.RunOptions{Socket: 1}).Results
		}
		for address, want := range map[string]int64{
			"[::]:80": -98, "[2001:db8::2]:80": 0, "[::ffff:0.0.0.0]:80": 0, "[::]:81": -98, "[::ffff:10.0.0.1]:81": -98, "[::1]:81": 0,
			"[::1]:82": -98, "[::]:84": 0, "[::]:0": 0, "[ff0e::1]:1": -22, "[fe80::1]:1": -22,
		} {
			equal(b, address, dial(address, 0, 0), of(want, 10))
		}
		equal(b, "with a scope", dial("[fe80::1]:1", 4, 0), of(0, 10, 4))
		equal(b, "shared", dial("[::]:82", 0, 1), of(0, 10))
		equal(b, "another user's", dial("[::]:83", 0, 1), of(-98, 10))
	})
}

func TestTheValueOfAnOption(t *testing.T) {
	onEachEngine(t, "socket_calls", linux.Options{}, func(b bench) {
		for size, shown := range map[int64]int64{2: 16, 20: 20, 5000: 4096} {
			equal(b, "its length and room", b.ask("filter", io{}, nil, linux.RunOptions{Data: make([]byte, size)}).Results, of(size, shown))
		}
		equal(b, "a given length", b.ask("filter", io{}, nil, linux.RunOptions{Context: fields{"optlen": 4}, Data: make([]byte, 20)}).Results, of(4, 20))
	})
}

func TestAMessagesPieces(t *testing.T) {
	onEachEngine(t, "socket_calls", linux.Options{}, func(b bench) {
		edit := func(steps string) []int64 {
			return b.ask("edit", withText(io{}, steps), nil, linux.RunOptions{Data: []byte("0123456789")}).Results
		}
		equal(b, "a later push", edit("+\x02\x03+\x07\x01-\x00\x02-\x00\x03"), of(2, 2, 3, 2))
		equal(b, "pops", edit("-\x04\x01-\x06\x01-\x00\x01-\x01\x03"), of(4, 4, 3, 1))
		equal(b, "a pull joins", edit("+\x00\x02=\x01\x04+\x0c\x01"), of(2, 3, 12))
		equal(b, "the 18th piece", edit(strings.Repeat("+\x00\x01", 17)), of(2, 1, 1, 1, 1, 1, 1, 1))
	})
}

func TestRedirectsByIndex(t *testing.T) {
	sockets := []linux.Socket{{Local: at("[::1]:40"), Remote: at("[::1]:80")}}
	onEachEngine(t, "socket_calls", linux.Options{Sockets: sockets}, func(b bench) {
		enter := func(x io) []int64 {
			return b.ask("enter", x, nil, linux.RunOptions{Socket: 1, Context: fields{"op": opEstablished}}).Results
		}
		equal(b, "updates", [][]int64{enter(io{A: 2}), enter(io{A: 4}), enter(io{A: 1, B: 2}), enter(io{B: 4})}, [][]int64{{}, of(-7), of(-2), of(-22)})
		options := linux.RunOptions{Socket: 1, Data: []byte("hello")}
		a := b.ask("hold", io{A: 2, B: 1}, nil, options)
		equal(b, "a message", a.Redirects, []linux.Redirect{{Helper: "bpf_msg_redirect_map", Map: "peers", Key: 2, Socket: 1}})
		equal(b, "its cork", a.Effects, []linux.Effect{{Helper: "bpf_msg_cork_bytes", Args: of(9)}})
		equal(b, "another verdict", len(b.ask("hold", io{A: 2, B: 2}, nil, options).Redirects), 0)
		a = b.ask("reframe", io{A: 2}, nil, options)
		equal(b, "a stream", []any{a.Results, len(a.Data), a.Redirects[0].Socket}, []any{of(0, 0, 0x86dd), 4, uint64(1)})
	})
}

func TestGroupsThatShareAPort(t *testing.T) {
	any80 := at("0.0.0.0:80")
	sockets := []linux.Socket{
		{Local: any80}, {Local: netip.AddrPortFrom(netip.Addr{}, 80)}, {Local: any80, Interface: 2}, {Local: any80, UID: 1},
		{Local: any80, State: "close"}, {Local: any80, Protocol: "udp"}, {Local: at("[::1]:80")},
	}
	for i := range sockets {
		sockets[i].ReusePort = true
	}
	onEachEngine(t, "socket_calls", linux.Options{Sockets: sockets}, func(b bench) {
		for i, want := range of(0, 0, -77, -77, -2, -91, -97) {
			check(b, b.Maps["group"].Put(uint32(i), uint64(i+1)))
			equal(b, "from any address", b.ask("pick", io{A: int64(i)}, nil, linux.RunOptions{Socket: 1}).Results, of(want, 1))
		}
		equal(b, "from one", b.ask("pick", io{}, nil, linux.RunOptions{Socket: 7}).Results, of(-97))
	})
}

func TestAListener(t *testing.T) {
	ends := tuple(at("10.0.0.1:9"), at("10.0.0.2:80"))
	onEachEngine(t, "socket_calls", linux.Options{Sockets: []linux.Socket{{Local: at("0.0.0.0:80")}}}, func(b bench) {
		options := linux.RunOptions{Socket: linux.NoSocket}
		equal(b, "after a cast", b.ask("at_ingress", withText(io{}, ends), tcp4, options).Results, of(0, 80, 80))
		equal(b, "as it is sent", b.ask("at_netkit", withText(io{}, ends), tcp4, options).Results, of(-95, -1, 80))

		x := withText(io{}, headers(4, 2))
		copy(x.Text[20:40], x.Text[:])
		copy(x.Text[:], ends)
		equal(b, "its cookie", b.ask("flooded", x, tcp4, options).Results, of(536))
		x.A = 100
		equal(b, "another", b.ask("flooded", x, tcp4, options).Results, of(536, -2))
	})
}

func TestRoutesAndTheirInterfaces(t *testing.T) {
	prefix := netip.MustParsePrefix
	options := linux.Options{MTUs: map[uint32]uint32{2: 1400, 3: 68}, Routes: []linux.Route{
		{Prefix: prefix("10.0.0.0/8"), Interface: 2, MTU: 30}, {Prefix: prefix("10.1.0.0/16"), Interface: 3}, {Prefix: prefix("10.2.0.0/16"), Type: "prohibit"},
		{Prefix: prefix("11.0.0.0/8"), Interface: 1}, {Prefix: prefix("12.0.0.0/8"), Interface: 9},
		{Prefix: prefix("::/0"), Interface: 2}, {Prefix: prefix("::/0"), Interface: 3},
	}}
	onEachEngine(t, "socket_calls", options, func(b bench) {
		const output = 2
		find := func(to string, x io) []int64 {
			address := netip.MustParseAddr(to)
			copy(x.Text[:], address.AsSlice())
			x.Text[16] = map[bool]byte{true: 2, false: 10}[address.Is4()]
			return b.ask("find_route", x, frame(100), linux.RunOptions{}).Results
		}
		equal(b, "coming in", find("10.1.0.1", io{A: 2, C: 20}), of(0, 3, 68))
		equal(b, "going out", find("10.1.0.1", io{A: 2, B: output, C: 20}), of(0, 2, 30))
		equal(b, "no way out", find("10.0.0.1", io{A: 3, B: output, C: 20}), of(4, 3, 20))
		equal(b, "prohibited on any", find("10.2.0.1", io{A: 2, B: output}), of(3, 2))
		equal(b, "a packet that fits the interface", find("10.0.0.1", io{A: 2}), of(0, 2, 1400))
		equal(b, "one that does not", find("10.1.0.1", io{A: 2}), of(8, 3, 68))
		equal(b, "the most that IPv4 carries", find("11.0.0.1", io{A: 2, C: 20}), of(0, 1, 65535))
		equal(b, "an interface that is not listed", find("12.0.0.1", io{A: 2, C: 20}), of(0, 9, 1500))
		equal(b, "IPv6 among equals", find("2001:db8::1", io{A: 3, C: 40}), of(0, 3, 68))
		equal(b, "or else the first", find("2001:db8::1", io{A: 1, B: output, C: 40}), of(0, 2, 1400))

		send := func(to int64, protocol byte) []int64 {
			run := linux.RunOptions{Context: fields{"gso_size": 40}, Tunnel: &linux.Tunnel{Remote: netip.IPv4Unspecified(), Label: 5}}
			return b.ask("devices", io{A: to}, frame(200, ipv4(protocol, 1, 2), ports(1, 2)), run).Results
		}
		equal(b, "segments, and a clone to nowhere", [][]int64{send(3, udp), send(3, tcp), send(9, tcp)}, [][]int64{{}, of(2), of(-19, -22)})
		for size, want := range map[int64]int64{19: -22, 20: -524} {
			equal(b, "cut short in a tunnel", b.ask("wrap", withText(io{A: size}, string(ipv4(udp, 1, 2)[2:])), tcp4, linux.RunOptions{}).Results, of(0, want))
		}
	})
}

func TestActionsOnSockets(t *testing.T) {
	onEachEngine(t, "socket_calls", linux.Options{Sockets: []linux.Socket{{Protocol: "unix"}, {}}}, func(b bench) {
		path := withText(io{}, "/a")
		equal(b, "a path", b.ask("divert", path, nil, linux.RunOptions{Socket: 1}).Effects, []linux.Effect{{Helper: "bpf_sock_addr_set_sun_path", Data: []byte("/a")}})
		equal(b, "one for TCP", b.ask("divert", path, nil, linux.RunOptions{Socket: 2}).Results, of(-22))
		equal(b, "a hint", b.ask("hints", io{}, tcp4, linux.RunOptions{}).R0, -95)
		equal(b, "an ACK", b.ask("acknowledge", io{}, nil, linux.RunOptions{}).Effects, []linux.Effect{{Helper: "bpf_tcp_send_ack", Args: of(7)}})
		a := b.ask("each", io{}, nil, linux.RunOptions{Context: []uint64{0, 0xffff888000001000}, Memory: map[uint64][]byte{0xffff888000001000: make([]byte, 64)}})
		equal(b, "an iterator", []any{a.Results, a.Effects[0].Helper, a.Effects[1].Helper}, []any{[]int64{}, "bpf_setsockopt", "bpf_sock_destroy"})
	})
}

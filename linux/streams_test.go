package linux_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// The operations of sockops.
const opEstablished, opState, opHeaderLength, opWriteHeader = 4, 10, 14, 15

func TestAProxysSockets(t *testing.T) {
	sockets := []linux.Socket{
		{Local: at("10.0.0.1:40"), Remote: at("10.0.0.1:80"), Fields: fields{"srtt_us": 9}}, {Local: at("10.0.0.1:80"), Remote: at("10.0.0.1:40")}, {Local: at("10.0.0.1:70")},
	}
	onEachEngine(t, "streams", linux.Options{Sockets: sockets}, func(b bench) {
		connect := func(socket uint64, op int) answer {
			return b.ask("connected", io{}, nil, linux.RunOptions{Socket: socket, Context: fields{"op": op}})
		}
		a := connect(1, opEstablished)
		equal(b, "the client", a.Results, of(0, 0, 30, 0x104, 80, 9, 1))
		equal(b, "its effects", a.Effects, []linux.Effect{
			{Helper: "bpf_setsockopt", Args: of(6, 4), Data: []byte{30, 0, 0, 0}}, {Helper: "bpf_sock_ops_cb_flags_set", Args: of(4)},
		})
		equal(b, "again", connect(1, opEstablished).Results, of(-17, 0, 30, 0x104, 80, 9, 2))
		equal(b, "too late", connect(2, opState).Results[0], -95)

		send := func(x io) answer { return b.ask("forward", x, nil, linux.RunOptions{Socket: 1, Data: []byte("hello")}) }
		a = send(io{A: 2, B: 6})
		equal(b, "with no peer", []any{a.R0, a.Results, string(a.Data), a.Redirects}, []any{int32(0), of(0, 2, 0, 0, 6), "he<>ll", []linux.Redirect(nil)})
		connect(2, opEstablished)
		a = send(io{A: 6, B: 5})
		equal(b, "out of range", a.Results, of(-22, 5, -22, -22, 5))
		equal(b, "with a peer", a.Redirects, []linux.Redirect{{Helper: "bpf_msg_redirect_hash", Map: "peers", Key: 80, Flags: 1, Socket: 2}})

		check(b, b.Maps["peers"].Put(uint32(70), uint64(3)))
		a = b.ask("route", io{}, nil, linux.RunOptions{Data: []byte("\x28abc")})
		equal(b, "a stream", []any{a.Results, string(a.Data), a.Redirects[0].Socket}, []any{of(3, 3), "abc", uint64(1)})
		equal(b, "to a listener", b.ask("route", io{}, nil, linux.RunOptions{Data: []byte{70}}).R0, 0)
		_, err := b.Programs["route"].Run(nil, nil)
		wantError(b, err, "the run has no packet")
	})
}

func TestSocketsThatOnlyAContextDescribes(t *testing.T) {
	onEachEngine(t, "streams", linux.Options{}, func(b bench) {
		for i, port := range []int{40, 41, 40} {
			context := fields{"op": opEstablished, "family": 2, "local_ip4": "10.0.0.1", "local_port": port}
			equal(b, "its own storage", b.ask("connected", io{}, nil, linux.RunOptions{Context: context}).Results[6], of(1, 1, 2)[i])
		}
		var cookie uint64
		check(b, b.Maps["peers"].Lookup(uint32(41), &cookie))
		equal(b, "the one chosen", b.ask("route", io{}, nil, linux.RunOptions{Data: []byte{41}}).Redirects[0].Socket, cookie)
	})
}

func TestTCPOptions(t *testing.T) {
	syn := frame(62, ipv4(tcp, 1, 2), []byte(headers(4, 2, 1, 1, 1, 1, 2, 4, 5, 6))[40:])
	onEachEngine(t, "streams", linux.Options{}, func(b bench) {
		ask := func(op int, data []byte, x io) answer {
			return b.ask("options", x, nil, linux.RunOptions{Context: fields{"op": op}, Data: data})
		}
		a := ask(opEstablished, syn, io{Text: [80]byte{2}})
		equal(b, "reading", []any{a.Results, a.Text, a.Out}, []any{of(-1, -1, -1, 4, 48, 28), "\x02\x04\x05\x06", string(syn[14:])})
		equal(b, "one that is not there", ask(opEstablished, syn, io{Text: [80]byte{3}}).Results[3], -42)
		equal(b, "reserving", ask(opHeaderLength, nil, io{A: 6, B: 1, Text: [80]byte{2}}).Results, of(0, -1, -1, -2, -2))
		equal(b, "too much", ask(opHeaderLength, syn, io{A: 33}).Results[0], -28)
		a = ask(opWriteHeader, nil, io{Text: [80]byte{254, 4, 0xeb, 0x9f}})
		option := []byte{254, 6, 0xeb, 0x9f, 1, 2}
		equal(b, "writing", []any{a.Results, a.Text, a.Effects[0].Data}, []any{of(-1, 0, -17, 6, -2), string(option), option})
	})
}

func TestOtherProgramsGetTheirPacket(t *testing.T) {
	sockets := []linux.Socket{{Local: at("0.0.0.0:80"), ReusePort: true}, {Local: at("0.0.0.0:80"), ReusePort: true}, {Local: at("0.0.0.0:81"), ReusePort: true}}
	onEachEngine(t, "streams", linux.Options{Sockets: sockets}, func(b bench) {
		for i := range uint32(3) {
			check(b, b.Maps["group"].Put(i, uint64(i+1)))
		}
		for index, want := range of(0, 0, -77, -2) {
			a := b.ask("pick", io{A: int64(index)}, nil, linux.RunOptions{Socket: 1, Data: tcp4})
			equal(b, "sk_reuseport", append(a.Results, 0)[:3], of(1000, 1, want))
			equal(b, "whether it chose", len(a.Redirects) == 1, want == 0)
		}
		equal(b, "a flow dissector", b.ask("dissect", io{}, nil, linux.RunOptions{Data: tcp4}).R0, 0x806)
		equal(b, "netfilter", b.ask("only_reads", io{}, nil, linux.RunOptions{Data: tcp4}).R0, 0x45)
		equal(b, "a slice to write", b.ask("writes", io{}, tcp4, linux.RunOptions{}).Data[22], tcp4[22]+1)
	})
}

func TestBindAndAssign(t *testing.T) {
	sockets := []linux.Socket{
		{Local: at("0.0.0.0:80")}, {Local: at("10.0.0.2:80"), Remote: at("10.0.0.1:9"), State: "new_syn_recv"}, {UID: 1000},
	}
	onEachEngine(t, "streams", linux.Options{Sockets: sockets}, func(b bench) {
		equal(b, "a free port", b.ask("dial", io{A: 81}, nil, linux.RunOptions{Socket: 3}).Results, of(0, 0, 9, 81))
		equal(b, "one in use", b.ask("dial", io{A: 80}, nil, linux.RunOptions{Socket: 3}).Results, of(-98, 0, 9))

		var x io
		copy(x.Text[:], tuple(at("10.0.0.1:9"), at("10.0.0.2:80")))
		a := b.ask("intercept", x, tcp4, linux.RunOptions{Socket: 3})
		equal(b, "a request", []any{a.Results, a.Redirects}, []any{of(1000, 12, 80, 0, 2), []linux.Redirect{{Helper: "bpf_sk_assign", Socket: 2}}})
		x.A = 2
		a = b.ask("intercept", x, tcp4, linux.RunOptions{Socket: linux.NoSocket})
		equal(b, "dropped, with no socket", []any{a.Results[0], len(a.Redirects)}, []any{int64(-1), 0})
	})
}

func TestMistakesInSockets(t *testing.T) {
	spec := must(bpfvm.ReadFile(objectPath("streams")))(t)
	for want, sockets := range map[string][]linux.Socket{
		`no protocol "tpc"`: {{Protocol: "tpc"}}, `(did you mean "listen"?)`: {{State: "listem"}}, "socket 2: the cookie 2 is taken": {{Cookie: 2}, {}},
		"the other IPv6": {{Local: at("1.2.3.4:1"), Remote: at("[::1]:2")}}, `has a field "rtt"`: {{Fields: fields{"rtt": 1}}},
	} {
		_, err := linux.Load(spec, &linux.Options{Sockets: sockets})
		wantError(t, err, want)
	}
}

func TestWhatAPacketCameThrough(t *testing.T) {
	prefix := netip.MustParsePrefix("10.0.0.0/8")
	routes := []linux.Route{
		{Prefix: prefix, Interface: 7, MTU: 30, Realm: 4, DestinationMAC: [6]byte{1}},
		{Prefix: prefix, Interface: 8, Table: 5, Source: netip.MustParseAddr("0.0.0.9"), DestinationMAC: [6]byte{1}},
	}
	onEachEngine(t, "streams", linux.Options{Routes: routes}, func(b bench) {
		options := linux.RunOptions{
			Transforms: []linux.Transform{{RequestID: 1, SPI: 20, Remote: netip.MustParseAddr("0.0.1.0")}}, Tunnel: &linux.Tunnel{}, TunnelOptions: []byte("opts"),
		}
		a := b.ask("secure", io{B: 16}, tcp4, options)
		equal(b, "too long for its route", []any{a.Results, a.Out}, []any{of(277, 4, 4, 8, 7, 30, 0xc0000201), "opts"})
		equal(b, "in another table", b.ask("secure", io{A: 5, B: 25}, tcp4, options).Results[3:], of(0, 8, 1500, 9))
	})
}

func TestAContextCanBeFedBack(t *testing.T) {
	onEachEngine(t, "streams", linux.Options{}, func(b bench) {
		first := b.ask("build", io{}, make([]byte, 64), linux.RunOptions{Context: fields{"mark": 7}})
		second := b.ask("look", io{}, slices.Clone(first.Data), linux.RunOptions{Context: first.Context})
		equal(b, "the protocol and the mark", []int32{second.R0, int32(second.Context[8])}, []int32{0x800, 7})
	})
}

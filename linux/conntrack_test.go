package linux_test

import (
	"testing"

	"github.com/bpfvm/bpfvm/linux"
)

func TestConnectionLookUpsAsLinux(t *testing.T) {
	compare(t, objectPath("conntrack"), func(tr *transcript) {
		tr.ask("look_up", tuple(at("192.0.2.1:1"), at("192.0.2.2:2")), of(-2, -1, 12345), of(tcp, udp, 1), of(0, 1, 2))
	})
}

func TestDeclaredConnectionsAreTracked(t *testing.T) {
	const established, synSent, reply, absent = 14, 8, 100, -2
	declared := []linux.Socket{
		{Local: at("[::]:80")},
		{Local: at("[::ffff:10.0.0.1]:80"), Remote: at("[::ffff:10.0.0.2]:999")},
		{Local: at("10.0.0.1:1000"), Remote: at("10.0.0.3:443"), State: "syn_sent"},
	}
	onEachEngine(t, "conntrack", linux.Options{Sockets: declared}, func(b bench) {
		for _, test := range []struct {
			from, to       string
			protocol, want int64
		}{
			{"10.0.0.2:999", "10.0.0.1:80", tcp, established},
			{"10.0.0.1:80", "10.0.0.2:999", tcp, established + reply},
			{"10.0.0.1:1000", "10.0.0.3:443", tcp, synSent},
			{"10.0.0.3:443", "10.0.0.1:1000", tcp, synSent + reply},
			{"10.0.0.2:999", "10.0.0.1:80", udp, absent},
			{"10.0.0.2:998", "10.0.0.1:80", tcp, absent},
		} {
			x := io{A: -1, B: test.protocol}
			copy(x.Text[:], tuple(at(test.from), at(test.to)))
			equal(b, test.from+" to "+test.to, b.ask("look_up", x, tcp4, linux.RunOptions{}).Results[0], test.want)
		}
	})
}

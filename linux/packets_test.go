package linux_test

import (
	"crypto/sha256"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
)

// These mirror testdata/src/packets.c.
type (
	step struct{ Helper, A, B, C, D int64 }
	seen struct {
		Result int64
		Fields [12]uint32
		Bytes  [48]byte
	}
	script struct {
		Steps [4]step
		Seen  [4]seen
	}
)

func call(helper string, args ...int64) step {
	id, _ := object.HelperID("bpf_" + helper)
	args = append(args, 0, 0, 0, 0)
	return step{int64(id), args[0], args[1], args[2], args[3]}
}

// calls returns a call for each combination of arguments.
func calls(helper string, choices ...[]int64) (steps []step) {
	combinations := [][]int64{nil}
	for _, values := range choices {
		var longer [][]int64
		for _, args := range combinations {
			for _, value := range values {
				longer = append(longer, append(slices.Clone(args), value))
			}
		}
		combinations = longer
	}
	for _, args := range combinations {
		steps = append(steps, call(helper, args...))
	}
	return steps
}

func of(values ...int64) []int64 { return values }

// play runs a script on a packet, and notes all that comes of it.
func (tr *transcript) play(program string, packet, context []byte, steps ...step) {
	var s script
	copy(s.Steps[:], steps)
	tr.put("scripts", uint32(0), &s)
	if program == "tc" && context == nil {
		context = make([]byte, 192) // Without one, a test run leaves wire_len 0.
	}
	r0, out := tr.run("on_"+program, packet, context)
	check(tr, tr.table("scripts").Lookup(uint32(0), &s))
	line := fmt.Sprintf("%d bytes of type %x: r0 %d", len(packet), packet[12:14], r0)
	for i, step := range steps {
		line += fmt.Sprintf("\n\t%s%d = %d %d %.6x", object.HelperName(int32(step.Helper)), of(step.A, step.B, step.C, step.D),
			s.Seen[i].Result, s.Seen[i].Fields, sha256.Sum256(s.Seen[i].Bytes[:]))
	}
	tr.note("%s\n\t%d bytes %.6x %.60x", line, len(out), sha256.Sum256(out), out)
}

var (
	tcp4, udp6 = frame(74, ipv4(tcp, 1, 2), ports(1000, 80)), frame(110, ipv6(udp, 1, 2), ports(53, 53))
	tagged     = frame(78, vlan(0x8100, 5), ipv4(udp, 1, 2), ports(1, 2))
	arp        = frame(42, []byte{8, 6})

	assorted = [][]byte{
		tcp4, udp6, tagged, arp,
		frame(82, vlan(0x88a8, 6), vlan(0x8100, 7), ipv4(tcp, 1, 2)),
		frame(16, vlan(0x8100, 5)), frame(14, []byte{0x88, 0xb5}), frame(34, ipv4(tcp, 1, 2)), frame(54, ipv6(tcp, 1, 2)),
		frame(60, []byte{0, 46}), frame(60, []byte{0, 46, 0xff, 0xff}), frame(64, vlan(0x8100, 5), []byte{0, 46}),
		slices.Concat([]byte{1}, tcp4[1:]),
		slices.Concat(make([]byte, 6), tcp4[6:]), frame(1514, ipv4(udp, 1, 2)),
	}
)

func TestXDPAsLinux(t *testing.T) {
	compare(t, objectPath("packets"), func(tr *transcript) {
		tr.put("devices", uint32(1), uint32(1))
		tr.put("hashed_devices", uint32(9), uint32(1))
		deltas := of(0, 1, -1, 4, -4, 20, -20, 60, 61, -60, -61, -32, -36, -212, -216, -217, -220, 3446, 3447, math.MaxInt32, math.MinInt32)
		for _, s := range slices.Concat(
			calls("xdp_adjust_head", deltas), calls("xdp_adjust_tail", deltas), calls("xdp_get_buff_len"),
			calls("xdp_load_bytes", of(0, 26, 27, 73, 74, 0xffff, 0x10000, -1), of(1, 48)),
			calls("xdp_store_bytes", of(0, 26, 27, 73, 74, 0xffff, 0x10000, -1), of(1, 48)),
			calls("redirect", of(1), of(0, 1, 2)), calls("redirect_map", of(0, 1, 9), of(0, 2, 3, 4, 8, 24, 32), of(0, 1, 2, 3)),
		) {
			for _, packet := range [][]byte{tcp4, frame(14), frame(1514)} {
				tr.play("xdp", packet, nil, s)
			}
		}
		moves := slices.Concat(calls("xdp_adjust_head", of(-200, -14, 20)), calls("xdp_adjust_tail", of(-30, 40)))
		for _, a := range moves {
			for _, b := range moves {
				for _, c := range moves {
					tr.play("xdp", tcp4, nil, a, b, c, call("xdp_load_bytes", 2, 12))
				}
			}
		}
	})
}

func TestTCAsLinux(t *testing.T) {
	const encap4, encap6, gre, encapUDP, ethernet, decap4, decap6 = 2, 4, 8, 16, 64, 128, 256
	compare(t, objectPath("packets"), func(tr *transcript) {
		for _, s := range slices.Concat(
			calls("skb_load_bytes", of(0, 26, 27, 74, -1), of(1, 48)), calls("skb_load_bytes_relative", of(0, 12, 13, 0x10000), of(1, 48), of(0, 1, 2)),
			calls("skb_store_bytes", of(0, 26, 27, -1), of(1, 48), of(0, 3, 4)), calls("skb_pull_data", of(0, 14, 74, 75, -1)),
			calls("skb_change_head", of(0, 1, 14, 300, 15990, 15991, -1), of(0, 1)), calls("skb_change_tail", of(0, 13, 14, 20, 100, 16064, 16065, -1), of(0, 1)),
			calls("skb_change_proto", of(0x0800, 0x86dd, 0x0806), of(0, 1)), calls("skb_change_type", of(0, 3, 4)),
			calls("skb_vlan_push", of(0x8100, 0x88a8, 0x0800), of(0, 0xf123)), calls("skb_vlan_pop"),
			calls("csum_update", of(1)), calls("csum_level", of(0, 1, 2, 3, 4)), calls("get_hash_recalc"),
			calls("redirect", of(1), of(0, 1, 2)), calls("redirect_peer", of(1), of(0, 1)), calls("redirect_neigh", of(1), of(0, 1), of(19, 20)),
		) {
			for _, packet := range assorted {
				tr.play("tc", packet, nil, s)
			}
		}
		for _, s := range calls("skb_adjust_room", of(0, 8, 50, -8, -20, -40, -41, -60, 4095, 4096, -4096), of(0, 1, 2), of(
			0, 1|32, encap4, encap6|encapUDP, encap4|gre, encap4|encap6, encap4|gre|encapUDP, gre, encap4|ethernet, encap4|ethernet|14<<56,
			decap4, decap6, decap4|decap6, 512)) {
			for _, packet := range [][]byte{tcp4, udp6, arp} {
				tr.play("tc", packet, nil, s)
			}
		}
		changes := []step{
			call("skb_vlan_push", 0x8100, 9), call("skb_vlan_push", 0x88a8, 10), call("skb_vlan_pop"), call("skb_change_head", 10), call("skb_change_tail", 40),
			call("skb_change_proto", 0x86dd), call("skb_change_proto", 0x0800), call("skb_adjust_room", 28, 1, encap4|encapUDP),
			call("skb_adjust_room", -8, 0), call("set_hash", 77),
		}
		for _, a := range changes {
			for _, b := range changes {
				for _, c := range changes {
					for _, packet := range [][]byte{tcp4, tagged} {
						tr.play("tc", packet, nil, a, b, c, call("skb_load_bytes_relative", 0, 4, 1))
					}
				}
			}
		}
		tr.play("tc", tcp4, nil, call("set_hash", 5), call("skb_store_bytes", 0, 1, 1), call("skb_store_bytes", 0, 1, 2))
		tr.play("tc", tcp4, nil, call("set_hash", 5), call("set_hash_invalid"))
		tr.play("tc", tcp4, encode(tr, [48]uint32{2: 0x1000, 8: 0x200, 9: 0x30, 16: 4, 40: 1500}), call("skb_pull_data"))
	})
}

func TestChecksumsAsLinux(t *testing.T) {
	compare(t, objectPath("packets"), func(tr *transcript) {
		packet := slices.Concat(tcp4[:60], []byte{0, 0, 0xff, 0xff, 0x12, 0x34})
		offsets, values := of(60, 62, 64), of(0, 0xffff, 0x3412, 0xffffffff, 0xcbed0000, 0x1_0000_0000)
		for _, s := range slices.Concat(
			calls("l3_csum_replace", offsets, values, values, of(0, 2, 4)), calls("l4_csum_replace", offsets, values, values, of(0, 2, 4, 0x12, 0x24, 0x62, 0xb0)),
			calls("l3_csum_replace", of(24, 25, 66, 0x10000), of(1), of(2), of(1, 2, 8, 0x12)), calls("l4_csum_replace", of(24, 25, 66), of(1), of(2), of(1, 2, 8, 0x102)),
		) {
			tr.play("tc", packet, nil, s)
		}
	})
}

func TestTunnelsAsLinux(t *testing.T) {
	compare(t, objectPath("packets"), func(tr *transcript) {
		tr.play("tc", tcp4, nil, call("skb_get_tunnel_key", 44))
		for _, set := range calls("skb_set_tunnel_key", of(8, 22, 24, 28, 30, 44), of(0, 1, 2, 32), of(0, 0x123456), of(0, 1)) {
			for _, get := range calls("skb_get_tunnel_key", of(8, 22, 28, 30, 44), of(0, 1, 2)) {
				tr.play("tc", tcp4, nil, set, get)
			}
		}
	})
}

func TestSocketAndCgroupAsLinux(t *testing.T) {
	compare(t, objectPath("packets"), func(tr *transcript) {
		for _, program := range []string{"socket", "cgroup"} {
			for _, packet := range assorted {
				for _, s := range slices.Concat(calls("skb_load_bytes", of(0, 12, 13), of(1, 48)), calls("skb_load_bytes_relative", of(0, 13, 27), of(48), of(0, 1))) {
					tr.play(program, packet, nil, s)
				}
			}
		}
	})
}

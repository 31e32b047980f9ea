package classic_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

var expressions = []string{
	"ip", "ip6", "tcp", "udp", "icmp or icmp6", "not tcp and not udp", "tcp port 22", "udp port 67 or udp port 68",
	"tcp dst portrange 1000-7000", "src net 10.0.0.0/8 or src net 192.168.0.0/16", "ip multicast", "ip6 multicast",
	"net fe80::/10", "ip proto 112", "udp port 6696", "less 80", "greater 200", "len % 4 == 2", "len / 7 > 12",
	"tcp[tcpflags] & (tcp-syn|tcp-fin) != 0", "tcp[13] & 8 != 0", "ip[2:2] - (ip[0]&0xf)*4 - (tcp[12]>>4)*4 != 0",
	"ip[6:2] & 0x4000 != 0", "ip[8] ^ 0x40 == 0", "ip[4:2] * ip[8] > 100000", "-ip[8] > 0xffffff80", "ip[4:2] | 1 == ip[4:2]",
	"ip[4:2] / ip[1] >= 1", "ip[4:2] % ip[1] < 9", "1 << (ip[5] & 63) > 255", "ip[12:4] >> ip[5] != 0", "link[link[3] & 31] > 64",
	"link[len - 1] == 0", "link[150:4] != 0", "link[0x80000000] == 0", "link[0xfffffffe:4] == 0", "link[link[0:4] | 0xffffff00] == 0",
	"ip protochain 6", "ip6 protochain 17", "ip protochain 112", "udp[8] == 42", "ip6[6] == 17 and ip6[7] < 2",
	// Only some link types have these.
	"arp", "ether broadcast", "ether multicast and not ip", "vlan", "geneve and icmp", "mpls", "pppoes", "inbound",
}

// tcpdump returns the output for a capture, or false if the expression cannot apply to its link type.
func tcpdump(t *testing.T, file []byte, args ...string) ([]byte, bool) {
	t.Helper()
	if testing.Short() {
		t.Skip("starts tcpdump hundreds of times")
	}
	cmd := exec.Command(testenv.Tool(t, "tcpdump"), append([]string{"-r", "-"}, args...)...)
	cmd.Stdin = bytes.NewReader(file)
	out, err := cmd.Output()
	return out, err == nil
}

type packet struct {
	gopacket.CaptureInfo
	Data []byte
}

// packetsOf reads a capture in any format, which tcpdump first turns into pcap.
func packetsOf(t *testing.T, file []byte) (packets []packet, link layers.LinkType) {
	t.Helper()
	file, _ = tcpdump(t, file, "-w", "-")
	r, err := pcapgo.NewReader(bytes.NewReader(file))
	for err == nil {
		var p packet
		if p.Data, p.CaptureInfo, err = r.ReadPacketData(); err == nil {
			packets = append(packets, p)
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return packets, r.LinkType()
}

// truncated returns a capture as it would be with a small snap length.
func truncated(t *testing.T, file []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	packets, link := packetsOf(t, file)
	w := pcapgo.NewWriter(&out)
	err := w.WriteFileHeader(1<<16, link)
	for _, p := range packets {
		p.CaptureLength = min(len(p.Data), 47)
		err = errors.Join(err, w.WritePacket(p.CaptureInfo, p.Data[:p.CaptureLength]))
	}
	if err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestKeepsWhatTcpdumpKeeps(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "captures"), "*.pcap*"))
	for _, path := range paths {
		file, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		t.Run(filepath.Base(path), func(t *testing.T) { compareWithTcpdump(t, file) })
		if filepath.Base(path) == "ssh.pcap" {
			t.Run("truncated", func(t *testing.T) { compareWithTcpdump(t, truncated(t, file)) })
		}
	}
}

func compareWithTcpdump(t *testing.T, file []byte) {
	t.Parallel()
	packets, _ := packetsOf(t, file)
	compared := 0
	for _, expression := range expressions {
		source, ok := tcpdump(t, file, "-ddd", "--", expression)
		if !ok {
			continue
		}
		filter := load(t, parse(t, string(source)).TranslateWithMetadata, true)
		got := slices.DeleteFunc(slices.Clone(packets), func(p packet) bool {
			filter.metadata.Set(classic.WireLength, uint32(p.Length))
			return filter.run(p.Data) == 0
		})
		kept, _ := tcpdump(t, file, "-w", "-", "--", expression)
		want, _ := packetsOf(t, kept)
		if !slices.EqualFunc(got, want, func(a, b packet) bool { return bytes.Equal(a.Data, b.Data) }) {
			t.Errorf("%s: kept %d packets, and tcpdump %d", expression, len(got), len(want))
		}
		compared++
	}
	if t.Logf("compared %d filters", compared); compared < 30 {
		t.Error("too few of the expressions compile")
	}
}

func TestReadsAndPrintsAsTcpdumpDoes(t *testing.T) {
	file, err := os.ReadFile(testenv.Shared(t, "captures", "ssh.pcap"))
	if err != nil {
		t.Fatal(err)
	}
	for _, expression := range expressions {
		listing, ok := tcpdump(t, file, "-d", "--", expression)
		if !ok {
			continue
		}
		for _, flag := range []string{"-d", "-dd", "-ddd"} {
			source, _ := tcpdump(t, file, flag, "--", expression)
			if got := parse(t, string(source)).String(); got != string(listing) {
				t.Errorf("%s %s: got\n%s\nwant\n%s", flag, expression, got, listing)
			}
		}
	}
}

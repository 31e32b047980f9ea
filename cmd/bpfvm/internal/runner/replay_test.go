package runner

import (
	"bytes"
	"os"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/setupfile"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/linux"
)

func TestAReplayStaysInNativeCode(t *testing.T) {
	const packets = 100
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	trips := 0
	compiler.Override = &compiler.Settings{Served: func() { trips++ }}
	defer func() { compiler.Override = nil }()

	spec, err := bpfvm.ReadFile(testenv.Root(t, "linux", "testdata", "objects", "firewall.o"))
	check(err)
	m, err := loader.Read(object.Reveal((*object.Opaque)(spec)))
	check(err)
	file, types, options := new(setupfile.File), setupfile.Types{Manifest: m}, linux.Options{}
	check(file.Configure(&options, types))
	firewall, err := LoadLinux(spec, "filter", options, file, types)
	check(err)
	defer func() { check(firewall.Close()) }()
	if firewall.Engine() != bpfvm.Compiler {
		t.Skip("there is no compiler here")
	}

	frame, err := os.ReadFile(testenv.Root(t, "examples", "firewall", "syn.bin"))
	check(err)
	var pcap bytes.Buffer
	writer := pcapgo.NewWriter(&pcap)
	check(writer.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	for range packets {
		check(writer.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	reader, err := capture.NewReader(&pcap)
	check(err)
	summary, err := Replay(firewall, reader, func(*Outcome) error { return nil })
	// The first packet of a flow has Go make room for it.
	if check(err); summary.Kept != packets || trips > 1 {
		t.Errorf("%d of %d packets were kept, with %d returns to Go", summary.Kept, packets, trips)
	}
}

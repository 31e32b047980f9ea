package capture

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
)

var sample = []Packet{
	{Number: 1, Data: []byte{1, 2, 3}, WireLength: 3, Time: time.Unix(1, 5).UTC(), Link: layers.LinkTypeRaw},
	{Number: 2, Data: []byte{4, 5, 6, 7, 8}, WireLength: 1500, Time: time.Unix(2, 999999999).UTC(), Link: layers.LinkTypeRaw},
}

func write(name string, packets []Packet) ([]byte, error) {
	var file bytes.Buffer
	w := NewWriter(&file, name, new(Reader))
	for _, p := range packets {
		if err := w.Write(&p); err != nil {
			return nil, err
		}
	}
	err := w.Flush()
	return file.Bytes(), err
}

func read(file []byte) (packets []Packet, err error) {
	r, err := NewReader(bytes.NewReader(file))
	for err == nil {
		var p *Packet
		if p, err = r.Next(); err == nil {
			p.Data = bytes.Clone(p.Data)
			packets = append(packets, *p)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return packets, err
}

func TestRoundTrip(t *testing.T) {
	for _, name := range []string{"a.pcap", "a.pcapng"} {
		file, _ := write(name, sample)
		var packed bytes.Buffer
		z := gzip.NewWriter(&packed)
		_, _ = z.Write(file)
		_ = z.Close()
		for _, file := range [][]byte{file, packed.Bytes()} {
			if got, err := read(file); err != nil || !reflect.DeepEqual(got, sample) {
				t.Errorf("%s: got %+v, %v", name, got, err)
			}
		}
	}
}

func TestMixedLinkTypesNeedPcapng(t *testing.T) {
	mixed := []Packet{sample[0], sample[1], {Number: 3, Data: []byte{9}, WireLength: 1, Time: time.Unix(3, 0).UTC(), Link: layers.LinkTypeEthernet, Interface: 1}}
	file, _ := write("a.pcapng", mixed)
	if got, err := read(file); err != nil || !reflect.DeepEqual(got, mixed) {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := write("a.pcap", mixed); err == nil {
		t.Error("a pcap file took two link types")
	}
}

func TestEveryCutIsNoticed(t *testing.T) {
	for _, name := range []string{"a.pcap", "a.pcapng"} {
		first, _ := write(name, sample[:1])
		file, _ := write(name, sample)
		for size := len(first) + 1; size < len(file); size++ {
			got, err := read(file[:size])
			if len(got) != 1 || !strings.Contains(fmt.Sprint(err), "cut short: it ends in the middle of packet 2") {
				t.Errorf("%s cut at %d of %d: got %d packets, %v", name, size, len(file), len(got), err)
			}
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, name := range []string{"a.pcap", "a.pcapng"} {
		file, _ := write(name, sample)
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		packets, _ := read(file)
		for i, p := range packets {
			if p.Number != i+1 || p.WireLength < len(p.Data) {
				t.Errorf("packet %d is %+v", i+1, p)
			}
		}
	})
}

package capture

import (
	"bufio"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// snapLength is tcpdump's. The input's own would not do, since a program may grow a packet.
const snapLength = 262144

// A Writer saves packets that came from a Reader.
type Writer struct {
	out  *bufio.Writer
	from *Reader
	ng   bool

	// One of these is set once the header is written, which waits for a link type.
	pcap   *pcapgo.Writer
	pcapng *pcapgo.NgWriter

	link       layers.LinkType      // of a pcap file
	interfaces map[interfaceKey]int // of a pcapng file
}

type interfaceKey struct {
	index int
	link  layers.LinkType
}

// NewWriter writes the format that the extension of name asks for, or else that of from.
func NewWriter(out io.Writer, name string, from *Reader) *Writer {
	extension := strings.ToLower(filepath.Ext(name))
	return &Writer{
		out: bufio.NewWriterSize(out, bufferSize), from: from, interfaces: map[interfaceKey]int{},
		ng: extension == ".pcapng" || extension != ".pcap" && from.pcapng != nil,
	}
}

// Write saves the packet that was read last, whose data may have been changed.
func (w *Writer) Write(p *Packet) error {
	index, err := w.describe(interfaceKey{p.Interface, p.Link})
	if err != nil {
		return err
	}
	info := gopacket.CaptureInfo{Timestamp: p.Time, CaptureLength: len(p.Data), Length: max(p.WireLength, len(p.Data)), InterfaceIndex: index}
	if p.Time.IsZero() {
		info.Timestamp = time.Unix(0, 0) // or pcapgo would make one up
	}
	if w.ng {
		return w.pcapng.WritePacket(info, p.Data)
	}
	return w.pcap.WritePacket(info, p.Data)
}

// describe writes the headers that an interface's packets need, and returns its index in the output.
func (w *Writer) describe(key interfaceKey) (index int, err error) {
	if !w.ng {
		return 0, w.startPcap(key.link)
	}
	index, described := w.interfaces[key]
	if described {
		return index, nil
	}
	description := pcapgo.NgInterface{LinkType: key.link}
	if w.from.pcapng != nil {
		original, _ := w.from.pcapng.Interface(key.index) // without it the name is empty
		description.Name, description.Description = original.Name, original.Description
	}
	if w.pcapng == nil {
		w.pcapng, err = pcapgo.NewNgWriterInterface(w.out, description, pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "bpfvm"}})
	} else {
		index, err = w.pcapng.AddInterface(description)
	}
	w.interfaces[key] = index
	return index, err
}

func (w *Writer) startPcap(link layers.LinkType) error {
	switch {
	case w.pcap != nil && link != w.link:
		return fmt.Errorf("a pcap file cannot hold both %v and %v packets: end its name in .pcapng", w.link, link)
	case w.pcap != nil:
		return nil
	case w.from.pcap != nil && w.from.pcap.Resolution() == gopacket.TimestampResolutionMicrosecond:
		w.pcap = pcapgo.NewWriter(w.out)
	default:
		w.pcap = pcapgo.NewWriterNanos(w.out)
	}
	w.link = link
	return w.pcap.WriteFileHeader(snapLength, link)
}

// Flush completes the file, which is valid even if it has no packets.
func (w *Writer) Flush() error {
	if w.pcap == nil && w.pcapng == nil {
		if _, err := w.describe(interfaceKey{0, w.from.firstLink()}); err != nil {
			return err
		}
	}
	if w.ng {
		if err := w.pcapng.Flush(); err != nil {
			return err
		}
	}
	return w.out.Flush()
}

// Package capture streams packets from and to pcap and pcapng files.
package capture

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// A Packet is one record of a capture.
type Packet struct {
	Number     int // from 1; 0 if it is not from a capture
	Data       []byte
	WireLength int // more than len(Data) if the capture truncated it
	Time       time.Time
	Link       layers.LinkType
	Interface  int // in a pcapng section
}

// A Reader reads packets in constant memory.
type Reader struct {
	pcap   *pcapgo.Reader // one of these two
	pcapng *pcapgo.NgReader
	packet Packet
	in     limitedReader
}

// maxPacketSize bounds what a small compressed file can make a Reader hold.
const maxPacketSize = 64 << 20

// A limitedReader fails once too much has been read for one packet.
type limitedReader struct {
	io.Reader
	used int
}

func (l *limitedReader) Read(p []byte) (int, error) {
	if l.used > maxPacketSize {
		return 0, fmt.Errorf("it has more than the limit of %d MiB", maxPacketSize>>20)
	}
	n, err := l.Reader.Read(p)
	l.used += n
	return n, err
}

const bufferSize = 1 << 16

// NewReader reads the header of a pcap or pcapng file, which may be compressed with gzip.
func NewReader(file io.Reader) (*Reader, error) {
	r := new(Reader)
	in := bufio.NewReaderSize(file, bufferSize)
	if r.in.Reader = in; startsWith(in, "\x1f\x8b") {
		unpacked, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("its gzip header is damaged: %w", err)
		}
		r.in.Reader = unpacked
	}
	in = bufio.NewReaderSize(&r.in, bufferSize)
	var err error
	switch _, peekErr := in.Peek(1); {
	case errors.Is(peekErr, io.EOF):
		return nil, errors.New("the file is empty, and a capture has at least a header")
	case peekErr != nil:
		return nil, peekErr
	case startsWith(in, "\n\r\r\n"):
		r.pcapng, err = pcapgo.NewNgReader(in, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	default:
		r.pcap, err = pcapgo.NewReader(in)
	}
	switch {
	case endsEarly(err):
		return nil, errors.New("the file ends inside its header: it is cut short, or is not a capture")
	case err != nil:
		return nil, fmt.Errorf("this is not a pcap or pcapng file (%w)", err)
	}
	return r, nil
}

func startsWith(in *bufio.Reader, magic string) bool {
	start, _ := in.Peek(len(magic))
	return string(start) == magic
}

func endsEarly(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// Next returns the next packet, which is good until the call after. At the end
// it returns [io.EOF]. Any other error says how far the capture could be read.
func (r *Reader) Next() (*Packet, error) {
	var data []byte
	var info gopacket.CaptureInfo
	var link layers.LinkType
	var err error
	if r.in.used = 0; r.pcap != nil {
		data, info, err = r.pcap.ZeroCopyReadPacketData()
		link = r.pcap.LinkType()
	} else if data, info, err = r.pcapng.ZeroCopyReadPacketData(); err == nil {
		link, _ = info.AncillaryData[0].(layers.LinkType)
	}
	number := r.packet.Number + 1
	switch {
	case errors.Is(err, io.EOF) && info.CaptureLength == 0: // and not between a header and its data
		return nil, io.EOF
	case endsEarly(err):
		return nil, fmt.Errorf("the capture is cut short: it ends in the middle of packet %d", number)
	case err != nil:
		return nil, fmt.Errorf("the capture is damaged at packet %d: %w", number, err)
	}
	r.packet = Packet{number, data, max(info.Length, len(data)), info.Timestamp, link, info.InterfaceIndex}
	return &r.packet, nil
}

// firstLink returns the link type of the first interface, or else Ethernet.
func (r *Reader) firstLink() layers.LinkType {
	if r.pcap != nil {
		return r.pcap.LinkType()
	}
	if first, err := r.pcapng.Interface(0); err == nil {
		return first.LinkType
	}
	return layers.LinkTypeEthernet
}

package main

import "encoding/binary"

const (
	ethernetSize, ipv4Size = 14, 20
	protocolTCP            = 6
)

// A be16 is a port as packets and most keys hold it.
type be16 [2]byte

func port(n uint16) be16 { return be16{byte(n >> 8), byte(n)} }

// An endpoint is one end of a connection.
type endpoint struct {
	address [4]byte
	port    be16
}

// The ends of the connections that the cases see.
var (
	client     = endpoint{[4]byte{192, 0, 2, 7}, port(40000)}
	service    = endpoint{[4]byte{10, 96, 0, 10}, port(80)}
	localPod   = endpoint{[4]byte{10, 0, 1, 5}, port(8080)}
	remotePod  = endpoint{[4]byte{10, 0, 2, 9}, port(8080)}
	remoteNode = [4]byte{192, 168, 0, 2}
)

// segment returns a frame from the middle of a TCP connection, with 74 bytes of data and true checksums.
func segment(from, to endpoint) []byte {
	const tcpSize, dataSize = 20, 74
	const window, headerWords, ack = 512, 5 << 4, 0x10
	tcp := encode(from.port, to.port, []byte{3: 1, 7: 1, headerWords, ack}, port(window), [4]byte{}, request[len(request)-dataSize:])
	pseudoHeader := encode(from.address, to.address, port(protocolTCP), port(tcpSize+dataSize))
	binary.BigEndian.PutUint16(tcp[16:], checksum(append(pseudoHeader, tcp...)))
	ip := encode([]byte{0x45, 0}, port(ipv4Size+tcpSize+dataSize), []byte{0, 1, 0x40, 0, 64, protocolTCP, 0, 0}, from.address, to.address)
	binary.BigEndian.PutUint16(ip[10:], checksum(ip))
	return encode([]byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0}, ip, tcp)
}

// checksum is the Internet's, of an even number of bytes.
func checksum(data []byte) uint16 {
	var sum uint32
	for ; len(data) > 0; data = data[2:] {
		sum += uint32(binary.BigEndian.Uint16(data))
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum + sum>>16)
}

// host returns one of many addresses that fill maps, none of which a packet has.
func host(i int) [4]byte { return [4]byte{172, 16, byte(i >> 8), byte(i)} }

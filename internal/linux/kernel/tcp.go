package kernel

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// This file has the helpers for TCP's options and SYN cookies.

// A TCP header: its offsets, sizes and flags.
const (
	tcpSequence, tcpAcknowledged, tcpDataOffset, tcpFlags = 4, 8, 12, 13
	tcpSize, maxTCPOptions                                = 20, 40

	tcpFIN, tcpSYN, tcpRST, tcpACK = 1, 2, 4, 16
)

// The kinds of option.
const optionEnd, optionNothing, optionMSS, optionExperiment1, optionExperiment2 = 0, 1, 2, 253, 254

func tcpHeaderSize(segment []byte) int { return 4 * int(segment[tcpDataOffset]>>4) }

// tcpHeader returns that of a segment, with its options, or nil if it has none.
func tcpHeader(segment []byte) []byte {
	if len(segment) < tcpSize {
		return nil
	}
	return segment[:min(max(tcpHeaderSize(segment), tcpSize), len(segment))]
}

// findOption returns the first of a kind whose data starts with magic. ended says that the list has an end mark.
func findOption(options []byte, kind byte, magic []byte) (option []byte, ended bool, _ abi.Errno) {
	for len(options) > 0 {
		switch {
		case options[0] == optionEnd:
			return nil, true, abi.ENOMSG
		case options[0] == optionNothing:
			options = options[1:]
			continue
		case len(options) < 2 || options[1] < 2 || int(options[1]) > len(options):
			return nil, false, abi.EFAULT
		}
		option, options = options[:options[1]], options[options[1]:]
		if option[0] == kind && bytes.HasPrefix(option[2:], magic) {
			return option, false, abi.OK
		} else if option[0] == kind && len(option)-2 < len(magic) {
			break
		}
	}
	return nil, false, abi.ENOMSG
}

func isExperiment(kind byte) bool { return kind == optionExperiment1 || kind == optionExperiment2 }

// givenOptions returns those that the run's segment came with.
func (r *Run) givenOptions() []byte {
	header := tcpHeader(r.packet.data())
	return header[min(tcpSize, len(header)):]
}

// tcpOptions returns those, and then the ones that the program has written.
func (r *Run) tcpOptions() []byte { return slices.Concat(r.givenOptions(), r.state().options) }

func (r *Run) hasSYN() bool {
	header := tcpHeader(r.packet.data())
	return header != nil && header[tcpFlags]&(tcpSYN|tcpACK) == tcpSYN
}

// The options of getsockopt that give a SYN's headers, from some layer on.
const savedSYN, synFromTCP, synFromIP, synFromLink = 28, 1005, 1006, 1007

func (r *Run) synHeaders(name int64) []byte {
	p := &r.packet
	start := [...]int{p.start, p.start + r.skb.network, p.lead}[name-synFromTCP]
	return p.frame[start : p.start+len(tcpHeader(p.data()))]
}

func (r *Run) copySYN(to []byte, name int64) (uint64, error) {
	if clear(to); !r.hasSYN() {
		return errno(abi.ENOENT)
	}
	return copyAll(to, r.synHeaders(name))
}

// copySavedSYN is for the older option, which gives as much as is asked for, or nothing.
func (r *Run) copySavedSYN(to []byte) (uint64, error) {
	if !r.hasSYN() || len(to) == 0 || len(to) > len(r.synHeaders(synFromIP)) {
		return failZeroed(abi.EINVAL, to)
	}
	copy(to, r.synHeaders(synFromIP))
	return 0, nil
}

// copyAll returns how many bytes there are, unless it could copy only some.
func copyAll(to, from []byte) (uint64, error) {
	if copy(to, from) < len(from) {
		return errno(abi.ENOSPC)
	}
	return uint64(len(from)), nil
}

func loadHeaderOption(c call, wanted []byte) (uint64, error) {
	const fromSYN = 1
	r, flags := c.run, c.Arg(3)
	if r.reportsTimestamp() {
		return errno(abi.EOPNOTSUPP)
	} else if len(wanted) < 2 || flags&^fromSYN != 0 {
		return errno(abi.EINVAL)
	}
	kind, size, op := wanted[0], int(wanted[1]), r.number("op")
	switch {
	case size > len(wanted), kind <= optionNothing, isExperiment(kind) && size != 4 && size != 6, !isExperiment(kind) && size != 0:
		return errno(abi.EINVAL)
	case flags == fromSYN && !r.hasSYN():
		return errno(abi.ENOENT)
	case flags == 0 && (op == opHeaderLength || r.setup.Data == nil && op != opWriteHeader):
		return errno(abi.EPERM)
	}
	options := r.givenOptions()
	if flags != fromSYN {
		options = r.tcpOptions()
	}
	option, _, e := findOption(options, kind, wanted[2:max(size, 2)])
	if e != abi.OK {
		return errno(e)
	}
	return copyAll(wanted, option)
}

func storeHeaderOption(c call, option []byte) (uint64, error) {
	r := c.run
	if r.number("op") != opWriteHeader {
		return errno(abi.EPERM)
	} else if len(option) < 2 || c.Arg(3) != 0 || int(option[1]) > len(option) || option[0] <= optionNothing {
		return errno(abi.EINVAL)
	}
	kind, present := option[0], r.tcpOptions()
	var magic []byte
	switch option = option[:option[1]]; {
	case len(present)+len(option) > maxTCPOptions:
		return errno(abi.ENOSPC)
	case isExperiment(kind) && len(option) < 4:
		return errno(abi.EINVAL)
	case isExperiment(kind):
		magic = option[2:4]
	}
	switch _, ended, e := findOption(present, kind, magic); {
	case e == abi.OK:
		return errno(abi.EEXIST)
	case e != abi.ENOMSG:
		return errno(e)
	case ended:
		return errno(abi.ENOSPC)
	}
	r.transient.options = append(r.transient.options, option...)
	return c.record(option)
}

func reserveHeaderOption(c call) (uint64, error) {
	r, size := c.run, c.uint32(1)
	switch state := r.state(); {
	case r.number("op") != opHeaderLength:
		return errno(abi.EPERM)
	case c.Arg(2) != 0 || size < 2:
		return errno(abi.EINVAL)
	case size > int64(maxTCPOptions-len(r.tcpOptions())-state.reserved):
		return errno(abi.ENOSPC)
	default:
		state.reserved += int(size)
		return c.record(nil, size)
	}
}

// A SYN cookie is a keyed hash of the connection, plus the minute in its top byte, plus a hash of both that hides
// which of four sizes of segment the client takes. It is good for two minutes. Linux's key is a secret, and ours is none.
const (
	cookieBits, cookieMinutes = 24, 2
	cookieCost                = 1024
)

// segmentSizes are those that a cookie can tell of, after the one to assume if the client names none.
var segmentSizes = map[int][5]uint16{ipv4Size: {536, 536, 1300, 1440, 1460}, ipv6Size: {1220, 1220, 1420, 1440, 8940}}

func connectionHash(ip, tcp []byte, salt uint32) uint32 {
	addresses := ip[12:]
	if len(ip) == ipv6Size {
		addresses = ip[8:]
	}
	sum := sha256.Sum256(binary.BigEndian.AppendUint32(slices.Concat(addresses, tcp[:4]), salt))
	return binary.BigEndian.Uint32(sum[:])
}

func (r *Run) minute() uint32 { return uint32(r.Clock() / time.Minute) }

// offeredSize returns the last size of segment that some options name, or 0.
func offeredSize(options []byte) (size uint16) {
	for {
		option, _, e := findOption(options, optionMSS, nil)
		if e != abi.OK {
			return size
		}
		if len(option) == 4 {
			size = cmp.Or(binary.BigEndian.Uint16(option[2:]), size)
		}
		options = options[cap(options)-cap(option)+len(option):]
	}
}

// generateCookie takes an IP header without options.
func generateCookie(c call, ip, tcp []byte) (uint64, error) {
	if len(tcp) < tcpSize || len(tcp) != tcpHeaderSize(tcp) {
		return errno(abi.EINVAL)
	}
	sizes := segmentSizes[len(ip)]
	wanted, choice := cmp.Or(offeredSize(tcp[tcpSize:]), sizes[0]), len(sizes)-1
	for choice > 1 && sizes[choice] > wanted {
		choice--
	}
	minute := c.run.minute()
	hidden := (connectionHash(ip, tcp, minute+1) + uint32(choice-1)) % (1 << cookieBits)
	cookie := connectionHash(ip, tcp, 0) + binary.BigEndian.Uint32(tcp[tcpSequence:]) + minute<<cookieBits + hidden
	return uint64(sizes[choice])<<32 | uint64(cookie), c.Charge(cookieCost)
}

func checkCookie(c call, ip, tcp []byte) (uint64, error) {
	// The client has added one to each number.
	cookie := binary.BigEndian.Uint32(tcp[tcpAcknowledged:]) - binary.BigEndian.Uint32(tcp[tcpSequence:]) - connectionHash(ip, tcp, 0)
	now := c.run.minute()
	age := uint32(uint8(now - cookie>>cookieBits))
	if age < cookieMinutes && (cookie-connectionHash(ip, tcp, now-age+1))%(1<<cookieBits) < 4 {
		return 0, c.Charge(cookieCost)
	}
	return abi.EACCES.R0(), c.Charge(cookieCost)
}

// forListener checks the arguments of a helper that takes a listener, and returns the IP header without its options.
func forListener(c call, ip, tcp []byte, flags byte, wrongFlags abi.Errno) ([]byte, abi.Errno, error) {
	s, err := c.socket(0)
	switch {
	case s == nil || len(tcp) < tcpSize || s.State != sockets.Listening || s.Protocol != sockets.TCP:
		return nil, abi.EINVAL, err
	case tcp[tcpFlags]&(tcpSYN|tcpACK|tcpRST) != flags, flags == tcpSYN && tcp[tcpFlags]&tcpFIN != 0:
		return nil, wrongFlags, nil
	case len(ip) < ipv4Size, ip[0]>>4 == 4 && s.IsIPv6Only():
		return nil, abi.EINVAL, nil
	case ip[0]>>4 == 4:
		return ip[:ipv4Size], abi.OK, nil
	case ip[0]>>4 != 6:
		return nil, abi.EPROTONOSUPPORT, nil
	case len(ip) < ipv6Size || s.Family != sockets.Inet6:
		return nil, abi.EINVAL, nil
	}
	return ip[:ipv6Size], abi.OK, nil
}

func tcpGenSyncookie(c call, ip, tcp []byte) (uint64, error) {
	if len(tcp) >= tcpSize && len(tcp) != tcpHeaderSize(tcp) {
		return errno(abi.EINVAL)
	}
	ip, e, err := forListener(c, ip, tcp, tcpSYN, abi.EINVAL)
	if e != abi.OK {
		return e.R0(), err
	}
	return generateCookie(c, ip, tcp)
}

func tcpCheckSyncookie(c call, ip, tcp []byte) (uint64, error) {
	ip, e, err := forListener(c, ip, tcp, tcpACK, abi.ENOENT)
	if e != abi.OK {
		return e.R0(), err
	}
	if r0, err := checkCookie(c, ip, tcp); r0 != 0 || err != nil {
		return abi.ENOENT.R0(), err
	}
	return 0, nil
}

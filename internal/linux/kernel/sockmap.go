package kernel

import (
	"errors"
	"math"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// This file has the maps of sockets, which hold cookies, and the messages that go through them.

// The verdicts of programs on sockets.
const skDrop, skPass = 0, 1

// socketIn returns the address of the socket at a key of the call's map, or 0.
func socketIn(c call, key []byte) (uint64, error) {
	cookie, e := c.m.Slots.Lookup(key, 0)
	if e != abi.OK {
		return 0, nil
	}
	return c.run.addressFor(sandbox.Decode(cookie[:min(len(cookie), 8)], c.run.Order)), c.Charge(socketCost)
}

// putSocket is an update of a map of sockets.
func putSocket(c call, s *sockets.Socket, key []byte, flags uint64) (uint64, error) {
	r := c.run
	if c.m.ValueSize < 8 && s.Cookie > math.MaxUint32 {
		return 0, errors.New("the map's values are too small for the socket's cookie: give the socket one that fits in 32 bits")
	}
	if _, declared := r.Sockets.Position(s.Cookie); !declared && !r.Sockets.Learn(s) {
		return 0, errors.New("programs have put too many sockets in maps that were not declared")
	}
	r.scratch = resize(r.scratch, c.m.ValueSize)
	clear(r.scratch)
	sandbox.Encode(r.scratch[:min(c.m.ValueSize, 8)], s.Cookie, r.Order)
	return outcome(c.m.Slots.Update(key, r.scratch, 0, flags))
}

func updateSocketMap(c call, key []byte) (uint64, error) {
	switch s, err := c.socket(2); {
	case s == nil || !s.IsFull():
		return abi.EINVAL.R0(), err
	case !s.FitsInMap():
		return errno(abi.EOPNOTSUPP)
	default:
		return putSocket(c, s, key, c.Arg(3))
	}
}

// The operations of sockops that helpers tell apart.
const (
	opActiveEstablished  = 4
	opPassiveEstablished = 5
	opListen             = 11
	opHeaderLength       = 14
	opWriteHeader        = 15
)

func sockMapUpdate(c call, key []byte) (uint64, error) {
	s, err := c.someSocket()
	if op := c.run.number("op"); err != nil || op != opActiveEstablished && op != opPassiveEstablished && op != opListen {
		return abi.EOPNOTSUPP.R0(), err
	}
	return putSocket(c, s, key, c.Arg(3))
}

func redirectToIndex(c call) (uint64, error) {
	return redirectToSocket(c, c.run.key32(uint32(c.Arg(2))))
}

func redirectToSocket(c call, key []byte) (uint64, error) {
	r, flags := c.run, c.Arg(3)
	address, err := socketIn(c, key)
	if address == 0 || flags&^redirectIngress != 0 {
		return skDrop, err
	}
	s := r.socketAt(address)
	if !s.TakesRedirects() || r.program.Type == ebpf.SkMsg && flags == 0 && s.Protocol != sockets.TCP {
		return skDrop, nil
	}
	c.choose(s, key, flags)
	return skPass, nil
}

// choose makes a socket of the call's map the one that is to get the packet.
func (c call) choose(s *sockets.Socket, key []byte, flags uint64) {
	to := Redirect{Helper: c.machine().HelperName(), Map: c.m.Spec.Name, Flags: flags, Socket: s.Cookie}
	if len(key) == 4 {
		to.Key = get32(key, c.run.Order)
	}
	c.run.state().chosen = to
}

func skSelectReuseport(c call, key []byte) (uint64, error) {
	r := c.run
	address, err := socketIn(c, key)
	if address == 0 {
		return abi.ENOENT.R0(), err
	}
	own, err := c.someSocket()
	s := r.socketAt(address)
	_, isDeclared := r.Sockets.Position(s.Cookie)
	// Sockets of which nothing is known are taken to be of one group.
	switch isKnown := isDeclared && r.setup.Socket != 0; {
	case err != nil:
		return 0, err
	case isDeclared && !s.IsInGroup() && c.m.Type == ebpf.ReusePortSockArray:
		return errno(abi.ENOENT)
	case isDeclared && !s.IsInGroup():
		return errno(abi.EINVAL)
	case isKnown && s.Protocol != own.Protocol:
		return errno(abi.EPROTOTYPE)
	case isKnown && s.Family != own.Family:
		return errno(abi.EAFNOSUPPORT)
	case isKnown && !s.SharesGroup(own):
		return errno(abi.EBADFD)
	}
	c.choose(s, key, 0)
	return 0, nil
}

// A message is in pieces, which helpers cut and join. After a change, a program is shown only the first.
const (
	maxPieces = 17
	// maxSocketMessage is how long helpers may make a message.
	maxSocketMessage = 1 << 20
)

// cutMessage has a piece start at each of some offsets.
func (r *Run) cutMessage(offsets ...int) {
	cuts := slices.Concat(r.shown.cuts, offsets)
	slices.Sort(cuts)
	r.shown.cuts = slices.DeleteFunc(slices.Compact(cuts), func(cut int) bool { return cut == 0 || cut == r.packet.len() })
}

// showFirstPiece ends a change to the message.
func showFirstPiece(c call) (uint64, error) {
	r := c.run
	if r.shown.start, r.shown.end = 0, r.packet.len(); len(r.shown.cuts) > 0 {
		r.shown.end = r.shown.cuts[0]
	}
	return r.moved(c, r.packet.len())
}

func msgPullData(c call) (uint64, error) {
	r, start, end := c.run, c.uint32(1), c.uint32(2)
	if c.Arg(3) != 0 || end <= start || end > int64(r.packet.len()) {
		return errno(abi.EINVAL)
	}
	r.shown = span{int(start), int(end), slices.DeleteFunc(r.shown.cuts, func(cut int) bool { return int(start) < cut && cut < int(end) })}
	r.publishData()
	return 0, nil
}

func msgPushData(c call) (uint64, error) {
	r, start, n := c.run, c.uint32(1), c.uint32(2)
	switch {
	case c.Arg(3) == 0 && n == 0:
		return 0, nil
	case c.Arg(3) != 0 || start > int64(r.packet.len()):
		return errno(abi.EINVAL)
	case int64(r.packet.len())+n > maxSocketMessage:
		return errno(abi.ENOMEM)
	}
	at, cuts, needed := int(start), r.shown.cuts, 2
	if at == 0 || slices.Contains(cuts, at) {
		needed = 1
	}
	for i := range cuts {
		if cuts[i] > at {
			cuts[i] += int(n)
		}
	}
	// With no room for more pieces, the one that is there grows.
	if r.packet.insert(at, int(n)); 1+len(cuts)+needed <= maxPieces {
		r.cutMessage(at, at+int(n))
	}
	return showFirstPiece(c)
}

func msgPopData(c call) (uint64, error) {
	r, start, n := c.run, c.uint32(1), c.uint32(2)
	switch {
	case c.Arg(3) == 0 && n == 0:
		return 0, nil
	case c.Arg(3) != 0 || start+n > int64(r.packet.len()):
		return errno(abi.EINVAL)
	}
	at, cuts := int(start), r.shown.cuts
	for i := range cuts {
		if cuts[i] > at {
			cuts[i] = max(cuts[i]-int(n), at)
		}
	}
	if r.packet.remove(at, int(n)); 1+len(cuts) < maxPieces {
		r.cutMessage(at)
	} else {
		r.cutMessage()
	}
	return showFirstPiece(c)
}

// recordsCount is for the helpers that say how much of a stream a verdict is about.
func recordsCount(c call) (uint64, error) { return c.record(nil, c.uint32(1)) }

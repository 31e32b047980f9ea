package kernel

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A Redirect is where a program asked for a packet to go. The public type explains it.
type Redirect struct {
	Helper    string
	Interface uint32
	Map       string
	Key       uint32
	Flags     uint64
	Clone     []byte
	Socket    uint64
}

// The flags of redirects.
const (
	redirectIngress        = 1
	redirectFallback       = 3 // bpf_redirect_map's verdict when the slot is empty
	redirectBroadcast      = 1 << 3
	redirectExcludeIngress = 1 << 4
)

// A redirector is a helper that chooses where the packet goes.
type redirector uint8

const (
	byRedirect redirector = iota + 1
	byRedirectPeer
	byRedirectNeigh
	byRedirectMap
)

var redirectorNames = [...]string{
	byRedirect: "bpf_redirect", byRedirectPeer: "bpf_redirect_peer", byRedirectNeigh: "bpf_redirect_neigh", byRedirectMap: "bpf_redirect_map",
}

// A destination is where the packet goes if the verdict confirms it. There is none while by is 0.
type destination struct {
	by         redirector
	iface, key uint32
	flags      uint64
	through    *Map // or nil
}

// setDestination makes to the packet's destination, in place of any earlier one.
func (r *Run) setDestination(to destination) (uint64, error) {
	r.destination, r.dirty = to, true
	return r.redirectVerdict(), nil
}

func (r *Run) redirectVerdict() uint64 {
	if r.family == abi.XDP {
		return abi.XDPRedirect
	}
	return abi.TCRedirect
}

func (r *Run) confirmDestination() {
	d, n := &r.destination, len(r.Result.Redirects)
	r.Result.Redirects = slices.Grow(r.Result.Redirects, 1)[:n+1]
	to := &r.Result.Redirects[n]
	to.Helper, to.Interface, to.Map, to.Key, to.Flags, to.Clone, to.Socket = redirectorNames[d.by], d.iface, "", d.key, d.flags, nil, 0
	if d.through != nil {
		to.Map = d.through.Spec.Name
	}
}

func redirect(c call) (uint64, error) {
	switch r, flags := c.run, c.Arg(1); {
	case r.family == abi.XDP && flags != 0:
		return abi.XDPAborted, nil
	case flags&^redirectIngress != 0:
		return abi.TCShot, nil
	default:
		return r.setDestination(destination{by: byRedirect, iface: uint32(c.Arg(0)), flags: flags})
	}
}

func redirectPeer(c call) (uint64, error) {
	if c.Arg(1) != 0 {
		return abi.TCShot, nil
	}
	return c.run.setDestination(destination{by: byRedirectPeer, iface: uint32(c.Arg(0))})
}

func redirectNeigh(c call, nextHop []byte) (uint64, error) {
	const nextHopSize = 20
	if c.Arg(3) != 0 || len(nextHop) > 0 && len(nextHop) < nextHopSize {
		return abi.TCShot, nil
	}
	if len(nextHop) > 0 {
		if _, err := c.record(nextHop[:nextHopSize], c.uint32(0)); err != nil {
			return 0, err
		}
	}
	return c.run.setDestination(destination{by: byRedirectNeigh, iface: uint32(c.Arg(0))})
}

func redirectMap(c call) (uint64, error) {
	r, to := c.run, destination{by: byRedirectMap, through: c.m, key: uint32(c.Arg(1)), flags: c.Arg(2)}
	toDevice := c.m.Has(abi.HoldsDevices)
	if extra := to.flags &^ redirectFallback; extra != 0 && (!toDevice || extra&^(redirectBroadcast|redirectExcludeIngress) != 0) {
		return abi.XDPAborted, nil
	}
	if to.flags&redirectBroadcast == 0 {
		value, e := c.m.Slots.Lookup(r.key32(to.key), 0)
		if e != abi.OK {
			r.destination.by = 0
			return to.flags & redirectFallback, nil
		}
		if toDevice {
			to.iface = get32(value, r.Order)
		}
	}
	return r.setDestination(to)
}

func cloneRedirect(c call) (uint64, error) {
	r, flags := c.run, c.Arg(2)
	if flags&^redirectIngress != 0 || r.mtuOf(uint32(c.Arg(1))) == 0 {
		return errno(abi.EINVAL)
	}
	data, _ := r.packet.whole()
	if err := c.keep(recordOverhead + len(data)); err != nil {
		return 0, err
	}
	clone := Redirect{Helper: "bpf_clone_redirect", Interface: uint32(c.Arg(1)), Flags: flags, Clone: append([]byte{}, data...)}
	r.Result.Redirects = append(r.Result.Redirects, clone)
	return 0, nil
}

// key32 and key64 return a number as a map's key, which is good until the next such call.
func (r *Run) key32(n uint32) []byte {
	put32(r.key[:], n, r.Order)
	return r.key[:4]
}

func (r *Run) key64(n uint64) []byte {
	r.Order.Binary().PutUint64(r.key[:], n)
	return r.key[:]
}

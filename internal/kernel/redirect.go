package kernel

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/errno"
)

// A Redirect is where a program asked for a packet to go. The public type explains it.
type Redirect struct {
	Helper    string
	Interface uint32
	Map       string
	Key       uint32
	Flags     uint64
	Clone     []byte
}

// The verdicts that redirecting helpers return.
const (
	xdpAborted, xdpRedirect = 0, 4
	tcShot, tcRedirect      = 2, 7
)

// The flags of redirects.
const (
	redirectIngress        = 1
	redirectFallback       = 3 // bpf_redirect_map's verdict when the slot is empty
	redirectBroadcast      = 1 << 3
	redirectExcludeIngress = 1 << 4
)

// maxClonedBytes bounds the copies of its packet that one run makes the host keep.
const maxClonedBytes = 16 << 20

// aim makes to the packet's destination, in place of any earlier one. It stays
// last in Redirects.
func (r *Run) aim(to Redirect) (uint64, error) {
	r.dropDestination()
	r.Redirects, r.eventful = append(r.Redirects, to), true
	return uint64(r.redirectVerdict()), nil
}

func (r *Run) redirectVerdict() uint32 {
	if r.program.Family == XDP {
		return xdpRedirect
	}
	return tcRedirect
}

func (r *Run) hasDestination() bool {
	return len(r.Redirects) > 0 && r.Redirects[len(r.Redirects)-1].Clone == nil
}

func (r *Run) dropDestination() {
	if r.hasDestination() {
		r.Redirects = r.Redirects[:len(r.Redirects)-1]
	}
}

// settleRedirect forgets a destination that the verdict does not confirm.
func (r *Run) settleRedirect(verdict uint32, err error) {
	if err != nil || verdict != r.redirectVerdict() {
		r.dropDestination()
	}
}

func redirect(call *bpfvm.Call) (uint64, error) {
	switch r, flags := runOf(call), call.Arg(1); {
	case r.program.Family == XDP && flags != 0:
		return xdpAborted, nil
	case flags&^redirectIngress != 0:
		return tcShot, nil
	default:
		return r.aim(Redirect{Helper: "bpf_redirect", Interface: uint32(call.Arg(0)), Flags: flags})
	}
}

func redirectPeer(call *bpfvm.Call) (uint64, error) {
	if call.Arg(1) != 0 {
		return tcShot, nil
	}
	return runOf(call).aim(Redirect{Helper: "bpf_redirect_peer", Interface: uint32(call.Arg(0))})
}

func redirectNeigh(call *bpfvm.Call) (uint64, error) {
	const nextHopSize = 20
	nextHop, err := inBuffer(call, 1)
	if err != nil || call.Arg(3) != 0 || len(nextHop) > 0 && len(nextHop) < nextHopSize {
		return tcShot, err
	}
	return runOf(call).aim(Redirect{Helper: "bpf_redirect_neigh", Interface: uint32(call.Arg(0))})
}

func redirectMap(call *bpfvm.Call) (uint64, error) {
	m, err := mapOfType(call, 0, ebpf.DevMap, ebpf.DevMapHash, ebpf.CPUMap, ebpf.XSKMap)
	if err != nil {
		return 0, err
	}
	r, to := runOf(call), Redirect{Helper: "bpf_redirect_map", Map: m.Spec.Name, Key: uint32(call.Arg(1)), Flags: call.Arg(2)}
	toDevice := m.Spec.Type == ebpf.DevMap || m.Spec.Type == ebpf.DevMapHash
	if extra := to.Flags &^ redirectFallback; extra != 0 && (!toDevice || extra&^(redirectBroadcast|redirectExcludeIngress) != 0) {
		return xdpAborted, nil
	}
	if to.Flags&redirectBroadcast == 0 {
		value, e := m.Slots.Lookup(r.key32(to.Key), 0)
		if e != errno.OK {
			r.dropDestination()
			return to.Flags & redirectFallback, nil
		}
		if toDevice {
			to.Interface = get32(value, r.Order)
		}
	}
	return r.aim(to)
}

func cloneRedirect(call *bpfvm.Call) (uint64, error) {
	const overhead = 128
	r, flags := runOf(call), call.Arg(2)
	if flags&^redirectIngress != 0 {
		return fail(errno.EINVAL)
	}
	data, _ := r.Packet()
	if r.eventful, r.clonedBytes = true, r.clonedBytes+overhead+len(data); r.clonedBytes > maxClonedBytes {
		return 0, errors.New("one run may clone at most 16 MiB of packets")
	}
	at := len(r.Redirects)
	if r.hasDestination() {
		at--
	}
	clone := Redirect{Helper: "bpf_clone_redirect", Interface: uint32(call.Arg(1)), Flags: flags, Clone: append([]byte{}, data...)}
	r.Redirects = slices.Insert(r.Redirects, at, clone)
	return 0, charge(call, overhead+len(data))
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

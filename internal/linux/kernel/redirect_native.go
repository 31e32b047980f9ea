package kernel

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

var (
	destinationBy      = runField(&aRun.destination.by)
	destinationIface   = runField(&aRun.destination.iface)
	destinationKey     = runField(&aRun.destination.key)
	destinationFlags   = runField(&aRun.destination.flags)
	destinationThrough = runField(&aRun.destination.through)
)

// setDestination is Run.setDestination. through may be nil.
func (b *body) setDestination(by redirector, iface, key, flags build.Value, through *Map) {
	b.set(destinationBy, b.Const(uint64(by)))
	b.set(destinationIface, iface)
	b.set(destinationKey, key)
	b.set(destinationFlags, flags)
	b.set(destinationThrough, b.Pointer(sandbox.Pointer(through)))
	b.set(runDirty, b.Const(1))
	b.Return(b.byFamily(abi.XDPRedirect, abi.TCRedirect))
}

func (b *body) byFamily(xdp, skb uint64) build.Value {
	return b.Choose(b.family().Is(uint64(abi.XDP)), b.Const(xdp), b.Const(skb))
}

func (b *body) redirect() {
	b.Require(b.Arg(1).Le(b.byFamily(0, redirectIngress)))
	b.setDestination(byRedirect, b.Arg(0), b.Const(0), b.Arg(1), nil)
}

func (b *body) redirectPeer() {
	b.Require(b.Arg(1).Is(0))
	b.setDestination(byRedirectPeer, b.Arg(0), b.Const(0), b.Const(0), nil)
}

func (b *body) redirectNeigh() {
	b.Require(b.Arg(2).Uint32().Or(b.Arg(3)).Is(0))
	b.setDestination(byRedirectNeigh, b.Arg(0), b.Const(0), b.Const(0), nil)
}

func (b *body) redirectMap(m *Map) {
	key, flags, iface, empty := b.Arg(1).Uint32(), b.Arg(2), b.Const(0), b.Label(0)
	b.Require(flags.AtMost(redirectFallback))
	if value := m.Ref(b.Call).Find([]build.Value{key}, b.Const(0), empty); m.Has(abi.HoldsDevices) {
		iface = value.Get(build.At(0, 4))
	}
	b.setDestination(byRedirectMap, iface, key, flags, m)
	b.Bind(empty)
	b.set(destinationBy, b.Const(0))
	b.Return(flags)
}

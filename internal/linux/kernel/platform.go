package kernel

import (
	"math"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
)

// A Platform is Linux as the engines see it, for one object. It implements compiler.Platform and link.Marker.
type Platform struct {
	manifest *loader.Manifest
	system   *System
	// mocked reports whether the host has replaced or supplied a helper.
	mocked   func(helper string) bool
	withMeta bool
	programs map[int][]*Program // by entry
}

// NewPlatform returns the platform for an object's code.
func NewPlatform(m *loader.Manifest, system *System, mocked func(helper string) bool) *Platform {
	const adjustMeta = "bpf_xdp_adjust_meta"
	withMeta := slices.ContainsFunc(m.HelpersCalled(), func(id int32) bool { return object.HelperName(id) == adjustMeta }) ||
		slices.ContainsFunc(m.Object.Refs, func(ref object.Ref) bool { return ref.Name == adjustMeta })
	return &Platform{m, system, mocked, withMeta, map[int][]*Program{}}
}

// Add has the function at entry compiled as p.
func (l *Platform) Add(entry int, p *Program) {
	p.System, p.object.Value, l.programs[entry] = l.system, p, append(l.programs[entry], p)
}

// Loaded implements compiler.Platform.
func (l *Platform) Loaded(start int, entry *compiler.AtomicEntry) {
	for _, p := range l.programs[start] {
		p.entry = entry
	}
}

// Mark implements link.Marker.
func (l *Platform) Mark(p *link.Program) {
	l.markPointerLoads(p)
	l.markLegacyLoads(p)
}

// types returns those of the programs.
func (l *Platform) types() (all Types) {
	for _, programs := range l.programs {
		all |= 1 << programs[0].Type
	}
	return all
}

var packetContexts = map[abi.Family]*sandbox.PacketContext{
	abi.XDP: {Size: abi.XDPSize, Data: abi.XDPData, DataEnd: abi.XDPDataEnd, DataMeta: abi.XDPDataMeta, Len: sandbox.NoField},
	abi.SKB: {Size: abi.SKBSize, Data: abi.SKBData, DataEnd: abi.SKBDataEnd, DataMeta: abi.SKBDataMeta, Len: abi.SKBLen},
}

// Program implements build.Platform.
func (l *Platform) Program(entry int) build.Program {
	p := l.programs[entry][0] // Functions that start together are in one section, and so of one type.
	return build.Program{Context: packetContexts[p.Family], WithMeta: l.withMeta, Kind: uint8(min(p.Type, math.MaxUint8))}
}

// Intrinsic implements build.Platform.
func (l *Platform) Intrinsic(name string) build.Intrinsic {
	if l.mocked(name) {
		return nil
	}
	h := Helpers()[name]
	if !h.IsBuiltIn() {
		// One that we lack only faults, so anything is true of its result.
		return func(c *build.Call) {
			c.Takes(0)
			c.Confine()
			c.YieldsPointer()
		}
	}
	return func(c *build.Call) {
		b := &body{Call: c, system: l.system, helper: h}
		if c.Takes(len(h.Params)); h.Result.lends() {
			c.YieldsPointer()
		}
		if b.confine(); h.Native != nil && c.WantsBody() && b.admits() {
			h.Native(b)
		}
	}
}

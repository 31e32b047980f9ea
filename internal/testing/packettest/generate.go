package packettest

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
)

// A layout has the offsets of a context's fields.
type layout struct {
	data, end, meta int
	length          int   // or -1
	plain           []int // fields that do not locate the packet
	size            int
}

var (
	xdpLayout = layout{data: 0, end: 4, meta: 8, length: -1, plain: []int{12, 16, 20}, size: 24}
	skbLayout = layout{data: 76, end: 80, meta: 140, length: 0, plain: []int{4, 8, 16, 32, 40, 48, 64, 68, 72, 84}, size: 192}
)

var skbTypes = []ebpf.ProgramType{
	ebpf.SchedCLS, ebpf.SchedACT, ebpf.SocketFilter, ebpf.CGroupSKB, ebpf.LWTIn, ebpf.LWTOut, ebpf.LWTXmit, ebpf.LWTSeg6Local,
}

const ethernetSize = 14

type generator struct {
	*Case
	random *rand.Rand
	layout layout

	repertoire []statement // what this case's programs are made of
	errors     []mistaken  // and what they get wrong, if anything
	mistake    Mistake     // that the statement being written is to make

	f         *function
	functions [][]string // those of the program being written that are finished
	labels    int
	tables    []*table
	jumps     *table // the program array, once a program makes a tail call
	edges     []int  // lengths of packet at which some check changes its answer
}

// Generate returns the case of a seed.
func Generate(seed uint64) *Case {
	g := &generator{Case: &Case{Seed: seed, Type: ebpf.XDP}, random: rand.New(rand.NewPCG(seed, 1)), layout: xdpLayout}
	if g.percent(50) {
		g.Type, g.layout = ebpf.SchedCLS, skbLayout
		if g.percent(60) {
			g.Type = pick(g, skbTypes...)
		}
	}
	g.BigEndian, g.RealSources, g.CPUs = g.percent(6), g.percent(25), pick(g, 1, 1, 2, 3, 4)
	g.Rounds = make([]Round, g.between(2, 3))
	g.chooseRunOptions()
	g.chooseRepertoire()
	g.program("main", false, g.between(2, 9))
	if g.jumps != nil {
		g.tailPrograms()
	}
	g.chooseMocks()
	if len(g.errors) > 0 && len(g.tables) > 0 && g.percent(5) {
		g.MaxMemory = int64(g.between(200, 4000))
		g.admit(LittleMemory)
	}
	for i := range g.Rounds {
		round := &g.Rounds[i]
		if round.CPU = g.Rounds[0].CPU; i == 0 || g.percent(30) {
			round.CPU = g.random.IntN(g.CPUs)
		}
		for range g.between(2, 5) {
			round.Packets = append(round.Packets, g.packet())
		}
	}
	g.sweep()
	return g.Case
}

// sweep may add a round that cuts one packet to every length. The program takes the
// same path until a check fails, so each check on it meets its exact boundary.
func (g *generator) sweep() {
	aboutBounds := slices.ContainsFunc(g.Mistakes, func(m Mistake) bool {
		return slices.Contains([]Mistake{OffByOne, WrongCheck, StalePacket, WrittenContext}, m)
	})
	if slices.Contains(g.Mistakes, Endless) || !aboutBounds && !g.percent(8) {
		return
	}
	packet, round := g.frame(g.between(70, 110)), Round{CPU: g.Rounds[0].CPU}
	for length := range len(packet) {
		round.Packets = append(round.Packets, packet[:length])
	}
	if g.percent(50) {
		slices.Reverse(round.Packets)
	}
	g.Rounds = append(g.Rounds, round)
}

func (g *generator) percent(n int) bool        { return g.random.IntN(100) < n }
func (g *generator) between(low, high int) int { return low + g.random.IntN(high-low+1) }
func (g *generator) isXDP() bool               { return g.Type == ebpf.XDP }

func pick[T any](g *generator, choices ...T) T { return choices[g.random.IntN(len(choices))] }

// bytes returns data in which zeros and ones are common, as they are the edges of checksums.
func (g *generator) bytes(n int) []byte {
	data, plain := make([]byte, n), pick(g, 0, 10, 10, 60)
	for i := range data {
		if data[i] = byte(g.random.Uint32()); g.percent(plain) {
			data[i] = pick[byte](g, 0, 0, 0xff)
		}
	}
	return data
}

func (g *generator) takesMeta() bool {
	return g.isXDP() || g.Type == ebpf.SchedCLS || g.Type == ebpf.SchedACT
}

func (g *generator) chooseRunOptions() {
	if g.takesMeta() && g.percent(20) {
		g.Meta = g.bytes(pick(g, 4, 8, 16, 32, 216))
	}
	g.SkipLinkHeader = g.Type == ebpf.SocketFilter && g.percent(50)
	if g.percent(25) {
		g.Context = make([]byte, g.layout.size+pick(g, 0, 0, 0, 8))
		for range 3 {
			copy(g.Context[pick(g, append(g.locators(), g.layout.plain...)...):], g.bytes(4))
		}
	}
}

// locators returns the fields of the context that say where the packet is.
func (g *generator) locators() []int {
	fields := []int{g.layout.data, g.layout.end, g.layout.end, g.layout.meta}
	if g.layout.length >= 0 {
		fields = append(fields, g.layout.length)
	}
	return fields
}

func (g *generator) packet() []byte {
	length := g.between(60, 140)
	switch n := g.random.IntN(100); {
	case n < 40 && len(g.edges) > 0:
		length = max(pick(g, g.edges...)-pick(g, 0, 0, 1, 1, 2, -1), 0)
		if g.SkipLinkHeader || !g.takesMeta() && g.Type != ebpf.SocketFilter {
			length += ethernetSize
		}
	case n < 48:
		length = pick(g, 0, 1, 13, 14, 15, 33, 34, 54)
	case n < 52:
		length = pick(g, 255, 256, 300, 1514, 3519, 3520, 3600)
	}
	return g.frame(length)
}

func (g *generator) frame(length int) []byte {
	packet := g.bytes(length)
	if length > ethernetSize && g.percent(85) {
		binary.BigEndian.PutUint16(packet[12:], pick[uint16](g, 0x0800, 0x0800, 0x0800, 0x86dd, 0x86dd, 0x8100))
		packet[ethernetSize] = pick[byte](g, 0x45, 0x45, 0x46, 0x4f, 0x60)
	}
	return packet
}

// change has the host do something before a round.
func (g *generator) change(round int, c Change) {
	g.Rounds[round].Changes = append(g.Rounds[round].Changes, c)
}

func (g *generator) laterRound() int { return g.between(1, len(g.Rounds)-1) }

// tailPrograms writes the targets of tail calls, which may make more of them.
func (g *generator) tailPrograms() {
	for i := range g.between(1, 3) {
		g.program(fmt.Sprint("tail", i), g.percent(35), g.between(1, 3))
	}
	put := func(round, slot int) {
		target := pick(g, g.Programs[pick(g, 0, 1, 1, 1):]...).Name
		g.change(round, Change{Action: PutProgram, Map: g.jumps.Name, Key: g.hostKey(g.jumps, slot), Target: target})
	}
	slots := int(g.jumps.MaxEntries)
	for slot := range slots {
		if g.percent(75) {
			put(0, slot)
		}
	}
	if g.percent(50) {
		put(g.laterRound(), g.random.IntN(slots))
	}
	if g.percent(30) {
		g.change(g.laterRound(), Change{Action: Delete, Map: g.jumps.Name, Key: g.hostKey(g.jumps, g.random.IntN(slots))})
	}
	if slices.ContainsFunc(g.Programs, func(p Program) bool { return p.Foreign }) && g.percent(30) {
		g.change(g.laterRound(), Change{Action: CloseForeign})
		g.admit(ClosedTarget)
	}
}

// chooseMocks replaces some of the helpers that the programs call.
func (g *generator) chooseMocks() {
	var called []string
	for _, p := range g.Programs {
		for _, line := range p.Lines {
			if name, ok := strings.CutPrefix(line, "call bpf_"); ok && !strings.Contains(name, ";") {
				called = append(called, "bpf_"+name)
			}
		}
	}
	if len(called) == 0 || !g.percent(20) {
		return
	}
	for range g.between(1, 2) {
		m := Mock{Helper: pick(g, called...), Behaviour: pick(g, Wraps, Wraps, Returns)}
		if slices.ContainsFunc(g.Mocks, func(other Mock) bool { return other.Helper == m.Helper }) {
			continue
		}
		moves := strings.Contains(m.Helper, "_adjust_") || strings.Contains(m.Helper, "_change_")
		switch {
		case len(g.errors) == 0 && g.percent(70):
		case moves && g.percent(60):
			m.Behaviour, m.N = CutsInput, pick(g, 0, 1, 14, 30)
		case m.Helper == "bpf_map_lookup_elem" && g.percent(30):
			m.Behaviour = DeletesKey
		case g.percent(75):
			m.Behaviour, m.N, m.Field = WritesContext, pick(g, -200, -8, -1, 1, 8, 200), pick(g, g.locators()...)
		default:
			m.Behaviour, m.N = pick(g, Fails, Panics, Returns), pick(g, 1, -22)
		}
		if m.Behaviour != Wraps {
			g.admit(UnrulyMock)
		}
		g.Mocks = append(g.Mocks, m)
	}
}

// Package packettest holds the engines to one behaviour on Linux's packet programs.
//
// [Generate] writes a [Case]: XDP or __sk_buff programs, their maps, and packets to
// run. [Compare] plays it on the interpreter, which is the reference, and then under
// each [Configuration]. They must agree on everything that package linux lets a
// host see. Nothing here looks inside that package, so the same seeds can be
// played on two versions of it.
//
// To search for longer than the tests do, or to repeat one case:
//
//	go test ./internal/testing/packettest -run Generated -duration 30m -timeout 0 -v
//	go test ./internal/testing/packettest -run Generated -seed 1234 -programs 1
//
// To compare two versions, put the same copy of this package in each and diff what
// the first command prints. The second shows all that one of its lines stands for.
//
//	go test ./internal/testing/packettest -run Digests -digests -programs 20000 -v | grep ^seed
//	go test ./internal/testing/packettest -run Digests -transcript -seed 1234 -programs 1 -v
//
// After changing the generator, check that it still reaches every result and fault:
//
//	go test ./internal/testing/packettest -run Reach -reach -v
package packettest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
)

// A Case is programs, their surroundings, and what the host does with them.
type Case struct {
	Seed      uint64
	Type      ebpf.ProgramType
	BigEndian bool
	// Programs starts with the one that the host runs. Tail calls reach the others.
	Programs []Program
	Maps     []Map
	Mocks    []Mock
	Rounds   []Round

	// These are as in linux.Options and linux.RunOptions.
	CPUs           int
	MaxMemory      int64
	Context, Meta  []byte
	SkipLinkHeader bool
	// RealSources leaves the clock and the random numbers at their defaults. The
	// programs then use only the bits of them that never vary.
	RealSources bool

	// Mistakes names what the generator got wrong on purpose.
	Mistakes []Mistake
}

// A Program is assembly, as [Assemble] reads it, with the functions that it calls.
type Program struct {
	Name string
	// Foreign puts it in a second collection, which shares the maps but not the globals.
	Foreign bool
	Lines   []string
}

// A Map is a map's definition.
type Map struct {
	*ebpf.MapSpec
	// InnerOf, if set, names the map of maps that makes this one. No collection declares it.
	InnerOf string
}

// A Round is some changes by the host, and then packets. Maps and events are read after each.
type Round struct {
	Changes []Change
	CPU     int
	Packets [][]byte
}

// An Action is a kind of Change.
type Action string

// The actions.
const (
	Put          Action = "put"
	PutProgram   Action = "put program"
	PutMap       Action = "put map"
	Delete       Action = "delete"
	CloseForeign Action = "close the foreign collection"
)

// A Change is one thing that the host does between runs.
type Change struct {
	Action     Action
	Map        string
	Key, Value []byte
	Target     string // the program or map to put
}

func (c Change) String() string {
	switch c.Action {
	case Put:
		return fmt.Sprintf("%s[%x] = %x", c.Map, c.Key, c.Value)
	case PutProgram, PutMap:
		return fmt.Sprintf("%s[%x] = %s", c.Map, c.Key, c.Target)
	case Delete:
		return fmt.Sprintf("delete %s[%x]", c.Map, c.Key)
	}
	return string(c.Action)
}

// String returns the case as assembly, with its set-up in comments.
func (c *Case) String() string {
	var text strings.Builder
	note := func(format string, args ...any) { fmt.Fprintf(&text, "# "+format+"\n", args...) }
	note("seed %d: %v, %v, %d CPUs, mistakes %q", c.Seed, c.Type, c.order(), c.CPUs, c.Mistakes)
	note("Context [%x], Meta [%x], SkipLinkHeader %t, MaxMemory %d, RealSources %t", c.Context, c.Meta, c.SkipLinkHeader, c.MaxMemory, c.RealSources)
	for _, m := range c.Maps {
		note("map %v", m)
	}
	for _, m := range c.Mocks {
		note("mock %v", m)
	}
	for i, round := range c.Rounds {
		note("round %d, on CPU %d:", i, round.CPU)
		for _, change := range round.Changes {
			note("  %v", change)
		}
		for _, packet := range round.Packets {
			note("  run %d bytes: %x", len(packet), packet)
		}
	}
	for _, p := range c.Programs {
		if fmt.Fprintf(&text, "\n%s:", p.Name); p.Foreign {
			text.WriteString(" # in the foreign collection")
		}
		for _, line := range p.Lines {
			if text.WriteString("\n"); !isLabel(line) {
				text.WriteString("\t")
			}
			text.WriteString(line)
		}
		text.WriteString("\n")
	}
	return text.String()
}

func (m Map) String() string {
	text := fmt.Sprintf("%s: %v, key %d, value %d, %d entries, flags %#x", m.Name, m.Type, m.KeySize, m.ValueSize, m.MaxEntries, m.Flags)
	if offset, ok := lockOffset(m.MapSpec); ok {
		text += fmt.Sprint(", lock at ", offset)
	}
	if m.InnerMap != nil {
		text += fmt.Sprintf(", holding (%v)", Map{MapSpec: m.InnerMap})
	}
	if m.InnerOf != "" {
		text += ", from NewInner of " + m.InnerOf
	}
	return text
}

// clone returns a copy whose lists can be changed.
func (c *Case) clone() *Case {
	own := *c
	own.Programs, own.Rounds = slices.Clone(c.Programs), slices.Clone(c.Rounds)
	return &own
}

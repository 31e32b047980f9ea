package isa

import (
	"fmt"
	"iter"
	"math/bits"
	"strings"
	"unicode"
)

// Groups is a set of conformance groups (RFC 9669 section 2.4).
type Groups uint32

// The RFC's groups, then this package's names for the extensions in common use.
const (
	Base32 Groups = 1 << iota
	Base64
	Atomic32
	Atomic64
	DivMul32
	DivMul64
	Packet
	GroupCallX
	GroupMayGoto
	GroupAcquireRelease
)

// AllGroups holds every group in the table. The runtime supports them all.
const AllGroups = GroupAcquireRelease<<1 - 1

// A Status is a group's standing in the IANA registry (RFC 9669 section 7.1).
type Status string

// The registry's statuses, and one for the extensions that it does not list.
const (
	Permanent    Status = "permanent"
	Provisional  Status = "provisional"
	Historical   Status = "historical"
	Unregistered Status = "unregistered"
)

// A GroupInfo is one entry of the registry of conformance groups.
type GroupInfo struct {
	Group             Groups // a set of one
	Name, Description string
	Status            Status

	// To support a group is to support those that it includes, less those that it excludes.
	Includes, Excludes Groups
}

// registry is in the order of the groups' bits.
var registry = []GroupInfo{
	{Base32, "base32", "32-bit base instructions", Permanent, 0, 0},
	{Base64, "base64", "64-bit base instructions", Permanent, Base32, 0},
	{Atomic32, "atomic32", "32-bit atomic instructions", Permanent, 0, 0},
	{Atomic64, "atomic64", "64-bit atomic instructions", Permanent, Atomic32, 0},
	{DivMul32, "divmul32", "32-bit multiplication, division and modulo", Permanent, 0, 0},
	{DivMul64, "divmul64", "64-bit multiplication, division and modulo", Permanent, DivMul32, 0},
	{Packet, "packet", "Legacy packet loads", Historical, 0, 0},
	{GroupCallX, "callx", "Calls through a register", Unregistered, 0, 0},
	{GroupMayGoto, "may_goto", "Loops that end on a hidden allowance", Unregistered, 0, 0},
	{GroupAcquireRelease, "acquire_release", "Load-acquire and store-release", Unregistered, 0, 0},
}

// All returns the registry's entry for each group in the set.
func (g Groups) All() iter.Seq[GroupInfo] {
	return func(yield func(GroupInfo) bool) {
		for _, info := range registry {
			if g&info.Group != 0 && !yield(info) {
				return
			}
		}
	}
}

// Names returns the groups' names.
func (g Groups) Names() []string {
	names := make([]string, 0, bits.OnesCount32(uint32(g)))
	for info := range g.All() {
		names = append(names, info.Name)
	}
	return names
}

// String returns the groups' names, separated by commas.
func (g Groups) String() string { return strings.Join(g.Names(), ",") }

// ParseGroups reads names separated by commas or spaces, in either case.
func ParseGroups(list string) (Groups, error) {
	var groups Groups
	for _, name := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
		var named Groups
		for _, info := range registry {
			if strings.EqualFold(name, info.Name) {
				named = info.Group
			}
		}
		if named == 0 {
			return 0, fmt.Errorf("unknown conformance group %q: the groups are %s", name, strings.Join(AllGroups.Names(), ", "))
		}
		groups |= named
	}
	return groups, nil
}

// Expand returns all the groups that a runtime supports if it supports g.
func (g Groups) Expand() Groups { return expand(g, registry) }

func expand(g Groups, registry []GroupInfo) Groups {
	all := g
	for _, info := range registry {
		if g&info.Group != 0 {
			all |= expand(info.Includes, registry) &^ expand(info.Excludes, registry)
		}
	}
	return all
}

// Needs returns the groups of the instructions in code, and for each of them
// the index of the first instruction that needs it. It skips unknown encodings.
func Needs(code []Instruction) (groups Groups, first map[Groups]int) {
	first = map[Groups]int{}
	for at, ins := range code {
		if form := ins.Form(); form != nil && groups&form.Group == 0 {
			groups |= form.Group
			first[form.Group] = at
		}
	}
	return groups, first
}

// CheckGroups returns an [*Error] for the first instruction that is neither in
// the allowed groups nor in a group that they include.
func CheckGroups(code []Instruction, allowed Groups) error {
	supported := allowed.Expand()
	for at, ins := range code {
		if form := ins.Form(); form != nil && supported&form.Group == 0 {
			return &Error{at, fmt.Sprintf("%q needs the conformance group %s, which is not among those allowed (%s)", Format(code, at), form.Group, allowed)}
		}
	}
	return nil
}

package abi

import (
	"fmt"
	"math"

	"github.com/cilium/ebpf"
)

// The flags of a map.
const (
	NoPrealloc    = 1 << 0
	StackBuildID  = 1 << 5
	ReadOnlyProg  = 1 << 7
	WriteOnlyProg = 1 << 8
	InnerMap      = 1 << 12 // its size may differ from that of its template
)

// MaxTrieKey is the size of the longest key of an LPM trie, with the length of its prefix.
const MaxTrieKey = 4 + 256

// A MapType describes one type of map.
type MapType struct {
	Name       string // as bpftool has it
	Storage    Storage
	Key, Value Sizes
	Traits     MapTraits
}

// A Storage is the structure that holds a map's entries.
type Storage uint8

// The structures.
const (
	NoStorage Storage = iota // we have no model of it
	Array
	Hash
	Local // a value for each socket, task, inode or cgroup that owns one
	Slots // references to things, which can be absent
	Trie
	Queue
	Bloom
	Ring
	UserRing // a ring that the host writes
	PerfEvents
)

// MapTraits is a set of things that are true of a type of map.
type MapTraits uint16

// The traits.
const (
	PerCPU       MapTraits = 1 << iota
	Evicts                 // to make room, rather than refuse
	Preallocated           // it cannot have the flag NoPrealloc
	Paged                  // max_entries is a size in bytes: a page, times a power of two
	Indexed                // its slots have keys below max_entries
	HoldsFiles             // Linux keeps it as an array of file descriptors
	HoldsPrograms
	HoldsMaps
	HoldsDevices
	HoldsSockets // that programs can look up and add
)

// Sizes are those that a key or a value may have, in bytes.
type Sizes struct{ least, most, step uint32 }

var (
	anySize  = Sizes{0, math.MaxUint32, 1}
	none     = Sizes{0, 0, 1}
	some     = Sizes{1, math.MaxUint32, 1}
	four     = Sizes{4, 4, 1}
	fourOr8  = Sizes{4, 8, 4}
	prefixed = Sizes{5, MaxTrieKey, 1}
)

var mapTypes = [...]MapType{
	ebpf.UnspecifiedMap:      {Name: "unspec"},
	ebpf.Array:               {"array", Array, four, some, Preallocated},
	ebpf.PerCPUArray:         {"percpu_array", Array, four, some, Preallocated | PerCPU},
	ebpf.Hash:                {"hash", Hash, some, some, 0},
	ebpf.PerCPUHash:          {"percpu_hash", Hash, some, some, PerCPU},
	ebpf.LRUHash:             {"lru_hash", Hash, some, some, Preallocated | Evicts},
	ebpf.LRUCPUHash:          {"lru_percpu_hash", Hash, some, some, Preallocated | Evicts | PerCPU},
	ebpf.StackTrace:          {"stack_trace", Hash, four, some, 0},
	ebpf.LPMTrie:             {"lpm_trie", Trie, prefixed, some, 0},
	ebpf.Queue:               {"queue", Queue, none, some, Preallocated},
	ebpf.Stack:               {"stack", Queue, none, some, Preallocated},
	ebpf.BloomFilter:         {"bloom_filter", Bloom, none, some, 0},
	ebpf.RingBuf:             {"ringbuf", Ring, none, none, Paged},
	ebpf.PerfEventArray:      {"perf_event_array", PerfEvents, four, four, 0},
	ebpf.ProgramArray:        {"prog_array", Slots, four, four, Indexed | HoldsFiles | HoldsPrograms},
	ebpf.ArrayOfMaps:         {"array_of_maps", Slots, four, four, Indexed | HoldsFiles | HoldsMaps},
	ebpf.HashOfMaps:          {"hash_of_maps", Slots, some, some, HoldsMaps},
	ebpf.CGroupArray:         {"cgroup_array", Slots, four, four, Indexed | HoldsFiles},
	ebpf.DevMap:              {"devmap", Slots, four, fourOr8, Indexed | HoldsDevices},
	ebpf.DevMapHash:          {"devmap_hash", Slots, four, fourOr8, HoldsDevices},
	ebpf.CPUMap:              {"cpumap", Slots, four, fourOr8, Indexed},
	ebpf.XSKMap:              {"xskmap", Slots, four, four, Indexed},
	ebpf.SockMap:             {"sockmap", Slots, four, fourOr8, Indexed | HoldsSockets},
	ebpf.SockHash:            {"sockhash", Slots, some, some, HoldsSockets},
	ebpf.ReusePortSockArray:  {"reuseport_sockarray", Slots, four, fourOr8, Indexed},
	ebpf.SkStorage:           {"sk_storage", Local, anySize, some, 0},
	ebpf.TaskStorage:         {"task_storage", Local, anySize, some, 0},
	ebpf.InodeStorage:        {"inode_storage", Local, anySize, some, 0},
	ebpf.CgroupStorage:       {"cgrp_storage", Local, anySize, some, 0},
	ebpf.CGroupStorage:       {"cgroup_storage", Local, anySize, some, 0},
	ebpf.PerCPUCGroupStorage: {"percpu_cgroup_storage", Local, anySize, some, PerCPU},
	ebpf.UserRingbuf:         {"user_ringbuf", UserRing, none, none, Paged},
	ebpf.StructOpsMap:        {"struct_ops", NoStorage, anySize, anySize, 0},
	ebpf.Arena:               {"arena", NoStorage, anySize, anySize, 0},
}

// IsMapType reports whether Linux has such a type.
func IsMapType(t ebpf.MapType) bool {
	return t != ebpf.UnspecifiedMap && uint64(t) < uint64(len(mapTypes))
}

// Map describes a type of map. One that Linux lacks has no traits.
func Map(t ebpf.MapType) *MapType {
	if !IsMapType(t) {
		t = ebpf.UnspecifiedMap
	}
	return &mapTypes[t]
}

// MapName returns the name of a type of map, such as "prog_array", or else its number.
func MapName(t ebpf.MapType) string {
	if t != ebpf.UnspecifiedMap && !IsMapType(t) {
		return fmt.Sprint(uint32(t))
	}
	return mapTypes[t].Name
}

// Has reports whether the type has any of some traits.
func (t *MapType) Has(traits MapTraits) bool { return t.Traits&traits != 0 }

// CarriesEvents reports whether programs send records to the host through it.
func (t *MapType) CarriesEvents() bool { return t.Storage == Ring || t.Storage == PerfEvents }

// Allow reports whether n is one of the sizes.
func (s Sizes) Allow(n uint32) bool { return s.least <= n && n <= s.most && n%s.step == 0 }

func (s Sizes) String() string {
	switch s.most {
	case s.least:
		return fmt.Sprint(s.least)
	case s.least + s.step:
		return fmt.Sprint(s.least, " or ", s.most)
	case math.MaxUint32:
		return fmt.Sprint("at least ", s.least)
	}
	return fmt.Sprint(s.least, " to ", s.most)
}

package kernel

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/heap"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
	"github.com/bpfvm/bpfvm/isa"
)

// A System is what the programs of one object share. It does not change once they are loaded.
type System struct {
	Order  isa.ByteOrder
	CPUs   int
	Clock  func() time.Duration
	Random func() uint32 // or nil, for each Run's own
	Printk func(string)

	Routes  []Route
	MTUs    map[uint32]uint32 // or nil, if any interface exists
	Sockets *sockets.Table
	Heap    *heap.Heap

	// KernelTypes may be nil.
	KernelTypes *btf.Spec

	manifest  *loader.Manifest
	types     *memory.Types
	symbols   []symbol // ordered by address
	variables *memory.Space
	objects   *memory.Store // that runs have been given
	managed   *sync.Map     // the fields of the structs that have been allocated
	sessions  *sync.Map     // the cookie of each thread
	callbacks *Program      // or nil, if the code sets none
}

// system returns that of the code that made the call, which after a tail call may not be the run's.
func (c call) system() *System { return c.machine().Layout.Platform.(*Platform).system }

func (c call) machine() *sandbox.Machine { return (*sandbox.Guest)(c.Call).Machine() }

type symbol struct {
	name    string
	address uint64
}

// A variable that is given by its fields has a copy for each CPU, and what those point to comes after them all.
const (
	variableShift, cpuShift = 32, 16
	variablesEnd            = memory.Variables + memory.AreaSize/2
)

// PlaceVariables returns some symbols with an address in place of each that is given by its fields, or for each CPU.
func PlaceVariables(symbols map[string]any) map[string]any {
	placed, next := maps.Clone(symbols), uint64(memory.Variables)
	for _, name := range slices.Sorted(maps.Keys(symbols)) {
		if isBuilt(symbols[name]) {
			placed[name], next = next, next+1<<variableShift
		}
	}
	return placed
}

func isBuilt(value any) bool {
	_, isStruct := value.(map[string]any)
	_, isList := value.([]any)
	_, isObject, _ := memory.AsObject(value, nil)
	return isStruct || isList || isObject
}

// Serve readies s for an object whose relocations are done, and builds the kernel's variables.
func (s *System) Serve(m *loader.Manifest, symbols map[string]any) error {
	s.manifest, s.types, s.managed, s.sessions = m, memory.NewTypes(m), new(sync.Map), new(sync.Map)
	var b memory.Builder
	b.Reset(s.types, memory.NewStore(variablesEnd), nil)
	s.variables, s.objects = &b.Space, memory.NewStore(memory.KernelObjects)
	placed := PlaceVariables(symbols)
	for _, name := range slices.Sorted(maps.Keys(symbols)) {
		address, ok := placed[name].(uint64)
		if ok {
			s.symbols = append(s.symbols, symbol{name, address})
		}
		if isBuilt(symbols[name]) {
			if err := s.buildVariable(&b, name, address, symbols[name]); err != nil {
				return err
			}
		}
	}
	slices.SortStableFunc(s.symbols, func(a, b symbol) int { return cmp.Compare(a.address, b.address) })
	return s.checkSockets()
}

func (s *System) buildVariable(b *memory.Builder, name string, address uint64, value any) error {
	values, perCPU := value.([]any)
	if !perCPU {
		values = slices.Repeat([]any{value}, s.CPUs)
	} else if len(values) > s.CPUs {
		return fmt.Errorf("symbol %s has %d values, so there must be at least that many CPUs", name, len(values))
	}
	for cpu, value := range values {
		data, err := b.Bytes("symbols."+name, value, s.manifest.VariableType(name), false)
		if err == nil {
			err = b.Add(address+uint64(cpu)<<cpuShift, data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkSockets refuses fields that no struct of a socket has, since a run leaves out whatever does not fit.
func (s *System) checkSockets() error {
	var b memory.Builder
	b.Reset(s.types, memory.NewStore(memory.KernelObjects), s)
	for i, socket := range s.Sockets.Declared {
		for _, field := range slices.Sorted(maps.Keys(socket.Fields)) {
			path, value := fmt.Sprintf("sockets[%d].fields", i), socket.Fields[field]
			at := slices.IndexFunc(sockets.KernelStructs, func(name string) bool { return marshal.HasField(s.types.Named(name), field) })
			var err error
			switch {
			case abi.TCPSock.Field(field) != nil:
				_, err = marshal.Word(value)
				err = marshal.ErrorAt(path+"."+field, err)
			case at < 0:
				err = fmt.Errorf("%s: no struct that the object has for a socket has a field %q", path, field)
			default:
				_, err = b.Bytes(path, map[string]any{field: value}, s.types.Named(sockets.KernelStructs[at]), false)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// addressOf returns that of a symbol, or 0.
func (s *System) addressOf(name string) uint64 {
	if i := slices.IndexFunc(s.symbols, func(known symbol) bool { return known.name == name }); i >= 0 {
		return s.symbols[i].address
	}
	return 0
}

// symbolAt returns the symbol that an address is in, and its size: up to the next one, or else a guess.
func (s *System) symbolAt(address uint64) (_ symbol, size uint64, ok bool) {
	const largest = 1 << 16
	next, _ := slices.BinarySearchFunc(s.symbols, address+1, func(known symbol, a uint64) int { return cmp.Compare(known.address, a) })
	if next == 0 || address == 0 {
		return symbol{}, 0, false
	}
	found, size := s.symbols[next-1], uint64(largest)
	if next < len(s.symbols) {
		size = min(size, s.symbols[next].address-found.address)
	}
	return found, size, address-found.address < size
}

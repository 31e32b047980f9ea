package packettest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// A host is a subject that has been loaded, for one play of its rounds.
type host struct {
	*subject
	collections []*linux.Collection // its own, then the foreign one if there is one
	programs    map[string]*linux.Program
	maps        map[string]*linux.Map
	runners     map[int]*linux.Runner // by CPU
	trace       func(*bpfvm.Step)

	mockCalls []int
	now       time.Duration
	draws     int
}

func newHost(s *subject, c Configuration, budget uint64) (*host, error) {
	if c.SetUp != nil {
		defer c.SetUp()()
	}
	h := &host{
		subject: s, programs: map[string]*linux.Program{}, maps: map[string]*linux.Map{},
		runners: map[int]*linux.Runner{}, mockCalls: make([]int, len(s.Mocks)),
	}
	options := h.options(budget)
	if err := h.load(s.own, options, c.Own); err != nil {
		return nil, err
	}
	if s.foreign != nil {
		options.MapReplacements = h.collections[0].Maps
		if err := h.load(s.foreign, options, c.Foreign); err != nil {
			return nil, errors.Join(err, h.close())
		}
	}
	for _, m := range s.Maps {
		var err error
		if m.InnerOf == "" {
			h.maps[m.Name] = h.collections[0].Maps[m.Name]
		} else if outer := h.maps[m.InnerOf]; outer == nil {
			err = fmt.Errorf("there is no map %s", m.InnerOf)
		} else {
			h.maps[m.Name], err = outer.NewInner()
		}
		if err != nil {
			return nil, errors.Join(err, h.close())
		}
	}
	return h, nil
}

func (h *host) options(budget uint64) linux.Options {
	options := linux.Options{Budget: budget, CPUs: h.CPUs, MaxMemory: h.MaxMemory, Helpers: map[string]linux.HelperFunc{}}
	for i, m := range h.Mocks {
		options.Helpers[m.Helper] = h.mock(m, &h.mockCalls[i])
	}
	if !h.RealSources {
		// A tick passes 32 bits, to show a result that has been cut short.
		const tick = 5*time.Second + 1
		random := rand.NewPCG(h.Seed, 2)
		options.Clock = func() time.Duration { h.now += tick; return h.now }
		options.Random = func() uint32 { h.draws++; return uint32(random.Uint64()) }
	}
	return options
}

func (h *host) load(spec *ebpf.CollectionSpec, options linux.Options, adjust func(*linux.Options)) error {
	adjust(&options)
	collection, err := linux.LoadCollectionSpec(spec, &options)
	if err != nil {
		return err
	}
	h.collections = append(h.collections, collection)
	for name, p := range collection.Programs {
		h.programs[name] = p
	}
	return nil
}

func (h *host) close() (err error) {
	for _, collection := range h.collections {
		err = errors.Join(err, collection.Close())
	}
	return err
}

// apply makes a change. Shrinking may have removed what it names.
func (h *host) apply(c Change) error {
	m := h.maps[c.Map]
	switch {
	case c.Action == CloseForeign && h.foreign != nil:
		return h.collections[1].Close()
	case m == nil:
		return nil
	case c.Action == Delete:
		return m.Delete(c.Key)
	case c.Action == PutProgram:
		return m.Put(c.Key, h.programs[c.Target])
	case c.Action == PutMap:
		return m.Put(c.Key, h.maps[c.Target])
	case isPerCPU(m.Type()):
		values := make([][]byte, h.CPUs)
		for cpu := range values {
			values[cpu] = append([]byte{c.Value[0] + byte(cpu)}, c.Value[1:]...)
		}
		return m.Put(c.Key, values)
	}
	return m.Put(c.Key, c.Value)
}

func isPerCPU(t ebpf.MapType) bool {
	return t == ebpf.PerCPUArray || t == ebpf.PerCPUHash || t == ebpf.LRUCPUHash
}

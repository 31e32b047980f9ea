package linux

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/heap"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
	"github.com/bpfvm/bpfvm/isa"
)

// boot is a day before the process started, so that the time 0 is long past, as it is in Linux.
var boot = time.Now().Add(-24 * time.Hour)

// system returns the machine that the options describe, and the cap on its memory.
func (o *Options) system(order isa.ByteOrder) (s *kernel.System, limit *mapstore.Limit, err error) {
	s = &kernel.System{
		Order: order, CPUs: cmp.Or(o.CPUs, 1), Clock: o.Clock, Random: o.Random, Printk: o.Printk, MTUs: maps.Clone(o.MTUs), KernelTypes: o.KernelTypes,
	}
	if s.CPUs < 1 || s.CPUs > abi.MaxCPUs {
		return nil, nil, fmt.Errorf("there can be 1 to %d CPUs, not %d", abi.MaxCPUs, s.CPUs)
	}
	if s.Clock == nil {
		s.Clock = func() time.Duration { return time.Since(boot) }
	}
	if o.Routes != nil {
		s.Routes = make([]kernel.Route, len(o.Routes))
	}
	for i, route := range o.Routes {
		s.Routes[i] = kernel.Route(route)
		if err := s.Routes[i].Check(); err != nil {
			return nil, nil, err
		}
	}
	declared := make([]sockets.Declaration, len(o.Sockets))
	for i, socket := range o.Sockets {
		declared[i] = sockets.Declaration(socket)
	}
	if s.Sockets, err = sockets.NewTable(declared); err != nil {
		return nil, nil, err
	}
	limit = mapstore.NewLimit(cmp.Or(o.MaxMemory, DefaultMaxMemory))
	if s.Heap, err = o.sharedHeap(); s.Heap == nil {
		s.Heap = heap.New(order, limit)
	}
	return s, limit, err
}

// sharedHeap returns the one that holds the timers and objects in the maps that are shared, or nil.
func (o *Options) sharedHeap() (shared *heap.Heap, _ error) {
	for _, name := range slices.Sorted(maps.Keys(o.MapReplacements)) {
		m := o.MapReplacements[name]
		if m == nil || m.loaded().Fields() == nil {
			continue
		}
		if shared = cmp.Or(shared, m.loaded().System.Heap); shared != m.loaded().System.Heap {
			return nil, fmt.Errorf("map %s: shared maps that hold timers, kptrs, lists or trees must all come from one collection", name)
		}
	}
	return shared, nil
}

// RunTimers calls the functions of the timers and work queues that are due by [Options.Clock], in order,
// and returns what each left. Nothing else ever calls them. Each finds the clock at the time that it
// was due, so a timer that starts itself again fires as often as it would have. A fault ends the call.
// trace, which may be nil, is as for [Runner.SetTrace].
func (c *Collection) RunTimers(ctx context.Context, trace func(*bpfvm.Step)) (results []*Result, err error) {
	err = c.system.RunTimers(ctx, trace, func(r *kernel.Result) { results = append(results, publicResult(r).clone()) })
	return results, err
}

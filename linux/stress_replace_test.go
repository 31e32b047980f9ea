package linux_test

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// In these scenes the host replaces maps and programs that guests are using.

// An innerSlot is a slot of a map of maps. Each map that it holds has one stamp for life.
type innerSlot struct {
	outer      *linux.Map
	owner, key int
	published  atomic.Uint64 // the serial of the last map to be put there
	retired    []*linux.Map
}

// The keys of an inner map. Guests copy the stamp of the first into the second.
const (
	innerOriginal uint32 = iota
	innerEcho
)

func (s *innerSlot) replace() error {
	serial := s.published.Load() + 1
	value := newStamp(s.owner, s.key, serial).value()
	inner, err := s.outer.NewInner()
	if err != nil {
		return err
	}
	if err := errors.Join(inner.Put(innerOriginal, value), inner.Put(innerEcho, value), s.outer.Put(uint32(s.key), inner)); err != nil {
		return err
	}
	s.published.Store(serial)
	// Most are left to the collector, while guests may still be in them.
	if serial%8 == 1 {
		s.retired = append(s.retired, inner)
	}
	return nil
}

// readInner reads half of a value before it dawdles and half after, and then uses the map again.
func readInner(outer string) string {
	find := func(key uint32) string {
		return fmt.Sprintf("*(u32 *)(r10 - 4) = %d; r1 = r8; r2 = r10; r2 += -4; call bpf_map_lookup_elem; if r0 == 0 goto fail\n", key)
	}
	return fmt.Sprintf("r1 = %s ll; r2 = r7; r2 += %d; call bpf_map_lookup_elem; if r0 == 0 goto fail; r8 = r0\n", outer, stressKeyAt) +
		find(innerOriginal) + "r9 = r0" + copyWords("r7", 0, "r9", 0, 4) + dawdle + copyWords("r7", 32, "r9", 32, 4) +
		find(innerEcho) + "r1 = *(u64 *)(r9 + 0); r1 = xchg_64(r0 + 0, r1); *(u64 *)(r7 + 8) = r1; r0 = 0; exit"
}

func stressInnerMaps(t *testing.T) {
	const slotsEach = 2
	maps, sources := sharedMaps{}, map[string]string{}
	var slots []*innerSlot
	for _, outerType := range []ebpf.MapType{ebpf.ArrayOfMaps, ebpf.HashOfMaps} {
		for _, innerType := range []ebpf.MapType{ebpf.Array, ebpf.Hash} {
			name := fmt.Sprint("outer", len(maps))
			outer := maps.add(t, &ebpf.MapSpec{
				Name: name, Type: outerType, KeySize: 4, MaxEntries: slotsEach,
				InnerMap: &ebpf.MapSpec{Type: innerType, KeySize: 4, ValueSize: stampedSize, MaxEntries: 2},
			})
			sources[name] = readInner(name)
			for key := range slotsEach {
				slots = append(slots, &innerSlot{outer: outer, owner: len(maps), key: key})
				check(t, slots[len(slots)-1].replace())
			}
		}
	}
	var stressors []stressor
	for key := range slotsEach {
		turn := key
		stressors = append(stressors, func() error {
			turn += slotsEach
			return slots[turn%len(slots)].replace()
		})
	}
	for cpu, options := range stressEngines {
		guest, step := maps.guest(t, cpu, options, sources), uint64(0)
		defer guest.close(t)
		stressors = append(stressors, func() error {
			step++
			s := slots[step/3%uint64(len(slots))]
			oldest := s.published.Load()
			_, value, err := guest.run(s.outer.Name(), le.AppendUint32(nil, uint32(s.key)), stamped{}, dawdleIterations(step))
			if err != nil {
				return err
			}
			got, err := value.whole(s.owner, s.key)
			if err == nil && got.serial() < oldest {
				return fmt.Errorf("%s gave map %d after map %d was put in its place", s.outer.Name(), got.serial(), oldest)
			}
			return err
		})
	}
	together(t, stressors...)
	for _, s := range slots {
		for i, inner := range s.retired {
			var original, echo stamped
			check(t, errors.Join(inner.Lookup(innerOriginal, &original), inner.Lookup(innerEcho, &echo)))
			want := newStamp(s.owner, s.key, uint64(8*i+1)).value()
			equal(t, "the values of a retired map", [2]stamped{original, echo}, [2]stamped{want, want})
		}
	}
}

// A jumpSlot is a slot of a program array, whose every target has a collection to itself.
type jumpSlot struct {
	shared  sharedMaps
	index   uint32
	current *linux.Collection
	// The serials of the last target to be put there, and of the last whose closing has begun.
	published, closing atomic.Uint64
}

func jump(index uint32) string {
	return fmt.Sprintf("r1 = r6; r2 = jumps ll; r3 = %d; call bpf_tail_call\n", index)
}

// replace installs a target that writes its serial twice in the packet: from its code,
// and from a map that nothing else keeps alive. It then jumps to the next slot.
func (s *jumpSlot) replace() error {
	serial := s.published.Load() + 1
	own, err := linux.NewMap(&ebpf.MapSpec{Name: "own", Type: ebpf.Hash, KeySize: 4, ValueSize: 8, MaxEntries: 1}, nil)
	if err != nil {
		return err
	}
	source := fmt.Sprintf("*(u64 *)(r7 + %d) = %d", 16*s.index, serial) + dawdle + fmt.Sprintf(`
		*(u64 *)(r7 + %d) = 0
		r1 = own ll; r2 = r10; r2 += -4; call bpf_map_lookup_elem; if r0 == 0 goto fail
		r1 = *(u64 *)(r0 + 0); *(u64 *)(r7 + %d) = r1
		%s r0 = %d; exit`, stressNumberAt, 16*s.index+8, jump(s.index+1), s.index)
	next, err := sharedMaps{"jumps": s.shared["jumps"], "own": own}.load(stressEngines[serial%uint64(len(stressEngines))], map[string]string{"target": source})
	if err != nil {
		return err
	}
	jumps := s.shared["jumps"]
	if s.index > 0 && s.current != nil { // The first slot is never empty, and the second is at times.
		err = jumps.Delete(s.index)
	}
	err = errors.Join(err, own.Put(uint32(0), serial), jumps.Put(s.index, next.Programs["target"]))
	s.published.Store(serial)
	if s.current != nil {
		s.closing.Store(serial - 1)
		err = errors.Join(err, s.current.Close())
	}
	s.current = next
	return err
}

// callThrough makes a chain of tail calls, each of which must reach a target that was in its slot during the run.
func callThrough(guest *stressGuest, slots []*jumpSlot, turns uint64) error {
	oldest := make([]uint64, len(slots))
	for i, s := range slots {
		oldest[i] = s.published.Load()
	}
	last, value, err := guest.run("caller", nil, stamped{}, turns)
	if errors.Is(err, bpfvm.ErrClosed) {
		for i, s := range slots {
			if s.closing.Load() >= oldest[i] {
				return nil
			}
		}
	}
	if err != nil {
		return err
	}
	for i, s := range slots[:last+1] {
		if serial := value[2*i]; serial != value[2*i+1] || serial < oldest[i] || serial > s.published.Load()+1 {
			return fmt.Errorf("slot %d held target %d or later, but the run left %d", i, oldest[i], value)
		}
	}
	return nil
}

func stressTailCalls(t *testing.T) {
	maps := sharedMaps{}
	maps.add(t, &ebpf.MapSpec{Name: "jumps", Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 3})
	slots := []*jumpSlot{{shared: maps, index: 0}, {shared: maps, index: 1}}
	var stressors []stressor
	for _, s := range slots {
		check(t, s.replace())
		stressors = append(stressors, s.replace)
	}
	for cpu, options := range stressEngines {
		guest, step := maps.guest(t, cpu, options, map[string]string{"caller": jump(0)}), uint64(0)
		defer guest.close(t)
		stressors = append(stressors, func() error {
			step++
			return callThrough(guest, slots, dawdleIterations(step))
		})
	}
	together(t, stressors...)
	for _, s := range slots {
		check(t, s.current.Close())
	}
}

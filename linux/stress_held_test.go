package linux_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/packettest"
	"github.com/bpfvm/bpfvm/linux"
)

// In these scenes guests hold something that others wait for: a spin lock, or a ring buffer's record.

// A lockedValue must be whole to anyone who holds its lock.
type lockedValue struct {
	Lock, _ uint32
	Words   stamped
}

// The keys of a map with locks.
const (
	lockedCounter uint32 = iota // each of whose words is a count
	lockedRecord                // which is overwritten
)

// A lockedMap is a map of lockedValues, and how often its counter has been raised.
type lockedMap struct {
	*linux.Map
	owner  int
	raised atomic.Uint64
}

func (m *lockedMap) addPrograms(sources map[string]string) {
	arguments := func(key uint32) string {
		return fmt.Sprintf("*(u32 *)(r10 - 4) = %d; r1 = %s ll; r2 = r10; r2 += -4\n", key, m.Name())
	}
	lock := func(key uint32) string {
		return arguments(key) + "call bpf_map_lookup_elem; if r0 == 0 goto fail; r8 = r0; r1 = r8; call bpf_spin_lock\n"
	}
	const unlock = "r1 = r8; call bpf_spin_unlock; r0 = 0; exit"
	raise := lock(lockedCounter)
	for i := range len(stamped{}) {
		raise += fmt.Sprintf("r1 = *(u64 *)(r8 + %d); r1 += 1; *(u64 *)(r8 + %[1]d) = r1\n", 8+8*i)
	}
	for name, source := range map[string]string{
		"raise": raise + unlock,
		"keep":  raise + "r0 = 0; exit",
		"fault": raise + "r0 = *(u8 *)(r8 + 4096);" + unlock,
		"spin":  lock(lockedCounter) + "again:; if r8 != 0 goto again;" + unlock,
		"read":  lock(lockedRecord) + copyWords("r7", 0, "r8", 8, 8) + unlock,
		"write": copyWords("r10", -72, "r7", 0, 8) + arguments(lockedRecord) + "r3 = r10; r3 += -80; r4 = 4; call bpf_map_update_elem; exit",
	} {
		sources[name+m.Name()] = source
	}
}

func (m *lockedMap) record() stamped {
	return newStamp(m.owner, int(lockedRecord), rand.Uint64N(1<<40)).value()
}

func (m *lockedMap) useFromGuest(guest *stressGuest) error {
	program := []string{"raise", "raise", "raise", "keep", "fault", "read", "write"}[rand.IntN(7)]
	r0, value, err := guest.run(program+m.Name(), nil, m.record(), 0)
	if program == "fault" {
		err = wantKind(err, bpfvm.OutOfBounds)
	}
	switch {
	case err != nil:
	case r0 != 0:
		err = fmt.Errorf("%s returns %d", program, r0)
	case program == "read":
		_, err = value.whole(m.owner, int(lockedRecord))
	case program != "write":
		m.raised.Add(1)
	}
	return err
}

func wantKind(err error, kind bpfvm.FaultKind) error {
	if errors.Is(err, kind) {
		return nil
	}
	return errors.Join(fmt.Errorf("want a fault: %w", kind), err)
}

func (m *lockedMap) useFromHost() error {
	var counter, record lockedValue
	atLeast := m.raised.Load()
	err := errors.Join(
		m.LookupWithFlags(lockedCounter, &counter, ebpf.LookupLock),
		m.LookupWithFlags(lockedRecord, &record, ebpf.LookupLock),
		m.Update(lockedRecord, lockedValue{Words: m.record()}, ebpf.UpdateLock))
	if err != nil {
		return err
	}
	if count := counter.Words[0]; counter.Words != stamp(count).value() || count < atLeast {
		return fmt.Errorf("the counter of %s is %d, after being raised %d times", m.Name(), counter.Words, atLeast)
	}
	_, err = record.Words.whole(m.owner, int(lockedRecord))
	return err
}

func stressLocks(t *testing.T) {
	const size = 8 + stampedSize
	maps, sources := sharedMaps{}, map[string]string{}
	var locked []*lockedMap
	for i, kind := range []ebpf.MapType{ebpf.Array, ebpf.Hash} {
		spec := &ebpf.MapSpec{Name: fmt.Sprint("locked", i), Type: kind, KeySize: 4, ValueSize: size, MaxEntries: 2, Value: packettest.WithLock(size, 0)}
		m := &lockedMap{Map: maps.add(t, spec), owner: 1 + i}
		check(t, errors.Join(m.Put(lockedCounter, lockedValue{}), m.Put(lockedRecord, lockedValue{Words: m.record()})))
		m.addPrograms(sources)
		locked = append(locked, m)
	}
	either := func() *lockedMap { return locked[rand.IntN(len(locked))] }
	stressors := []stressor{func() error { return either().useFromHost() }}
	for cpu, options := range stressEngines {
		// Waiting is charged by the nanosecond, so this is half a minute.
		options.Budget = 30 * bpfvm.DefaultBudget
		guest := maps.guest(t, cpu, options, sources)
		defer guest.close(t)
		options.Budget = 1000
		spinner := maps.guest(t, cpu, options, sources)
		defer spinner.close(t)
		stressors = append(stressors, func() error {
			if rand.IntN(50) > 0 {
				return either().useFromGuest(guest)
			}
			_, _, err := spinner.run("spin"+either().Name(), nil, stamped{}, 0)
			return wantKind(err, bpfvm.OutOfBudget)
		})
	}
	together(t, stressors...)
	for _, m := range locked {
		var counter lockedValue
		check(t, m.LookupWithFlags(lockedCounter, &counter, ebpf.LookupLock))
		equal(t, "the counter of "+m.Name(), counter.Words, stamp(m.raised.Load()).value())
	}
}

// addRingPrograms adds programs that return 0 if the ring had room.
func addRingPrograms(ring string, sources map[string]string) {
	// A record starts as zeros. If it did not, it would show a guest what another had sent.
	reserve := fmt.Sprintf(`r1 = %s ll; r2 = %d; r3 = 0; call bpf_ringbuf_reserve
		r8 = r0; r0 = 1; if r8 == 0 goto out
		r1 = *(u64 *)(r8 + 0); r2 = *(u64 *)(r8 + 56); r1 |= r2; if r1 != 0 goto fail`, ring, stampedSize) +
		copyWords("r8", 0, "r7", 0, 4) + dawdle + copyWords("r8", 32, "r7", 32, 4) + "r1 = r8; r2 = 0\n"
	const done = "r0 = 0; out:; exit"
	sources["submit"+ring] = reserve + "call bpf_ringbuf_submit;" + done
	sources["discard"+ring] = reserve + "call bpf_ringbuf_discard;" + done
	sources["leak"+ring] = reserve + done
	// Its records vary in size, so that they meet the end of the ring at every offset.
	sources["output"+ring] = fmt.Sprintf("r1 = %s ll; r2 = r7; r3 = *(u64 *)(r7 + 0); r3 &= 31; r3 += 8; r4 = 0; call bpf_ringbuf_output; exit", ring)
}

// A stressedRing knows how many records each CPU has sent, and how many of those have been read.
type stressedRing struct {
	*linux.Map
	owner          int
	sent, received [stressCPUs]uint64
}

func (r *stressedRing) send(guest *stressGuest, cpu int, turns uint64) error {
	program := []string{"submit", "submit", "output", "output", "discard", "leak"}[rand.IntN(6)]
	value, sends := newStamp(r.owner, cpu, r.sent[cpu]).value(), program == "submit" || program == "output"
	if !sends {
		value = stamped{}
		value[0]--
	}
	r0, _, err := guest.run(program+r.Name(), nil, value, turns)
	if err == nil && r0 == 0 && sends {
		r.sent[cpu]++
	}
	return err
}

// receive reads some of the records that are waiting, and reports whether that was all.
func (r *stressedRing) receive() (drained bool, err error) {
	count := 0
	for event := range r.Events() {
		next := newStamp(r.owner, event.CPU, r.received[event.CPU])
		want := bytes.Repeat(le.AppendUint64(nil, uint64(next)), len(stamped{}))
		if !bytes.Equal(event.Data, want) && !bytes.Equal(event.Data, want[:8+next&31]) {
			return false, fmt.Errorf("%s gives %x from CPU %d, want stamp %x", r.Name(), event.Data, event.CPU, next)
		}
		r.received[event.CPU]++
		if count++; count == 100 {
			return false, nil
		}
	}
	return true, nil
}

func stressRing(t *testing.T) {
	maps, sources := sharedMaps{}, map[string]string{}
	var rings []*stressedRing
	var stressors []stressor
	for i, size := range []uint32{4096, 1 << 16} {
		r := &stressedRing{Map: maps.add(t, &ebpf.MapSpec{Name: fmt.Sprint("ring", i), Type: ebpf.RingBuf, MaxEntries: size}), owner: 1 + i}
		addRingPrograms(r.Name(), sources)
		rings = append(rings, r)
		stressors = append(stressors, func() error {
			_, err := r.receive()
			return err
		})
	}
	for cpu, options := range stressEngines {
		guest, step := maps.guest(t, cpu, options, sources), uint64(0)
		defer guest.close(t)
		stressors = append(stressors, func() error {
			step++
			return rings[rand.IntN(len(rings))].send(guest, cpu, dawdleIterations(step)/8)
		})
	}
	together(t, stressors...)
	for _, r := range rings {
		for drained := t.Failed(); !drained; {
			drained = must(r.receive())(t)
		}
		if equal(t, "the records read from "+r.Name(), r.received, r.sent); r.sent == [stressCPUs]uint64{} {
			t.Error("nothing was sent to", r.Name())
		}
	}
}

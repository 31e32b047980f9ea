package sandbox

import (
	"bytes"
	"errors"
	"math"
	"math/big"
	"slices"
	"testing"
	"unsafe"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

func newMachine(budget uint64, statics ...Static) *Machine {
	return NewMachine(&Layout{Object: &object.Object{}, Statics: statics, Budget: budget, Depth: 2}, 16)
}

func kindOf(err error) Kind {
	if v, ok := errors.AsType[*Violation](err); ok {
		return v.Kind
	}
	return 0
}

// A mapping is the test's own record of memory that a guest was given.
type mapping struct {
	start    uint64
	data     []byte
	readOnly bool
}

// allows works on whole numbers, so that no sum wraps.
func (r mapping) allows(address, size uint64, access Access) bool {
	end := new(big.Int).Add(new(big.Int).SetUint64(address), new(big.Int).SetUint64(size))
	return address >= r.start && end.Cmp(new(big.Int).SetUint64(r.start+uint64(len(r.data)))) <= 0 && (access == Read || !r.readOnly)
}

func TestAccessAtEveryEdge(t *testing.T) {
	input, context, data, constant, lent := make([]byte, 9), make([]byte, 3), make([]byte, 16), make([]byte, 8), make([]byte, 5)
	m := newMachine(1, Static{Data: data}, Static{Data: constant, ReadOnly: true}, Static{})
	m.SetContextBytes(context)
	m.Begin(input[:7])
	m.EnterFrame(0, Frame{Exposed: true, Size: FrameSize})
	m.EnterFrame(1, Frame{Size: FrameSize})
	dynamic, _ := m.Lend("lent memory", lent, false)
	released, _ := m.Lend("released", make([]byte, 8), false)
	m.Release(released)
	mappings := []mapping{
		{InputSlot.Start(), input[:7], false}, {ContextSlot.Start(), context, false}, {FrameSlot(0).Start(), m.Frame(0)[:], false},
		{FirstStaticSlot.Start(), data, false}, {(FirstStaticSlot + 1).Start(), constant, true}, {dynamic, lent, false},
	}
	var addresses []uint64
	for _, slot := range []Slot{0, 1, 2, 3, 4, FirstStaticSlot - 1, 66, 67, 68, 69, 70, 71, 1<<24 - 1} {
		for _, edge := range []uint64{0, 16, FrameSize, 1 << 32, 1<<SlotShift - Origin, 1 << (SlotShift - 1)} {
			for near := range uint64(19) {
				addresses = append(addresses, slot.Start()+edge+near-9)
			}
		}
	}
	for _, address := range addresses {
		for _, size := range []uint64{1, 2, 4, 8, FrameSize, 1 << 32, 1 << 63, math.MaxUint64, -address} {
			for access, fast := range []func(uint64, uint64) unsafe.Pointer{Read: m.Readable, Write: m.Writable} {
				var want *byte
				if i := slices.IndexFunc(mappings, func(r mapping) bool { return r.allows(address, size, Access(access)) }); i >= 0 {
					want = &mappings[i].data[address-mappings[i].start]
				}
				got, err := m.Bytes(address, size, Access(access))
				if unsafe.SliceData(got) != want || (err == nil) != (want != nil || size == 0) || want != nil && uint64(cap(got)) != size ||
					size <= 8 && (*byte)(fast(address, size)) != want {
					t.Fatalf("access %d to %d bytes at %#x gives %p and error %v, want %p", access, size, address, got, err, want)
				}
			}
		}
	}
}

func TestInputLimits(t *testing.T) {
	m := newMachine(1)
	for length := range 12 {
		m.Begin(make([]byte, length))
		for class, limit := range m.Windows[InputSlot].Limits {
			for offset := range uint64(16) {
				if _, err := m.Bytes(Origin+offset, 1<<class, Read); (offset < limit) != (err == nil) {
					t.Errorf("of %d bytes, the limit for %d is %d, but offset %d gives %v", length, 1<<class, limit, offset, err)
				}
			}
		}
	}
}

func TestStateFramesAndScratchAreOneBlock(t *testing.T) {
	m := newMachine(1)
	base := uintptr(unsafe.Pointer(m.State))
	frames, scratch := HostAddress(m.Frame(0)[:])-base, HostAddress(m.Scratch)-base
	if int(frames) != FramesOffset || int(scratch) != m.Layout.ScratchOffset() || frames < unsafe.Sizeof(State{}) || scratch-frames != 2*FrameSize || base%8 != 0 {
		t.Errorf("the state is at %#x, the frames %d bytes on, and the scratch memory %d", base, frames, scratch)
	}
}

func TestHandles(t *testing.T) {
	kinds := []HandleKind{CodeHandle, HelperHandle, MapHandle}
	for _, made := range kinds {
		for _, asked := range kinds {
			for _, index := range []int{0, 1, object.MaxInstructions} {
				if got, ok := asked.Index(made.Handle(index)); ok != (made == asked) || ok && got != index {
					t.Errorf("%#x as a handle of kind %#x gives %d, %v", made.Handle(index), asked, got, ok)
				}
			}
		}
		for _, forged := range []uint64{0, made.Handle(-1), made.Handle(1) + 1, made.Handle(0) + 1<<35} {
			if _, ok := made.Index(forged); ok {
				t.Errorf("%#x passes for a handle", forged)
			}
		}
	}
}

func TestDynamicRegions(t *testing.T) {
	m, memory := newMachine(1), make([]byte, 3*FewDynamic)
	lendAll := func() (addresses []uint64) {
		for i := range memory {
			address, err := m.Lend("lent memory", memory[i:], false)
			if got, _ := m.Bytes(address, 1, Write); err != nil || len(got) != 1 || &got[0] != &memory[i] {
				t.Fatalf("dynamic region %d at %#x leads elsewhere (error: %v)", i, address, err)
			}
			addresses = append(addresses, address)
		}
		return addresses
	}
	m.Begin(nil)
	first := lendAll()
	if !slices.Equal(lendAll(), first) {
		t.Error("the same memory got another address")
	}
	if m.Table != uint64(uintptr(unsafe.Pointer(&m.regions[0]))) || m.TableLen != uint64(len(m.regions)) {
		t.Error("generated code would see an old table of regions")
	}
	if readOnly, _ := m.Lend("lent memory", memory, true); readOnly == first[0] {
		t.Error("a read-only dynamic region has the address of a writable one")
	}
	for _, address := range first {
		if m.Release(address+1) || !m.Release(address) || m.Release(address) {
			t.Errorf("the dynamic region at %#x can be released other than once, at its start", address)
		}
	}
	// A pointer to what was released must stay dead.
	if again := lendAll(); again[0] <= slices.Max(first) {
		t.Errorf("the address %#x is used twice in one run", again[0])
	}
	m.End()
	m.Begin(nil)
	if _, err := m.Bytes(first[0], 1, Read); err == nil {
		t.Error("a dynamic region outlives its run")
	}
	if !slices.Equal(lendAll(), first) {
		t.Error("addresses depend on an earlier run")
	}
}

func TestDynamicRegionLimit(t *testing.T) {
	if testing.Short() {
		t.Skip("makes a million dynamic regions")
	}
	m, memory := newMachine(1), make([]byte, MaxDynamic+1)
	for i := range memory {
		if _, err := m.Lend("lent memory", memory[i:], false); (err != nil) != (i == MaxDynamic) {
			t.Fatalf("dynamic region %d gives error %v", i, err)
		}
	}
}

func TestBudgetIsSpentExactly(t *testing.T) {
	for _, budget := range []uint64{1, fuelSlice - 1, fuelSlice, fuelSlice + 1, 5*fuelSlice + 3} {
		for _, step := range []uint64{1, 1000, fuelSlice, 2*fuelSlice + 1} {
			m := newMachine(budget)
			m.Begin(nil)
			for left := budget; left > 0; left -= min(step, left) {
				if err := m.Charge(min(step, left)); err != nil || m.Fuel > fuelSlice {
					t.Fatalf("with %d of %d left, a charge of %d leaves %d fuel and error %v", left, budget, step, m.Fuel, err)
				}
			}
			if err := m.Charge(1); kindOf(err) != OutOfBudget {
				t.Errorf("one more than a budget of %d, in steps of %d, gives %v", budget, step, err)
			}
		}
	}
}

func TestAtomicsIgnoreHostAlignment(t *testing.T) {
	for _, order := range []isa.ByteOrder{isa.LittleEndian, isa.BigEndian} {
		for skew := range 8 {
			m, input := newMachine(1), Aligned(24)[skew:][:16]
			m.Layout.Object.ByteOrder = order
			m.Begin(input)
			order.Binary().PutUint32(input[4:], 0x01ffffff)
			old, err := m.Atomic(isa.AtomicFetchAdd, isa.Width32, Origin+4, 1<<32|2, 0)
			want := make([]byte, 16)
			order.Binary().PutUint32(want[4:], 0x02000001)
			if old != 0x01ffffff || err != nil || !bytes.Equal(input, want) {
				t.Errorf("%v-endian, skewed by %d: got %#x, error %v and % x", order, skew, old, err, input)
			}
			if _, err := m.Atomic(isa.AtomicAdd, isa.Width64, Origin+4, 1, 0); kindOf(err) != Misaligned {
				t.Errorf("skewed by %d, a misaligned guest address gives %v", skew, err)
			}
		}
	}
}

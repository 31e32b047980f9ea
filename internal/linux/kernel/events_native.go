package kernel

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
)

var (
	runReservations = runField(&aRun.reservations)

	aReservation        reservation
	reservationStream   = build.FieldOf(&aReservation, &aReservation.stream)
	reservationPosition = build.FieldOf(&aReservation, &aReservation.position)
	reservationAddress  = build.FieldOf(&aReservation, &aReservation.address)
	reservationData     = build.FieldOf(&aReservation, &aReservation.data)
)

func (b *body) reservation(i build.Value) build.Value {
	return b.get(runReservations).Add(i.Times(build.SizeOf[reservation]()))
}

func (b *body) ringbufOutput(m *Map) {
	b.Require(b.Arg(3).AtMost(wakeupFlags))
	data := b.Source(b.Arg(1), b.Specialize(b.Arg(2)))
	m.Stream.EmitNatively(b.Call, data, b.cpu())
	b.charge(data.Size)
	b.succeed()
}

// A recordSize is the hint that an address is of a record that has so many bytes.
type recordSize uint64

// ringbufReserve reuses the memory that Go has made for an earlier record.
func (b *body) ringbufReserve(m *Map) {
	size := b.Specialize(b.Arg(1))
	if n, ok := size.Constant(); ok {
		b.Hint(recordSize(n))
	}
	held := b.get(runReservations.Len())
	b.Require(b.Arg(2).Is(0))
	b.Require(size.Minus(1).Below(build.MaxCopy))
	b.Require(held.Below(keptRecords))
	b.Require(held.Lt(b.get(runReservations.Cap())))
	pending := b.reservation(held)
	b.Require(size.Le(pending.Get(reservationData.Cap())))
	slot, data := b.RequireRoomToLend(), pending.Get(reservationData)
	pending.Set(reservationPosition, m.Stream.ReserveNatively(b.Call, size, b.cpu()))
	b.Clear(data, size)
	address := b.Lend(build.Region{Host: data, Size: size, Name: b.Text(recordName)}, slot)
	pending.Set(reservationStream, b.Pointer(sandbox.Pointer(m.Stream)))
	pending.Set(reservationAddress, address)
	pending.Set(reservationData.Len(), size)
	b.set(runReservations.Len(), held.Plus(1))
	b.ChargeUpTo(size.Right(2), build.MaxCopy/4)
	b.Return(address)
}

// finishRecord deals with the record that was reserved last.
func (b *body) finishRecord(submit bool) {
	b.Confine()
	held := b.get(runReservations.Len())
	b.Require(held.IsNot(0))
	pending := b.reservation(held.Minus(1))
	data, size := pending.Get(reservationData), pending.Get(reservationData.Len())
	b.Require(pending.Get(reservationAddress).Eq(b.Arg(0)))
	for _, hint := range b.Guess(b.Arg(0)).Hints {
		if n, ok := hint.(recordSize); ok {
			b.Require(size.Is(uint64(n)))
			size = b.Const(uint64(n))
			break
		}
	}
	b.Require(size.AtMost(build.MaxCopy))
	slot := b.RequireRegion(b.Arg(0), data)
	mapstore.FinishNatively(b.Call, pending.Get(reservationStream), pending.Get(reservationPosition), data, size, submit)
	b.Release(slot)
	b.set(runReservations.Len(), held.Minus(1))
	b.succeed()
}

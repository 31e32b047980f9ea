package sandbox

import (
	"context"
	"fmt"
)

// fuelSlice is how many instructions run between returns to Go. Go cannot
// preempt generated code, so this bounds how long a guest can delay a garbage
// collection or a cancellation: tens of microseconds, for a negligible cost.
const fuelSlice = 1 << 16

// FirstFuel returns the Fuel that a run starts with.
func (l *Layout) FirstFuel() int64 { return int64(min(l.Budget, fuelSlice)) }

// Watch makes later runs stop once ctx is done, until Unwatch.
func (m *Machine) Watch(ctx context.Context) { m.ctx, m.done = ctx, ctx.Done() }

// Unwatch undoes Watch.
func (m *Machine) Unwatch() { m.ctx, m.done = nil, nil }

// Context returns the context that is being watched.
func (m *Machine) Context() context.Context {
	if m.ctx == nil {
		return context.Background()
	}
	return m.ctx
}

// Refuel pays for what has run beyond Fuel, and draws another slice of the budget.
// It is never inlined, because its prologue is where Go preempts a spinning guest.
//
//go:noinline
func (m *Machine) Refuel() error {
	if m.Fuel < 0 {
		owed := uint64(-m.Fuel)
		if owed > m.reserve {
			return m.outOfBudget()
		}
		m.reserve -= owed
		m.Fuel = int64(min(m.reserve, fuelSlice))
		m.reserve -= uint64(m.Fuel)
	}
	return m.Canceled()
}

// Charge spends n instructions of the budget on a helper's work.
func (m *Machine) Charge(n uint64) error {
	m.Fuel -= int64(min(n, 1<<62))
	if m.Fuel >= 0 {
		return nil
	}
	err := m.Refuel()
	if err != nil {
		m.Fuel, m.reserve = 0, 0
	}
	return m.stopOn(err)
}

// Canceled returns a Violation if the run's context is done.
func (m *Machine) Canceled() error {
	if m.done == nil {
		return nil
	}
	select {
	case <-m.done:
		cause := context.Cause(m.ctx)
		return &Violation{Kind: Canceled, Message: "stopped: " + cause.Error(), Causes: []error{m.ctx.Err(), cause}}
	default:
		return nil
	}
}

func (m *Machine) outOfBudget() error {
	return &Violation{Kind: OutOfBudget, Message: fmt.Sprintf(
		"the budget of %d instructions is spent: the program may be in an endless loop, or need a larger budget", m.budget)}
}

// MayGoto spends one of may_goto's iterations, and reports whether there was none left.
func (m *Machine) MayGoto() (jump bool) {
	if m.MayGotoLeft == 0 {
		return true
	}
	m.MayGotoLeft--
	return false
}

// Settle is Refuel if any is owed. It is quick when none is.
func (m *Machine) Settle() error {
	if m.Fuel >= 0 {
		return nil
	}
	return m.Refuel()
}

package sandbox

import (
	"errors"
	"fmt"
	"runtime/debug"
)

// CallHelper runs h on the arguments in r1 to r5. The caller must have deferred Recover.
func (m *Machine) CallHelper(h *Helper) (uint64, error) {
	// A helper may be slow, so a slice of fuel is too long to wait for cancellation.
	if m.Fuel < 0 || m.done != nil {
		if err := m.Refuel(); err != nil {
			return 0, err
		}
	}
	if h.LooksUp {
		if in := m.Layout.Searchable(m.Registers[1]); in != nil {
			return m.lookUp(h, in)
		}
	}
	m.helper = h
	r0, err := h.Func(&m.guest)
	m.helper = nil
	switch {
	case m.stop != nil:
		return 0, m.stop
	case err != nil:
		return 0, helperError(h, err)
	}
	return r0, nil
}

// HelperName returns the name of the helper that is running, or "".
func (m *Machine) HelperName() string {
	if m.helper == nil {
		return ""
	}
	return m.helper.Name
}

// Halt finishes the program with 0 as soon as the running helper returns, whatever that returns.
func (m *Machine) Halt() error { return m.stopOn(ErrHalt) }

func (m *Machine) lookUp(h *Helper, in *Map) (uint64, error) {
	if in.Find == nil {
		key, err := m.Bytes(m.Registers[2], 4, Read)
		if err != nil {
			return 0, err
		}
		return in.Array.Value(Decode(key, m.Layout.Order()), m.CPU), nil
	}
	key := m.Readable(m.Registers[2], in.KeySize)
	if key == nil {
		return 0, helperError(h, m.violation(m.Registers[2], in.KeySize, Read))
	}
	m.helper = h
	value := in.Find(shortBytes(key, in.KeySize), int(m.CPU))
	if m.helper = nil; value == nil {
		return 0, nil
	}
	address, err := m.Lend(in.ValueName, value, in.ReadOnly)
	if err != nil {
		return 0, helperError(h, err)
	}
	return address, nil
}

// helperError names the helper in err. A Violation that it passes on keeps its kind.
func helperError(h *Helper, err error) *Violation {
	v := Violation{Kind: HelperFailed}
	if inner, ok := errors.AsType[*Violation](err); ok && inner != Concluded {
		v = *inner
	}
	v.Message, v.Causes = h.Name+": "+err.Error(), []error{err}
	return &v
}

// A Panic is what a helper panicked with.
type Panic struct {
	Value any
	Stack []byte
}

func (p *Panic) Error() string { return fmt.Sprint("panic: ", p.Value) }

func (p *Panic) Unwrap() error {
	err, _ := p.Value.(error)
	return err
}

// Recover turns a helper's panic into an error in *err. Any other panic is the
// runtime's own or the observer's, and goes on. It must be deferred directly.
func (m *Machine) Recover(err *error) {
	if m.helper == nil {
		return
	}
	if value := recover(); value != nil {
		if *err = m.stop; m.stop == nil {
			*err = helperError(m.helper, &Panic{value, debug.Stack()})
		}
		m.helper = nil
	}
}

// CallAddress performs callx: target is a function's address or a helper's number.
func (m *Machine) CallAddress(target uint64) (uint64, error) {
	if h := m.Layout.HelperAt(target); h != nil {
		return m.CallHelper(h)
	}
	return m.callback(target)
}

// HelperAt returns the helper that the target of a callx stands for, or nil.
func (l *Layout) HelperAt(target uint64) *Helper {
	if index, ok := HelperHandle.Index(target); ok && index < len(l.Helpers) {
		return l.Helpers[index]
	}
	if target < 1<<31 {
		return l.HelpersByID[int32(target)]
	}
	return nil
}

// CallbackAt returns the entry of the function at an address, if the code takes that address.
func (l *Layout) CallbackAt(address uint64) (entry int, ok bool) {
	entry, ok = CodeHandle.Index(address)
	_, taken := l.Callbacks[entry]
	return entry, ok && taken
}

// Invoke calls a guest function for the running helper, whose arguments it keeps.
func (m *Machine) Invoke(target uint64, args []uint64) (uint64, error) {
	if m.stop != nil {
		return 0, m.stop
	}
	saved, helper, returning := m.Registers, m.helper, m.Returning
	clear(m.Registers[1:6])
	copy(m.Registers[1:6], args)
	m.helper, m.Returning = nil, 0
	r0, err := m.callback(target)
	m.Registers, m.helper, m.Returning = saved, helper, returning
	return r0, m.stopOn(err)
}

func (m *Machine) callback(target uint64) (uint64, error) {
	entry, ok := m.Layout.CallbackAt(target)
	if !ok {
		return 0, &Violation{Kind: BadCall, Address: target, Message: fmt.Sprintf(
			"call to %#x, which is neither a function's address nor a helper's number", target)}
	}
	if m.Depth+1 == MaxDepth {
		return 0, ErrTooDeep
	}
	depth := m.Depth
	m.Depth++
	r0, err := m.Engine.Call(m, entry)
	m.Depth = depth
	return r0, err
}

// stopOn makes err, if any, end the run even if the running helper drops it.
func (m *Machine) stopOn(err error) error {
	if err != nil && m.stop == nil {
		m.stop = err
	}
	return err
}

// MoveInput replaces the input for the rest of the run. Compiled code keeps the
// input's place and size across any helper that is not declared to do this.
func (m *Machine) MoveInput(input []byte) error {
	if m.helper == nil || !m.helper.MovesInput {
		return errors.New("only a helper with MovesInput set may replace the input")
	}
	if err := CheckSize("the input", input); err != nil {
		return err
	}
	m.setInput(input)
	return nil
}

// A Guest is a Machine with nothing exported. The root package defines its Call as this type.
type Guest struct{ machine *Machine }

// Guest returns m as helpers see it.
func (m *Machine) Guest() *Guest { return &m.guest }

// Machine returns the machine that g hides.
func (g *Guest) Machine() *Machine { return g.machine }

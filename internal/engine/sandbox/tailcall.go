package sandbox

import (
	"errors"
	"fmt"
	"slices"
)

// A tail call is made in one of two ways. Go runs the target on a machine of its
// own while the caller's waits. Generated code, where the caller has nothing left to
// do, jumps: on the same machine if the target is of the same module, and otherwise
// over to a peer, which is a machine that is kept for the target's module.

const (
	// MaxTailCalls bounds how many machines wait for each other.
	MaxTailCalls = 256
	// MaxJumps is how many of a run's first tail calls can be jumps. It is Linux's limit.
	MaxJumps = 33
	// NumPeers is how many places a Chain has for peers. A module's is its ID modulo that.
	NumPeers = 64
	// JumpShift is how far a module's ID is shifted in the record of a jump, which leaves room for an instruction's index.
	JumpShift = 24
	// KindBits is how many bits a kind of program has.
	KindBits = 8
)

// A Chain is what the machines share that one run jumps between. Generated code reads and writes it.
type Chain struct {
	// Records says, for each of the run's tail calls, where it jumped from. It is 0 for one that did not jump on this chain.
	Records [MaxJumps]uint64
	// Peers is nil until Go has made a tail call to another module.
	Peers *[NumPeers]Peer
	// Current is the peer that was last jumped to, and Entry the compiler's
	// description of the program there, which keeps that code alive.
	Current *Machine
	Entry   Pointer

	origin *Machine // the one that runs start on
}

// A Peer is a Chain's machine for the module with an ID.
type Peer struct {
	ID      uint64
	State   *State
	Machine *Machine
}

func newPeer(m *Machine) Peer { return Peer{m.Layout.ID, m.State, m} }

// Admit lets later runs jump to the programs of a module, whose engine needs so much
// scratch memory, unless its place is taken. It also lets go of closed modules.
func (m *Machine) Admit(layout *Layout, scratch int) {
	c := m.chain
	if c == nil || layout == m.Layout {
		return
	}
	if c.Peers == nil {
		c.Peers = new([NumPeers]Peer)
		c.Peers[c.origin.Layout.ID%NumPeers] = newPeer(c.origin)
	}
	place := &c.Peers[layout.ID%NumPeers]
	if place.ID == layout.ID {
		return
	}
	for i := range c.Peers {
		if other := c.Peers[i].Machine; other != nil && other != m && other != c.origin && other.Layout.Closed.Load() && !m.visited(other.Layout) {
			c.Peers[i] = Peer{}
		}
	}
	if place.Machine == nil {
		peer := NewMachine(layout, scratch)
		peer.join(c)
		*place = newPeer(peer)
	}
}

func (m *Machine) records() []uint64 { return m.chain.Records[:min(m.TailCalls, MaxJumps)] }

// visited reports whether the run has jumped from a module.
func (m *Machine) visited(layout *Layout) bool {
	return slices.ContainsFunc(m.records(), func(record uint64) bool { return record>>JumpShift == layout.ID })
}

// forgetJumps clears the records of the tail calls from one on, which were not jumps on m's chain.
func (m *Machine) forgetJumps(from uint64) {
	if m.chain != nil && from < MaxJumps {
		clear(m.records()[from:])
	}
}

// Follow returns the machine that generated code has left m for, with the rest of the run's state.
func (m *Machine) Follow() (*Machine, Pointer) {
	next := m.chain.Current
	next.budget, next.reserve = m.budget, m.reserve
	next.Host, next.ctx, next.done, next.waiting = m.Host, m.ctx, m.done, m.waiting
	m.retire()
	return next, m.chain.Entry
}

// Rejoin ends a run that started on m and has ended on last, with a fault if failed.
func (m *Machine) Rejoin(last *Machine, failed bool) {
	if last != m {
		m.takeOver(last)
		if failed {
			m.Trail = append(m.Trail, last.Trail...)
			last.Abandon()
		}
		m.Site = Finished
		last.retire()
	}
	c := m.chain
	if c == nil {
		return
	}
	if c.Entry = nil; !failed { // an idle machine must not keep code alive
		return
	}
	for _, record := range slices.Backward(m.records()) {
		from := m
		if id := record >> JumpShift; id == 0 {
			continue
		} else if id != m.Layout.ID {
			from = c.Peers[id%NumPeers].Machine
		}
		m.Trail = append(m.Trail, Place{from.Layout.Object, int(record % (1 << JumpShift))})
	}
}

// retire makes a peer let go of what Go has given it.
func (m *Machine) retire() {
	if m != m.chain.origin {
		m.End()
		m.Host, m.ctx, m.done = nil, nil, nil
	}
}

// TailCall has run go on with this run's input, context and budget on the machine
// next, and makes the function that called the running helper return.
func (m *Machine) TailCall(next *Machine, run func(*Machine) (uint64, error)) (uint64, error) {
	switch {
	case m.helper == nil || !m.helper.TailCalls:
		return 0, errors.New("only a helper with TailCalls set may make a tail call")
	case m.stop != nil:
		return 0, m.stop
	case m.waiting == MaxTailCalls:
		return 0, m.stopOn(&Violation{Kind: TooDeep, Message: fmt.Sprintf("more than %d tail calls in a row", MaxTailCalls)})
	case m.Layout.ReadOnlyInput && !next.Layout.ReadOnlyInput:
		return 0, errors.New("a program with a read-only input cannot tail-call one that may write it")
	}
	before := m.TailCalls
	m.TailCalls++
	next.takeOver(m)
	next.forgetJumps(0)
	next.SetContextBytes(m.ContextBytes())
	next.Host, next.NativeHost, next.Observer, next.CPU, next.Meta = m.Host, m.NativeHost, m.Observer, m.CPU, m.Meta
	next.ctx, next.done, next.waiting = m.ctx, m.done, m.waiting+1

	r0, err := run(next)

	m.takeOver(next)
	m.forgetJumps(before)
	m.Returning = 1
	if err != nil {
		if errors.Is(err, ErrHalt) {
			err = nil // it has finished only the program that was called
		} else {
			m.Trail = append(m.Trail, next.Trail...)
		}
		next.Abandon()
	}
	next.End()
	next.SetContextBytes(nil)
	next.Host, next.NativeHost, next.Observer, next.CPU, next.Meta = nil, 0, nil, 0, 0
	next.ctx, next.done, next.waiting = nil, nil, 0
	return r0, m.stopOn(err)
}

// takeOver copies what a tail call both receives and hands back.
func (m *Machine) takeOver(from *Machine) {
	m.setInput(from.Input())
	m.budget, m.Fuel, m.reserve, m.TailCalls = from.budget, from.Fuel, from.reserve, from.TailCalls
}

// A Target is what generated code needs in order to jump to a program.
type Target struct {
	Body             uint64 // the address of its code
	FirstDynamicSlot uint64 // its layout's
	// Class is its module's ID shifted by KindBits, plus the kind of program. Programs jump only to those of their own kind.
	Class uint64
	// Context, unless nil, must describe the input, with at most MaxMeta bytes of metadata.
	Context *PacketContext
	MaxMeta uint64
}

// Accepts reports whether the code may be started on m's context and an input of some length.
func (t *Target) Accepts(m *Machine, length int) bool {
	return t.Context == nil || t.Context.Describes(m.ContextBytes(), length, t.MaxMeta)
}

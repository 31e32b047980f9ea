package kernel

import (
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// This file gives sockets their addresses, and lays out what programs read there.

// A socket's address is made of an index and a view. The index is 0 for the socket that a context
// describes, then counts the declared ones, and then those that only maps know. A view is one
// struct that the socket can be read as: Linux converts such reads instead.
const (
	socketShift, viewShift = 24, 16

	sockView, tcpSockView, firstKernelView = 0, 1, 2
)

func socketAddress(index int) uint64 { return memory.Sockets + uint64(index)<<socketShift }

func isSocket(address uint64) bool { return address&^(memory.AreaSize-1) == memory.Sockets }

func withView(address uint64, view int) uint64 {
	return address&^(1<<socketShift-1) | uint64(view)<<viewShift
}

// viewOf returns the address of a socket as one of the kernel's structs.
func viewOf(address uint64, name string) uint64 {
	return withView(address, firstKernelView+slices.Index(sockets.KernelStructs, name))
}

// declared returns the index of the socket with a cookie.
func (s *System) declared(cookie uint64) (int, error) {
	i, ok := s.Sockets.Position(cookie)
	if !ok {
		return 0, fmt.Errorf("no socket has been declared with the cookie %d", cookie)
	}
	return 1 + i, nil
}

// AddressOf implements memory.Owner, for sockets.
func (s *System) AddressOf(o memory.Object) (uint64, error) {
	if o.Socket == 0 {
		return 0, nil
	}
	index, err := s.declared(o.Socket)
	return viewOf(socketAddress(index), "sock"), err
}

// socketAt returns the run's own copy of the socket at an address in their area, or nil.
func (r *Run) socketAt(address uint64) *sockets.Socket {
	state, index := r.state(), int((address-memory.Sockets)>>socketShift)
	s := state.sockets[index]
	switch declared := r.Sockets.Declared; {
	case s != nil:
		return s
	case index == 0 && r.program.context != nil:
		s = sockets.DescribedBy(r.program.context, r.context, r.Order)
		s.UID = r.setup.Task.UID
	case 0 < index && index <= len(declared):
		s = declared[index-1].Clone()
	default:
		return nil
	}
	state.remember(index, s)
	return s
}

func (t *transient) remember(index int, s *sockets.Socket) {
	if t.sockets == nil {
		t.sockets = map[int]*sockets.Socket{}
	}
	t.sockets[index] = s
}

// addressFor returns that of the socket with a cookie, whether or not it is declared.
func (r *Run) addressFor(cookie uint64) uint64 {
	if i, ok := r.Sockets.Position(cookie); ok {
		return socketAddress(1 + i)
	}
	if own := r.socketAt(socketAddress(0)); own != nil && own.Cookie == cookie {
		return socketAddress(0)
	}
	// One run finds few such sockets, so a hash will do as the index.
	const spare = 1 << 19
	index := spare + int(cookie%spare)
	r.state().remember(index, r.Sockets.Undeclared(cookie).Clone())
	delete(r.transient.views, socketAddress(index))
	return socketAddress(index)
}

// socketView returns the bytes of a view from an address on, or nil.
func (r *Run) socketView(address uint64) []byte {
	s, start := r.socketAt(address), address&^(1<<viewShift-1)
	if s == nil {
		return nil
	}
	state := r.state()
	data, ok := state.views[start]
	if !ok {
		const maxViews = 1024 // A map can lead to half a million sockets.
		if data = r.layOutView(s, start); state.views == nil || len(state.views) == maxViews {
			state.views = map[uint64][]byte{}
		}
		state.views[start] = data
	}
	if address-start >= uint64(len(data)) {
		return nil
	}
	return data[address-start:]
}

func (r *Run) layOutView(s *sockets.Socket, address uint64) []byte {
	view := int(address % (1 << socketShift) >> viewShift)
	if view < firstKernelView {
		layout := []*abi.Struct{sockView: abi.Sock, tcpSockView: abi.TCPSock}[view]
		data := make([]byte, layout.Size)
		s.Describe(layout, data, r.Order)
		return data
	}
	if view -= firstKernelView; view >= len(sockets.KernelStructs) {
		return nil
	}
	// Programs also cast by themselves, so a view has every struct that the socket is. Its own comes last, in case the layouts clash.
	data := make([]byte, 2*memory.PageSize)
	i, isDeclared := r.Sockets.Position(s.Cookie)
	if !isDeclared {
		r.describeAs(data, view, s.InKernel)
		return data
	}
	// What its fields point to is built only once, so the view outlasts the run, and must start as it was declared.
	r.describeAs(data, view, r.Sockets.Declared[i].InKernel)
	if r.memory.Add(address, data) != nil {
		return data
	}
	r.refreshView(s, address, view)
	return r.memory.From(address)
}

func (r *Run) describeAs(data []byte, view int, fieldsOf func(name string) (marshal.Optional, bool)) {
	for _, name := range append(slices.Clone(sockets.KernelStructs), sockets.KernelStructs[view]) {
		if fields, ok := fieldsOf(name); ok {
			r.memory.Describe(data, name, fields)
		}
	}
}

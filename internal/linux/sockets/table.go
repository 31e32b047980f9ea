package sockets

import (
	"cmp"
	"fmt"
	"net/netip"
	"sync"
)

// None is a cookie that no socket has.
const None = 1<<64 - 1

// maxLearned bounds the sockets that a Table keeps for programs.
const maxLearned = 1 << 16

// A Table has the sockets of one system. It is safe for concurrent use.
type Table struct {
	// Declared does not change.
	Declared []*Socket
	byCookie map[uint64]int

	lock    sync.Mutex
	learned map[uint64]*Socket
}

// NewTable returns a table of sockets. One without a cookie gets its position, counted from 1.
func NewTable(declarations []Declaration) (*Table, error) {
	t := &Table{byCookie: map[uint64]int{}, learned: map[uint64]*Socket{}}
	for i, d := range declarations {
		d.Cookie = cmp.Or(d.Cookie, uint64(i+1))
		s, err := d.socket()
		if _, taken := t.byCookie[d.Cookie]; err == nil && (taken || d.Cookie == None) {
			err = fmt.Errorf("the cookie %d is taken", d.Cookie)
		}
		if err != nil {
			return nil, fmt.Errorf("socket %d: %w", i+1, err)
		}
		t.Declared, t.byCookie[d.Cookie] = append(t.Declared, s), i
	}
	return t, nil
}

// Position returns where in Declared the socket with a cookie is.
func (t *Table) Position(cookie uint64) (int, bool) {
	i, ok := t.byCookie[cookie]
	return i, ok
}

// Learn keeps a socket that only a context has described, for when a map gives its cookie back.
// It reports false if there is no room.
func (t *Table) Learn(s *Socket) bool {
	t.lock.Lock()
	defer t.lock.Unlock()
	if len(t.learned) == maxLearned && t.learned[s.Cookie] == nil {
		return false
	}
	t.learned[s.Cookie] = s.Clone()
	return true
}

// Undeclared returns what a cookie that is not declared stands for: what was learned, or else some TCP connection.
func (t *Table) Undeclared(cookie uint64) *Socket {
	t.lock.Lock()
	defer t.lock.Unlock()
	return cmp.Or(t.learned[cookie], &Socket{Cookie: cookie, Family: Inet, Type: Stream, Protocol: TCP, State: Established})
}

// Find returns the socket that would get a packet which came in on an interface, or nil.
func (t *Table) Find(protocol uint32, from, to netip.AddrPort, iface uint32) (best *Socket) {
	highest := 0
	for _, s := range t.Declared {
		if score := s.score(from, to, iface); s.Protocol == protocol && score > highest {
			best, highest = s, score
		}
	}
	return best
}

// score is 0 if s does not match. Otherwise it is higher for a socket that Linux prefers.
func (s *Socket) score(from, to netip.AddrPort, iface uint32) int {
	local, isConnected := s.Local.Addr().Unmap(), s.Remote.Addr().IsValid() && s.State != Listening
	isWild := isAny(local)
	switch {
	case !s.IsHashed(), s.Local.Port() != to.Port(), s.Interface != 0 && s.Interface != iface,
		to.Addr().Is6() && (s.Family == Inet || local.Is4()), !isWild && local != to.Addr(),
		s.Protocol == TCP && s.State != Listening && !isConnected,
		isConnected && (s.Remote.Addr().Unmap() != from.Addr() || s.Remote.Port() != from.Port()):
		return 0
	}
	score := 1
	for _, merit := range []bool{isConnected && s.Protocol == TCP, !isWild, isConnected, s.Interface != 0, s.Family == Inet} {
		if score *= 2; merit {
			score++
		}
	}
	return score
}

// Full returns s if it is a full socket, its listener if it is a request, and otherwise nil.
func (t *Table) Full(s *Socket) *Socket {
	switch {
	case s == nil || s.IsFull():
		return s
	case s.State == Requested:
		return t.Find(TCP, netip.AddrPort{}, netip.AddrPortFrom(s.Local.Addr().Unmap(), s.Local.Port()), s.Interface)
	}
	return nil
}

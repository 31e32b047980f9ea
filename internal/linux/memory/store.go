package memory

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// A Store gives objects their addresses, and keeps them from one run to the next. Tracing programs rely on
// both: they key maps by pointers, and read at a function's exit what its entry was given. It is safe for concurrent use.
type Store struct {
	lock          sync.Mutex
	base          uint64 // of the kernel's objects
	kernel, user  uint64 // how much room it has given out for each
	recent, older generation
	// isUsed spares a probe the lock while nothing has been kept.
	isUsed atomic.Bool
}

// generationSize is how much a Store surely keeps.
const generationSize = 32 << 20

type generation struct {
	Space
	size   int
	places map[key]place
	paths  map[uint64]string // by the address of a dentry
}

// A key is what makes two values one object: they are the same Go map, or have the same contents.
type key struct {
	kind     string // the name of its type
	fields   uintptr
	contents [sha256.Size]byte
	repeat   int // how many with those contents came before it in its run
	size     int
	user     bool
}

type place struct {
	address uint64
	fields  any // so that no other map gets the same pointer
}

// NewStore returns one whose objects of the kernel's lie from base on.
func NewStore(base uint64) *Store { return &Store{base: base} }

// addressFor returns where the first of some keys has been, unless that is taken, or else a new place.
func (s *Store) addressFor(keys []key, fields any, taken *Space) (address uint64) {
	s.lock.Lock()
	defer s.lock.Unlock()
	for _, k := range keys {
		for _, g := range []*generation{&s.recent, &s.older} {
			if at := g.places[k].address; address == 0 && taken.From(at) == nil {
				address = at
			}
		}
	}
	if address == 0 {
		address = s.newPlace(keys[0].size, keys[0].user)
	}
	if s.recent.places == nil {
		s.recent.places = map[key]place{}
	}
	for _, k := range keys {
		if _, known := s.recent.places[k]; !known {
			s.recent.size += PageSize
		}
		s.recent.places[k] = place{address, fields}
	}
	return address
}

// newPlace leaves an unmapped page before each.
func (s *Store) newPlace(size int, user bool) uint64 {
	const room = 1 << 39
	next, base := &s.kernel, s.base
	if user {
		next, base = &s.user, UserObjects
	}
	if *next > room {
		s.kernel, s.user, s.recent, s.older = 0, 0, generation{}, generation{}
	}
	*next += PageSize + uint64(size)
	return base + *next - uint64(size)
}

// keep adds pieces that will not change, in place of what they overlap.
func (s *Store) keep(pieces []Piece, paths map[uint64]string) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.isUsed.Store(true)
	g := &s.recent
	for _, piece := range pieces {
		g.size += max(len(piece.Data), PageSize) - g.replace(piece)
	}
	if g.paths == nil {
		g.paths = map[uint64]string{}
	}
	if maps.Copy(g.paths, paths); g.size > generationSize {
		s.recent, s.older = generation{}, s.recent
	}
}

// find returns the piece that holds an address, and its name if it is a dentry.
func (s *Store) find(address uint64) (_ Piece, path string) {
	if !s.isUsed.Load() {
		return Piece{}, ""
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	for _, g := range []*generation{&s.recent, &s.older} {
		if g.From(address) != nil {
			return g.pieces[g.before(address)], g.paths[address]
		}
	}
	return Piece{}, ""
}

// digest sums up the contents of a value. It goes breadth first and only so far, since a value may hold itself.
func digest(value any) (sum [sha256.Size]byte) {
	const enough = 1024
	hash, queue := sha256.New(), []any{value}
	for i := 0; i < min(len(queue), enough); i++ {
		value := queue[i]
		if fields, ok := marshal.FieldsOf(value); ok {
			names := slices.Sorted(maps.Keys(fields))
			for _, name := range names {
				queue = append(queue, fields[name])
			}
			value = names
		} else if data, ok := value.([]byte); ok {
			value = string(data)
		} else if elements, ok := marshal.Elements(value); ok {
			queue, value = append(queue, elements[:min(len(elements), enough)]...), len(elements)
		} else if v := reflect.ValueOf(value); v.Kind() == reflect.Struct && v.NumField() > 0 && v.Field(0).CanInterface() { // such as an Object
			for _, field := range v.Fields() {
				if value = v.Type(); field.CanInterface() {
					queue = append(queue, field.Interface())
				}
			}
		}
		fmt.Fprintf(hash, "%v\x00", value)
	}
	return [sha256.Size]byte(hash.Sum(nil))
}

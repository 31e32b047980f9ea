package core

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// A question is a relocation in terms that do not depend on the object's layout.
type question struct {
	kind kind
	root btf.Type
	// path leads from a pointer to the root to a field, or names an enumerator.
	path []step
	own  *place // where it leads in the object's types
}

// A step is a name, or an index. Members without names make no step, since a kernel may nest them otherwise.
type step struct {
	name  string
	index uint32
	typ   btf.Type // of a member
}

// A place is what a question refers to, in one set of types.
type place struct {
	root btf.Type

	typ      btf.Type // of the field, or the enum
	bit      uint64   // from the root
	isMember bool     // rather than an element
	bitfield uint64   // its width, or 0
	isLast   bool     // in its struct, so that it may be a flexible array

	value uint64 // of the enumerator
}

// String names what q refers to, such as "task_struct.mm.pgd".
func (q *question) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%.100s", cmp.Or(q.root.TypeName(), "(anonymous)"))
	for i, s := range q.path {
		switch {
		case text.Len() > 200:
			return text.String() + "..."
		case s.name != "":
			fmt.Fprintf(&text, ".%.100s", s.name)
		case i > 0 || s.index > 0:
			fmt.Fprintf(&text, "[%d]", s.index)
		}
	}
	return text.String()
}

var errBadAccess = errors.New("the relocation does not fit the object's own types")

// parse follows an access string, such as "0:1:2", through the object's types.
func (q *question) parse(access string) error {
	var indexes []uint32
	for word := range strings.SplitSeq(access, ":") {
		index, err := strconv.ParseUint(word, 10, 31)
		if err != nil || len(indexes) == maxPath {
			return errBadAccess
		}
		indexes = append(indexes, uint32(index))
	}
	q.own = &place{root: q.root}
	switch enum, isEnum := btf.As[*btf.Enum](q.root); {
	case q.kind > typeMatches:
		return fmt.Errorf("the relocation is of the unknown kind %d", q.kind)
	case q.kind.ofField():
		return q.parseField(indexes)
	case q.kind.ofEnumerator() && isEnum && len(indexes) == 1 && int(indexes[0]) < len(enum.Values):
		q.path = []step{{name: enum.Values[indexes[0]].Name}}
		q.own.typ, q.own.value = enum, enum.Values[indexes[0]].Value
	case q.kind.ofEnumerator() || access != "0":
		return errBadAccess
	}
	return nil
}

func (q *question) parseField(indexes []uint32) error {
	q.path = []step{{index: indexes[0]}}
	if !q.own.index(q.root, indexes[0], pointerSize) {
		return errBadAccess
	}
	t := q.root
	for _, index := range indexes[1:] {
		switch members := marshal.Members(t); {
		case int(index) >= len(members):
			array, ok := btf.As[*btf.Array](t)
			if !ok || !q.own.holds(array, index) || !q.own.index(array.Type, index, pointerSize) {
				return errBadAccess
			}
			q.path, t = append(q.path, step{index: index}), array.Type
		case members[index].Name == "":
			q.own.bit, t = q.own.bit+uint64(members[index].Offset), members[index].Type
		default:
			q.own.enter(members, int(index))
			q.path, t = append(q.path, step{name: members[index].Name, typ: members[index].Type}), members[index].Type
		}
	}
	return nil
}

// enter moves p to a member.
func (p *place) enter(members []btf.Member, i int) {
	m := &members[i]
	*p = place{root: p.root, typ: m.Type, bit: p.bit + uint64(m.Offset), isMember: true, bitfield: uint64(m.BitfieldSize), isLast: i == len(members)-1}
}

// holds reports whether the array at p has an index.
func (p *place) holds(array *btf.Array, index uint32) bool {
	return index < array.Nelems || array.Nelems == 0 && p.isLast
}

// index moves p to an element, and reports whether those have a size.
func (p *place) index(element btf.Type, index uint32, pointer uint64) bool {
	size, err := sizeOf(element, pointer)
	*p = place{root: p.root, typ: element, bit: p.bit + 8*size*uint64(index)}
	return err == nil
}

// find returns what q refers to in a candidate, or nil if that lacks it.
func (r *Relocator) find(q *question, candidate btf.Type) (*place, error) {
	p, found, err := &place{root: candidate}, false, r.spend("")
	switch {
	case err != nil:
	case q.kind.ofField():
		found, err = r.findField(p, q.path)
	case q.kind.ofEnumerator():
		found, err = r.findEnumerator(p, q.path[0].name)
	case q.kind == typeMatches:
		found, err = r.matches(q.root, candidate, false, maxDepth)
	default:
		found, err = r.compatible(q.root, candidate, maxDepth)
	}
	if !found {
		p = nil
	}
	return p, err
}

func (r *Relocator) findField(p *place, path []step) (bool, error) {
	if !p.index(p.root, path[0].index, r.pointerSize) {
		return false, errNoSize
	}
	for _, s := range path[1:] {
		if s.name != "" {
			if found, err := r.findMember(p, p.typ, s.name, maxPath); !found || !compatibleFields(s.typ, p.typ) {
				return false, err
			}
		} else if array, ok := btf.As[*btf.Array](p.typ); !ok || !p.holds(array, s.index) {
			return false, nil
		} else if !p.index(array.Type, s.index, r.pointerSize) {
			return false, errNoSize
		}
	}
	return true, nil
}

// findMember moves p to the member of t with a name, which may be inside members that have none.
func (r *Relocator) findMember(p *place, t btf.Type, name string, depth int) (bool, error) {
	if depth == 0 {
		return false, errTooComplex
	}
	members := marshal.Members(t)
	for i := range members {
		m := &members[i]
		if err := r.spend(m.Name); err != nil {
			return false, err
		}
		if m.Name == name {
			p.enter(members, i)
			return true, nil
		}
		if m.Name != "" {
			continue
		}
		if found, err := r.findMember(p, m.Type, name, depth-1); found || err != nil {
			p.bit += uint64(m.Offset)
			return found, err
		}
	}
	return false, nil
}

func (r *Relocator) findEnumerator(p *place, name string) (found bool, err error) {
	enum, ok := btf.As[*btf.Enum](p.root)
	if !ok {
		return false, nil
	}
	i := slices.IndexFunc(enum.Values, func(v btf.EnumValue) bool {
		err = cmp.Or(r.spend(v.Name), r.spend(name))
		return err != nil || sameName(v.Name, name)
	})
	if i < 0 || err != nil {
		return false, err
	}
	p.typ, p.value = enum, enum.Values[i].Value
	return true, nil
}

package memory

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/isa"
)

func newBuilder(t *testing.T, types ...btf.Type) *Builder {
	t.Helper()
	encoder, err := btf.NewBuilder(types, nil)
	if err != nil {
		t.Fatal(err)
	}
	spec, err := encoder.Spec()
	if err != nil {
		t.Fatal(err)
	}
	manifest, err := loader.FromCollectionSpec(&ebpf.CollectionSpec{Types: spec})
	if err != nil {
		t.Fatal(err)
	}
	b := new(Builder)
	b.Reset(NewTypes(manifest), NewStore(KernelObjects), nil)
	return b
}

func TestASpaceRefusesOverlapsAndUndoesWrites(t *testing.T) {
	var s Space
	given := []byte("abcd")
	if err := s.Add(100, given); err != nil {
		t.Fatal(err)
	}
	for address, fits := range map[uint64]bool{96: true, 97: false, 103: false, 104: true} {
		if err := s.Add(address, make([]byte, 4)); fits != (err == nil) {
			t.Errorf("at %d: got %v", address, err)
		}
	}
	if _, ok := s.Write(103, []byte("xy")); ok {
		t.Error("a write went on into the next piece")
	}
	if s.Write(101, []byte("xy")); string(s.From(100)) != "axyd" || string(given) != "abcd" {
		t.Errorf("the space has %q, and the caller %q", s.From(100), given)
	}
	if s.Restore(); string(s.From(100)) != "abcd" {
		t.Errorf("%q is left", s.From(100))
	}
}

func TestAValueThatPointsToItselfIsOneObject(t *testing.T) {
	link := &btf.Struct{Name: "link", Size: 8}
	link.Members = []btf.Member{{Name: "next", Type: &btf.Pointer{Target: link}}}
	b, ring := newBuilder(t, link), map[string]any{}
	ring["next"] = ring
	address, err := b.Place("ring", ring, b.Named("link"), false)
	if next, _ := b.Number(b.From(address), "link", "next"); err != nil || next != address {
		t.Errorf("the object at %#x points to %#x: %v", address, next, err)
	}
}

func TestEndlessValuesAreErrors(t *testing.T) {
	inside, open := &btf.Struct{Name: "inside", Size: 8}, &btf.Struct{Name: "open", Size: 8}
	inside.Members = []btf.Member{{Name: "next", Type: inside}}
	open.Members = []btf.Member{{Name: "next", Type: open}, {Name: "rest", Type: &btf.Array{Index: Word, Type: char}, Offset: 64}}
	large, path := &btf.Struct{Name: "large", Size: maxObjectSize}, &btf.Struct{Name: "path", Size: 8, Members: []btf.Member{{Name: "dentry", Type: Word}}}
	ring, list, many := map[string]any{}, []any{nil}, make([]any, 9)
	ring["next"], list[0] = ring, list
	for i := range many {
		many[i] = Object{Type: "large", Value: map[string]any{}}
	}
	for _, test := range []struct {
		typ   string
		value any
		want  string
	}{
		{"inside", ring, "may nest 64 deep"},
		{"open", ring, "cannot be built"},
		{"", list, "linked 1000 deep"},
		{"", many, "128 MiB together"},
		{"path", strings.Repeat("/a", PageSize), "must be under 4096 bytes"},
	} {
		b := newBuilder(t, inside, open, large, path)
		if _, err := b.Place("it", Object{Type: test.typ, Value: test.value}, nil, false); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %.200v, want an error with %q", err, test.want)
		}
	}
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

var (
	structNames = []string{"file", "path", "dentry", "qstr", "mount", "vfsmount"}
	fieldNames  = []string{"f_path", "dentry", "mnt", "d_name", "d_iname", "d_parent", "name", "len", "mnt_root"}
)

// anyStructs returns some whose members have any types, sizes and places.
func anyStructs(random *rand.Rand) []btf.Type {
	size := func() uint32 { return pick[uint32](random, 0, 1, 3, 8, 8, 16, 64, 64, 1<<30, 1<<31) }
	types := []btf.Type{char, Word, &btf.Int{Size: 0, Encoding: btf.Signed}, &btf.Float{Size: 3}, &btf.Enum{Size: 4}, &btf.Fwd{Name: "file"}}
	for _, name := range structNames {
		types = append(types, &btf.Struct{Name: name, Size: size()})
	}
	structs := types[len(types)-len(structNames):]
	for range 6 {
		types = append(types, &btf.Pointer{Target: pick(random, types...)}, &btf.Array{Index: Word, Type: pick(random, types...), Nelems: size()})
	}
	for range 24 {
		s := pick(random, structs...).(*btf.Struct)
		s.Members = append(s.Members, btf.Member{
			Name: pick(random, "", pick(random, fieldNames...), pick(random, fieldNames...), pick(random, fieldNames...)), Type: pick(random, types...),
			Offset: pick[btf.Bits](random, 0, 0, 5, 64, 128, 1<<20), BitfieldSize: pick[btf.Bits](random, 0, 0, 0, 0, 3, 200),
		})
	}
	return structs
}

func anyValue(random *rand.Rand, depth int) any {
	if depth == 0 {
		return pick[any](random, 1, -1, "/a/b", "", []byte{1}, nil)
	}
	next := func() any { return anyValue(random, random.IntN(depth)) }
	return pick[any](random, marshal.Optional{pick(random, fieldNames...): next(), pick(random, fieldNames...): next()}, []any{next(), next()})
}

func TestOddTypesNeverPanic(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		b := newBuilder(t, anyStructs(random)...)
		for _, name := range structNames {
			address, _ := b.Place(name, anyValue(random, random.IntN(4)), b.Named(name), false)
			b.PathOf(b.From(address))
			data := bytes.Repeat([]byte{0x81}, min(b.SizeOf(name), 64))
			marshal.ToJSON(b.Named(name), data, isa.BigEndian)
			marshal.EventToJSON(b.Named(name), data[:random.IntN(len(data)+1)], isa.LittleEndian)
		}
	}
}

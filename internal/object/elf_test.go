package object_test

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/cprograms"
)

const sectionHeaderSize, pointerSize = 64, 8

var le = binary.LittleEndian

// An image is a little-endian object for a test to damage.
type image struct {
	data []byte
	file *elf.File
}

func newImage(t *testing.T) *image {
	data := cprograms.Named("pointers").Committed(cprograms.Optimized)
	file, err := elf.NewFile(bytes.NewReader(slices.Clone(data)))
	if err != nil {
		t.Fatal(err)
	}
	return &image{data, file}
}

func (m *image) header(section string) []byte {
	return m.data[int(le.Uint64(m.data[40:]))+sectionHeaderSize*slices.Index(m.file.Sections, m.file.Section(section)):]
}

func (m *image) contents(section string) []byte {
	s := m.file.Section(section)
	return m.data[s.Offset:][:s.Size]
}

// replace moves a section to the end of the file, with new contents.
func (m *image) replace(section string, contents []byte) {
	le.PutUint64(m.header(section)[24:], uint64(len(m.data)))
	le.PutUint64(m.header(section)[32:], uint64(len(contents)))
	m.data = append(m.data, contents...)
}

func TestDamagedContainer(t *testing.T) {
	for want, damage := range map[string]func(*image){
		"not an ELF file":                   func(m *image) { m.data[1] = 0 },
		"too few for a header":              func(m *image) { m.data = m.data[:40] },
		"cut short":                         func(m *image) { m.data = m.data[:len(m.data)-1] },
		"unknown byte order":                func(m *image) { m.data[elf.EI_DATA] = 3 },
		"is for X86_64, not BPF":            func(m *image) { le.PutUint16(m.data[18:], uint16(elf.EM_X86_64)) },
		"not 64-bit":                        func(m *image) { m.data[elf.EI_CLASS] = byte(elf.ELFCLASS32) },
		"not a relocatable object":          func(m *image) { le.PutUint16(m.data[16:], uint16(elf.ET_EXEC)) },
		"overlap":                           func(m *image) { copy(m.header(".data")[24:32], m.header(".text")[24:]) },
		"ends past":                         func(m *image) { le.PutUint64(m.header(".data")[32:], 1<<64-8) },
		`".data" is compressed`:             func(m *image) { le.PutUint64(m.header(".data")[8:], uint64(elf.SHF_ALLOC|elf.SHF_COMPRESSED)) },
		"past the limit":                    func(m *image) { le.PutUint64(m.header(".bss")[32:], 1<<40) },
		"has type 99":                       func(m *image) { le.PutUint32(m.contents(".rel.text")[8:], 99) },
		"has type 98":                       func(m *image) { le.PutUint32(m.contents(".rel.data")[8:], 98) },
		"symbol 9999, which does not exist": func(m *image) { le.PutUint32(m.contents(".rel.text")[12:], 9999) },
		"stray relocation":                  func(m *image) { le.PutUint64(m.contents(".rel.text"), 1<<63) },
		"outside its section":               func(m *image) { le.PutUint64(m.contents(".rel.data"), 1<<20) },
		"1099511627776 sections": func(m *image) {
			le.PutUint16(m.data[60:], 0)
			le.PutUint64(m.header("")[32:], 1<<40)
		},
	} {
		m := newImage(t)
		damage(m)
		if _, err := object.ParseELF(m.data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// Ten thousand symbols that share a name of a megabyte would take ten gigabytes as strings.
func TestOverlappingNames(t *testing.T) {
	m := newImage(t)
	names := m.contents(".strtab")
	symbol, _ := binary.Append(nil, le, elf.Sym64{Name: uint32(len(names)), Shndx: uint16(elf.SHN_ABS)})
	m.replace(".strtab", append(slices.Clone(names), bytes.Repeat([]byte("x"), 1<<20)...))
	m.replace(".symtab", bytes.Repeat(symbol, 10_000))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := object.ParseELF(m.data)
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.Contains(err.Error(), "names take more") || allocated > 128<<20 {
		t.Errorf("got %v after allocating %d bytes", err, allocated)
	}
}

func TestDamagedBTFStillLinks(t *testing.T) {
	want := mustParse(t, newImage(t).data)
	for name, test := range map[string]struct {
		damage     func(*image)
		keepsLines bool
	}{
		"header":     {func(m *image) { m.contents(".BTF")[0] = 0 }, false},
		"extension":  {func(m *image) { le.PutUint32(m.contents(".BTF.ext")[4:], 1<<31) }, false},
		"first type": {func(m *image) { m.contents(".BTF")[24+7] = 31 }, true},
	} {
		m := newImage(t)
		test.damage(m)
		o := mustParse(t, m.data)
		if !slices.Equal(o.Code, want.Code) || slices.Equal(o.Lines, want.Lines) != test.keepsLines {
			t.Errorf("%s: the code changed, or the %d lines are not as expected", name, len(o.Lines))
		}
		if _, err := o.Types(); err == nil || !strings.Contains(err.Error(), "BTF cannot be read") {
			t.Errorf("%s: got %v from Types", name, err)
		}
	}
}

func TestLongChainOfTypes(t *testing.T) {
	for length, readable := range map[int]bool{1 << 16: true, 1<<16 + 1: false} {
		// An extern variable, which is a pointer to a pointer to a pointer.
		words := []uint32{0x1eb9f, 24, 0, uint32(12*length + 4), uint32(12*length + 4), 3, 1, 14 << 24, 2, 2}
		for id := 2; id <= length; id++ {
			words = append(words, 0, 2<<24, uint32((id+1)%(length+1)))
		}
		contents, _ := binary.Append(nil, le, words)
		m := newImage(t)
		m.replace(".BTF", append(contents, 0, 'x', 0))
		clear(m.header(".BTF.ext")[:4])
		if _, err := mustParse(t, m.data).Types(); (err == nil) != readable {
			t.Errorf("%d types: got %v", length, err)
		}
	}
}

func TestObjectOwnsItsMemory(t *testing.T) {
	data := newImage(t).data
	got, want := mustParse(t, data), mustParse(t, slices.Clone(data))
	clear(data)
	if _, err := got.Types(); err != nil || !reflect.DeepEqual(got.Refs, want.Refs) {
		t.Errorf("the object changed with its file (%v)", err)
	}
}

func committedObjects() (objects [][]byte) {
	for _, p := range cprograms.All() {
		for _, build := range cprograms.Builds {
			objects = append(objects, p.Committed(build))
		}
	}
	return objects
}

func TestRandomDamage(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	rounds := 500
	if testing.Short() {
		rounds = 30
	}
	for _, seed := range committedObjects() {
		for range rounds {
			data := slices.Clone(seed)
			for range 1 + random.IntN(6) {
				data[random.IntN(len(data))] = []byte{0, 1, 8, 0x80, 0xff, byte(random.Uint32())}[random.IntN(6)]
			}
			checkAnyInput(t, data)
		}
	}
}

func FuzzParseELF(f *testing.F) {
	for _, seed := range committedObjects() {
		f.Add(seed)
	}
	f.Fuzz(checkAnyInput)
}

func checkAnyInput(t *testing.T, data []byte) {
	o, err := object.ParseELF(data)
	if err != nil {
		return
	}
	checkInvariants(t, o)
	if types, err := o.Types(); (types == nil) == (err == nil) {
		t.Errorf("Types returned %v and %v", types, err)
	}
}

// checkInvariants checks what the rest of the project takes for granted in an Object.
func checkInvariants(t *testing.T, o *object.Object) {
	t.Helper()
	end := 0
	for _, f := range o.Functions {
		if f.Start != end || f.End <= f.Start {
			t.Errorf("%+v does not follow instruction %d", f, end)
		}
		end = f.End
	}
	if end != len(o.Code) {
		t.Errorf("the functions cover %d of %d instructions", end, len(o.Code))
	}
	for _, ref := range o.Refs {
		if ref.Size < len(ref.Contents) || ref.Size > object.MaxDataSize {
			t.Errorf("%s has size %d and %d bytes", ref.Name, ref.Size, len(ref.Contents))
		}
		for _, p := range ref.Pointers {
			inCode := p.Ref == object.InCode && 0 <= p.Addend && p.Addend < int64(len(o.Code))
			if p.Offset < 0 || p.Offset+pointerSize > ref.Size || !inCode && (p.Ref < 0 || p.Ref >= len(o.Refs)) {
				t.Errorf("%s has the stray pointer %+v", ref.Name, p)
			}
		}
	}
	for _, g := range o.Globals {
		if ref := o.Refs[g.Ref]; ref.Kind != object.Data || g.Offset < 0 || g.Size < 0 || g.Offset+g.Size > ref.Size {
			t.Errorf("%+v lies outside %s", g, ref.Name)
		}
	}
	for i, line := range o.Lines {
		if line.Index >= len(o.Code) || line.Index < o.Lines[max(i-1, 0)].Index {
			t.Errorf("%+v is out of place", line)
		}
	}
}

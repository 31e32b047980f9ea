package marshal

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"text/scanner"

	"github.com/cilium/ebpf/btf"
)

// This file reads a struct's declaration in C. Most objects have no BTF for their events, but their headers have this.

// IsDeclaration tells one from the name of a type.
func IsDeclaration(text string) bool { return strings.Contains(text, "{") }

// Limits on a declaration, and on the struct that it declares.
const maxDeclaration, maxDeclared = 1 << 20, 1 << 24

// Declare returns the last of the structs in some C, laid out as for BPF. It follows typedefs, and #defines of numbers.
// known returns the type with a name that the text does not declare, or nil.
func Declare(text string, known func(name string) btf.Type) (btf.Type, error) {
	if len(text) > maxDeclaration {
		return nil, errors.New("a declaration may have 1 MiB")
	}
	d := &declarer{known: known, types: map[string]btf.Type{}, numbers: map[string]string{}, alignments: map[btf.Type]int{}}
	for _, match := range definition.FindAllStringSubmatch(text, -1) {
		if known, twice := d.numbers[match[1]]; twice && known != match[2] {
			match[2] = "" // A condition chooses.
		}
		d.numbers[match[1]] = match[2]
	}
	if packs.MatchString(text) {
		return nil, errors.New("a declaration cannot have #pragma pack")
	}
	// A condition leaves a mark, since it is harmless only outside a struct.
	d.Init(strings.NewReader(directive.ReplaceAllString(condition.ReplaceAllString(text, "@"), "")))
	d.Error = func(_ *scanner.Scanner, message string) { d.fail("%s", message) }
	var last btf.Type
	for d.next(); d.token != ""; {
		if d.accept("@") || d.accept(";") {
			continue
		}
		isAlias := d.accept("typedef")
		t := d.base(0)
		if isAlias {
			alias := d.declarator(t)
			d.types[alias.Name] = &btf.Typedef{Name: alias.Name, Type: alias.Type}
		}
		if _, ok := t.(*btf.Struct); ok {
			last = t
		}
		if d.token != "" {
			d.expect(";")
		}
	}
	if last == nil {
		d.fail("there is no struct")
	}
	return last, d.err
}

var (
	directive  = regexp.MustCompile(`(?m)^[ \t]*#.*`)
	condition  = regexp.MustCompile(`(?m)^[ \t]*#[ \t]*if.*`)
	packs      = regexp.MustCompile(`#[ \t]*pragma[ \t]+pack`)
	definition = regexp.MustCompile(`(?m)^[ \t]*#[ \t]*define[ \t]+(\w+)[ \t]+\(?(\w+)\)?[ \t]*(?:/[/*].*)?\r?$`)
	sizedName  = regexp.MustCompile(`^(?:__)?(u|s|be|le|uint|int)(8|16|32|64|128)(?:_t)?$`)
)

type declarer struct {
	scanner.Scanner
	token      string // or "" at the end, and after an error
	err        error
	known      func(string) btf.Type
	types      map[string]btf.Type
	numbers    map[string]string
	alignments map[btf.Type]int
}

func (d *declarer) fail(format string, args ...any) {
	if d.token = ""; d.err == nil {
		d.err = fmt.Errorf("line %d of the declaration: %s", max(d.Line, 1), fmt.Sprintf(format, args...))
	}
}

// next returns the token that it moves past.
func (d *declarer) next() (passed string) {
	for passed = d.token; d.err == nil; {
		if d.Scan(); d.err == nil {
			d.token = d.TokenText()
		}
		if d.token != "const" && d.token != "volatile" {
			break
		}
	}
	return passed
}

func (d *declarer) accept(token string) bool { return d.token == token && d.next() == token }

func (d *declarer) expect(token string) {
	if !d.accept(token) {
		d.fail("it needs %q, not %q: bitfields, attributes, enums' values and functions cannot be read", token, d.token)
	}
}

func (d *declarer) atName() bool {
	return d.token != "" && (d.token[0] == '_' || 'a' <= d.token[0]|' ' && d.token[0]|' ' <= 'z')
}

var keywordSizes = map[string]uint32{"char": 1, "short": 2, "int": 4, "long": 8, "__int128": 16, "signed": 4, "unsigned": 4}

// base reads a type, up to the first name or star. One that is not known has no size, so only a pointer may have it.
func (d *declarer) base(depth int) btf.Type {
	if keywordSizes[d.token] != 0 {
		t := &btf.Int{Size: 4, Encoding: btf.Signed}
		for keywordSizes[d.token] != 0 {
			if word := d.next(); word == "unsigned" {
				t.Encoding = btf.Unsigned
			} else if keywordSizes[word] != 4 {
				t.Name, t.Size = word, keywordSizes[word]
			}
		}
		return t
	}
	if !d.atName() {
		d.fail("it needs a type, not %q", d.token)
	}
	name := d.next()
	if kind := name; kind == "struct" || kind == "union" || kind == "enum" {
		if name = ""; d.atName() {
			name = d.next()
		}
		if kind != "enum" && d.accept("{") {
			d.types[name] = d.body(kind, name, depth+1)
		}
	}
	return cmp.Or(d.types[name], usualType(name), d.known(name), btf.Type(&btf.Fwd{Name: name}))
}

// usualType returns one that Linux's and C's headers have, or nil.
func usualType(name string) btf.Type {
	name = cmp.Or(map[string]string{"pid_t": "s32", "uid_t": "u32", "gid_t": "u32", "size_t": "u64"}[name], name)
	if name == "bool" || name == "_Bool" {
		return &btf.Int{Name: name, Size: 1, Encoding: btf.Bool}
	}
	match := sizedName.FindStringSubmatch(name)
	if match == nil {
		return nil
	}
	bits, _ := strconv.Atoi(match[2])
	t := &btf.Int{Size: uint32(bits / 8)}
	if match[1] == "s" || match[1] == "int" {
		t.Encoding = btf.Signed
	}
	return &btf.Typedef{Name: name, Type: t}
}

func (d *declarer) body(kind, name string, depth int) btf.Type {
	var members []btf.Member
	size, alignment := 0, 1
	if depth > maxDepth {
		d.fail("structs may nest %d deep", maxDepth)
	}
	for d.err == nil && !d.accept("}") {
		if d.token == "@" {
			d.fail("#if cannot be followed within a struct")
		}
		for t, more := d.base(depth), true; more; more = d.accept(",") {
			m := d.declarator(t)
			n, unit, offset := sizeOf(m.Type), d.alignmentOf(m.Type, 0), 0
			if kind == "struct" {
				offset = roundUp(size, unit)
			}
			if n < 0 {
				d.fail("the type of %s is not known: declare it first, or use one of its size", m.Name)
			} else if n > maxDeclared-offset {
				d.fail("a struct may have %d MiB", maxDeclared>>20)
			}
			m.Offset = btf.Bits(8 * offset)
			members, size, alignment = append(members, m), max(size, offset+n), max(alignment, unit)
		}
		d.expect(";")
	}
	if kind == "union" {
		return &btf.Union{Name: name, Size: uint32(roundUp(size, alignment)), Members: members}
	}
	return &btf.Struct{Name: name, Size: uint32(roundUp(size, alignment)), Members: members}
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

func (d *declarer) alignmentOf(t btf.Type, depth int) int {
	t = btf.UnderlyingType(t)
	if alignment := d.alignments[t]; alignment != 0 || depth > maxDepth {
		return max(alignment, 1)
	}
	size := max(sizeOf(t), 1)
	alignment := size & -size
	if array, ok := t.(*btf.Array); ok {
		alignment = d.alignmentOf(array.Type, depth+1)
	} else if members := Members(t); members != nil {
		needed := 1
		for _, m := range members {
			needed = max(needed, d.alignmentOf(m.Type, depth+1))
		}
		alignment = min(alignment, needed) // which is less for one that is packed
	}
	d.alignments[t] = alignment
	return alignment
}

// declarator reads stars, a name and the lengths of arrays. A struct or a union within another needs no name.
func (d *declarer) declarator(t btf.Type) (m btf.Member) {
	for d.accept("*") {
		t = &btf.Pointer{Target: t}
	}
	if d.atName() {
		m.Name = d.next()
	} else if Members(t) == nil {
		d.fail("it needs a name, not %q", d.token)
	}
	m.Type = t
	for inner := &m.Type; d.accept("["); d.expect("]") {
		array := &btf.Array{Type: t, Nelems: d.length()}
		*inner, inner = array, &array.Type
	}
	return m
}

// length reads a product of numbers, or nothing for a flexible array.
func (d *declarer) length() uint32 {
	if d.token == "]" {
		return 0
	}
	product := uint64(1)
	for more := true; more; more = d.accept("*") {
		word := d.token
		for i := 0; i < maxDepth && d.numbers[word] != ""; i++ {
			word = d.numbers[word]
		}
		n, err := strconv.ParseUint(word, 0, 32)
		if product *= n; err != nil || product > maxDeclared {
			d.fail("%q is not a length: write a number of up to %d, or #define it as one", d.token, maxDeclared)
		}
		d.next()
	}
	return uint32(product)
}

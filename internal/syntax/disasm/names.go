package disasm

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"sort"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
)

// names gives everything in an object a symbol of its own, as it is written.
type names struct {
	labels    map[int]string // by index in Code
	refs      []string       // for a data section, its first byte
	variables [][]variable   // by Ref, in order
	taken     map[string]bool
}

type variable struct {
	object.Global
	symbol string
}

func newNames(o *object.Object) names {
	n := names{map[int]string{}, make([]string, len(o.Refs)), make([][]variable, len(o.Refs)), map[string]bool{}}
	// What the host finds by name has the first claim to it.
	for i, ref := range o.Refs {
		if ref.Kind != object.Data {
			n.refs[i] = n.claim(ref.Name)
		}
	}
	for _, f := range o.Functions {
		if !isBare(o) {
			n.labels[f.Start] = n.claim(f.Name)
		}
	}
	for _, g := range o.Globals {
		n.variables[g.Ref] = append(n.variables[g.Ref], variable{g, n.claim(g.Name)})
	}
	for i, ref := range o.Refs {
		if ref.Kind == object.Data {
			n.refs[i] = n.claim(".L" + ref.Name)
			slices.SortStableFunc(n.variables[i], func(a, b variable) int { return cmp.Compare(a.Offset, b.Offset) })
		}
	}
	n.labelTargets(o)
	return n
}

// labelTargets names each instruction that code or data refers to, by its index.
func (n *names) labelTargets(o *object.Object) {
	targets := o.Targets(0, len(o.Code))
	for _, ref := range o.Refs {
		for _, pointer := range ref.Pointers {
			if pointer.Ref == object.InCode {
				targets[int(pointer.Addend)] = true
			}
		}
	}
	for i := range o.Functions {
		for at := range instructions(o, &o.Functions[i]) {
			if targets[at] && n.labels[at] == "" {
				n.labels[at] = n.claim(fmt.Sprint("L", at))
			}
		}
	}
}

var (
	identifier  = regexp.MustCompile(`^[A-Za-z_.][\w.$]*$`)
	reserved    = regexp.MustCompile(`(?i)^([rw]\d+|pc|local|btf|helper|ll|goto)$`)
	sectionName = regexp.MustCompile(`^[\w.]+$`)
)

// claim returns name, or a variant that nothing else has, quoted if it must be.
func (n *names) claim(name string) string {
	if name == "" || name == "." || '0' <= name[0] && name[0] <= '9' {
		name = "_" + name
	}
	if n.taken[name] {
		return n.claim(fmt.Sprint(name, ".", len(n.taken)))
	}
	n.taken[name] = true
	if identifier.MatchString(name) && !reserved.MatchString(name) {
		return name
	}
	return quote(name)
}

func quoteSection(name string) string {
	if sectionName.MatchString(name) {
		return name
	}
	return quote(name)
}

// quote writes a string with the escapes that every assembler knows.
func quote(s string) string {
	var b strings.Builder
	for _, c := range []byte(s) {
		switch i := strings.IndexByte("\"\\\n\t", c); {
		case i >= 0:
			b.WriteString(`\` + `"\nt`[i:i+1])
		case c < ' ' || c > '~':
			fmt.Fprintf(&b, `\%03o`, c)
		default:
			b.WriteByte(c)
		}
	}
	return `"` + b.String() + `"`
}

// address names a place by the variable that holds it, if one does.
func (n *names) address(ref int, offset int64) string {
	symbol, variables := n.refs[ref], n.variables[ref]
	if i := sort.Search(len(variables), func(i int) bool { return int64(variables[i].Offset) > offset }); i > 0 {
		if v := variables[i-1]; offset < int64(v.Offset+v.Size) {
			symbol, offset = v.symbol, offset-int64(v.Offset)
		}
	}
	if offset == 0 {
		return symbol
	}
	return fmt.Sprintf("%s%+d", symbol, offset)
}

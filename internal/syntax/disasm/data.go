package disasm

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
)

// data prints the maps, data sections and externs that are in use, and the licence.
func (p *printer) data() {
	var externs strings.Builder
	for i := range p.Refs {
		switch ref := &p.Refs[i]; {
		case !p.used[i]:
		case ref.Kind == object.Map:
			p.section(ref.Section, "aw")
			fmt.Fprintf(p, "\t.globl %s\n", p.refs[i])
			p.contents(ref, []variable{{object.Global{Size: ref.Size}, p.refs[i]}})
		case ref.Kind == object.Data:
			flags := "aw"
			if ref.ReadOnly {
				flags = "a"
			}
			p.section(ref.Name, flags)
			fmt.Fprintf(p, "\t.p2align 3\n%s:\n", p.refs[i])
			p.contents(ref, p.variables[i])
		case ref.Weak:
			fmt.Fprintf(&externs, "\t.weak %s\n", p.refs[i])
		default:
			fmt.Fprintf(&externs, "\t.globl %s\n", p.refs[i])
		}
	}
	if p.License != "" && !slices.ContainsFunc(p.Refs, func(r object.Ref) bool { return r.Kind == object.Data && r.Name == "license" }) {
		p.section("license", "aw")
		fmt.Fprintf(p, "\t.asciz %s\n", quote(p.License))
	}
	if externs.Len() > 0 {
		fmt.Fprintf(p, "\n\t# Defined elsewhere.\n%s", &externs)
	}
}

// contents prints a Ref's bytes, broken at each variable and pointer.
func (p *printer) contents(ref *object.Ref, variables []variable) {
	pointers := slices.SortedFunc(slices.Values(ref.Pointers), func(a, b object.Pointer) int { return cmp.Compare(a.Offset, b.Offset) })
	for at := 0; ; {
		for ; len(variables) > 0 && variables[0].Offset <= at; variables = variables[1:] {
			fmt.Fprintf(p, "\t.type %s,@object\n\t.size %[1]s, %d\n%[1]s:\n", variables[0].symbol, variables[0].Size)
		}
		if len(pointers) > 0 && pointers[0].Offset <= at {
			if pointer := pointers[0]; pointer.Ref == object.InCode {
				fmt.Fprintf(p, "\t.quad %s\n", p.labels[int(pointer.Addend)])
			} else {
				fmt.Fprintf(p, "\t.quad %s\n", p.address(pointer.Ref, pointer.Addend))
			}
			at, pointers = at+object.PointerSize, pointers[1:]
			continue
		}
		end := ref.Size
		if len(variables) > 0 {
			end = min(end, variables[0].Offset)
		}
		if len(pointers) > 0 {
			end = min(end, pointers[0].Offset)
		}
		if at >= end {
			return
		}
		stored := ref.Contents[min(at, len(ref.Contents)):min(end, len(ref.Contents))]
		p.bytes(stored)
		if zeros := end - at - len(stored); zeros > 0 {
			fmt.Fprintf(p, "\t.zero %d\n", zeros)
		}
		at = end
	}
}

// bytes prints strings and runs of zeros as such, and the rest as numbers.
func (p *printer) bytes(data []byte) {
	const perLine = 16
	for len(data) > 0 {
		n := len(data) - len(bytes.TrimLeft(data, "\x00"))
		switch s := leadingString(data); {
		case n >= perLine || n == len(data):
			fmt.Fprintf(p, "\t.zero %d\n", n)
		case s != "":
			n = len(s) + 1
			fmt.Fprintf(p, "\t.asciz %s\n", quote(s))
		default:
			n = min(perLine, len(data))
			fmt.Fprintf(p, "\t.byte %s\n", strings.ReplaceAll(fmt.Sprintf("% #x", data[:n]), " ", ", "))
		}
		data = data[n:]
	}
}

// leadingString returns the C string that data starts with, if it looks like text.
func leadingString(data []byte) string {
	const shortest, longest = 2, 1024
	s, _, ended := bytes.Cut(data[:min(len(data), longest)], []byte{0})
	if !ended || len(s) < shortest || bytes.ContainsFunc(s, func(r rune) bool { return (r < ' ' || r > '~') && r != '\n' && r != '\t' }) {
		return ""
	}
	return string(s)
}

// stringAt returns the constant string at an offset, in quotes, or nothing.
func stringAt(ref *object.Ref, offset int64) string {
	if !ref.ReadOnly || offset < 0 || offset >= int64(len(ref.Contents)) {
		return ""
	}
	if s := leadingString(ref.Contents[offset:]); s != "" {
		return quote(s)
	}
	return ""
}

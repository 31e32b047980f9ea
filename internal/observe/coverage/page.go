package coverage

import (
	"bytes"
	_ "embed" // for the style sheet
	"fmt"
	"html"
	"path"

	"github.com/bpfvm/bpfvm/internal/object"
)

//go:embed page.css
var style string

// A page is HTML being written. It does without html/template, which would
// keep the linker from dropping unused methods in every program that imports us.
type page struct{ bytes.Buffer }

// markup is a format that the page trusts. Only a constant converts to it unasked.
type markup string

// printf escapes each argument that is a string.
func (p *page) printf(format markup, args ...any) {
	for i, arg := range args {
		if s, ok := arg.(string); ok {
			args[i] = html.EscapeString(object.Printable(s))
		}
	}
	fmt.Fprintf(p, string(format), args...)
}

func (r *Report) page() []byte {
	p, files, all := new(page), r.sortedFiles(), r.Totals()
	p.printf(`<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>BPF coverage: %.1f%% of %s</title>
`, all.Lines.percent(), all.unit())
	p.WriteString("<style>\n" + style + "</style>\n")
	p.printf("<h1>BPF coverage</h1>\n<table class=summary>\n<tr><th>File<th class=unit>%s<th>Branches<th>Functions\n", all.unit())
	for i, f := range files {
		p.printf(`<tr><td><a href="#f%d" title="%s">%s</a>`, i, f.name, path.Base(f.name))
		p.totals(totals(f))
	}
	if len(files) != 1 {
		p.printf("<tr class=total><td>All")
		p.totals(all)
	}
	p.printf(`</table>
<p class=key><span class=hit>ran</span> <span class=partial>ran, but a branch never went one way</span> <span class=miss>never ran</span>
A branch shows how often it jumped and how often it fell through. Click a line for its instructions.</p>
`)
	for i, f := range files {
		p.file(i, f)
	}
	p.printf("</html>\n")
	return p.Bytes()
}

func (p *page) totals(t Totals) {
	for _, r := range []Ratio{t.Lines, t.Branches, t.Functions} {
		if r.All == 0 {
			p.printf("<td class=none>none")
			continue
		}
		p.printf(`<td><span class=bar><span style="width:%.1f%%"></span></span><b>%.1f%%</b> %d of %d`, r.percent(), r.percent(), r.Hit, r.All)
	}
	p.printf("\n")
}

func (p *page) file(id int, f *file) {
	p.printf("<section id=f%d>\n<h2>%s</h2>\n", id, f.name)
	if f.isListing {
		p.printf("<p class=note>This code has no line information. Compile it with -g to see its source.</p>\n")
	} else if f.text == nil {
		p.printf("<p class=note>This file was not found, or has changed since it was compiled. " +
			"Each line is as the object quotes it, or else is shown by its instructions.</p>\n")
	}
	p.printf("<table class=code>\n<tr><th>Line<th>Count<th>Source<th>Branches\n")
	for i, source := range f.text {
		p.line(id, f, i+1, source)
	}
	if f.text == nil {
		last := 0
		for _, number := range f.numbers() {
			if last > 0 && number > last+1 {
				p.printf("<tr class=gap><td>⋮<td><td><td>\n")
			}
			p.line(id, f, number, f.lines[number].known())
			last = number
		}
	}
	p.printf("</table>\n</section>\n")
}

func (p *page) line(id int, f *file, number int, source string) {
	l := f.lines[number]
	p.printf(`<tr id=f%d-%d class="%s"><td><a href="#f%[1]d-%[2]d">%[2]d</a>`, id, number, l.class())
	if l == nil {
		p.printf("<td><td><code>%s</code><td>\n", source)
		return
	}
	instructions := l.sortedInstructions()
	if p.printf("<td>%d<td>", l.count); f.isListing {
		p.printf("<code>%s</code>", source)
	} else {
		p.printf("<details><summary><code>%s </code></summary><table>", source)
		for _, ins := range instructions {
			p.printf("<tr><td>%d ×<td>%d:<td>%s", ins.ran, ins.index, ins.text)
		}
		p.printf("</table></details>")
	}
	p.printf("<td>")
	p.branches(instructions)
	p.printf("\n")
}

func (p *page) branches(instructions []*instruction) {
	unreached := 0 // an unrolled loop can have dozens
	for _, ins := range instructions {
		switch {
		case !ins.isBranch:
		case ins.ran == 0:
			unreached++
		default:
			p.printf(`<span class=branch title="%d: %s">`, ins.index, ins.text)
			for _, count := range ins.outcomes() {
				p.printf(`<span class="%s">%d</span>`, [...]string{"miss", "hit"}[min(count, 1)], count)
			}
			p.printf("</span> ")
		}
	}
	if unreached > 0 {
		p.printf("<span class=unreached>%d not reached</span>", unreached)
	}
}

func (l *line) class() string {
	if l == nil {
		return "plain"
	}
	var branches Ratio
	switch l.addBranches(&branches); {
	case l.count == 0:
		return "miss"
	case branches.Hit < branches.All:
		return "partial"
	}
	return "hit"
}

package kernel

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

var update = flag.Bool("update", false, "rewrite docs/helpers.md")

func TestReferenceIsFresh(t *testing.T) {
	path := testenv.Root(t, "docs", "helpers.md")
	if *update {
		if err := os.WriteFile(path, []byte(reference()), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	if page, _ := os.ReadFile(path); string(page) != reference() {
		t.Error("docs/helpers.md is not what the table gives: run go generate ./internal/linux/kernel")
	}
}

const introduction = `<!-- Generated from the table in internal/linux/kernel. Do not edit: run go generate there. -->

# Helpers and kfuncs

Of Linux's %d helpers, %d are supported, %d are partly supported and %d are absent. This page lists them all, with the kfuncs that are built in.
A name such as ~Clock~ is a field of ~linux.Options~ or ~linux.RunOptions~. A helper that "records" something acts outside the run in Linux;
here it adds to [the result's effects](tracing.md#effects). [Differences from Linux](linux.md#differences-from-linux) has what applies to them all.

An object that names an absent helper, or a kfunc that is not here, still loads. A call of it faults with its name, and ~bpfvm inspect~ lists it
as missing. ~Options.Helpers~ supplies or replaces any function by name, and ~linux.Builtin~ returns ours for wrapping. On the command line,
~--helper NAME=VALUE~ gives one a fixed result.

Helpers charge the budget for the bytes that they copy and the entries that they walk. "Native" says which calls are compiled with the program.
The others return to Go, which gives the same result [more slowly](linux.md#speed). The verifier judges calls of absent helpers too, except
where a note says that it has no rules.
`

const (
	supported = "Supported"
	partly    = "Partly"
	absent    = "Absent"
)

func support(h *Helper) string {
	switch {
	case !h.IsBuiltIn():
		return absent
	case h.Lacks != "":
		return partly
	}
	return supported
}

func reference() string {
	counts := map[string]int{}
	for _, name := range object.HelperNames() {
		counts[support(Helpers()[name])]++
	}
	var page strings.Builder
	fmt.Fprintf(&page, introduction, object.LastHelper, counts[supported], counts[partly], counts[absent])
	for _, s := range table {
		fmt.Fprintf(&page, "\n## %s\n\n", s.Title)
		if s.Note != "" {
			fmt.Fprintf(&page, "%s\n\n", s.Note)
		}
		page.WriteString("| Function | Number | Support | Notes | Native |\n|---|---|---|---|---|\n")
		for _, h := range s.Helpers {
			page.WriteString(referenceRow(&h))
		}
	}
	return strings.ReplaceAll(page.String(), "~", "`")
}

func referenceRow(h *Helper) string {
	var number, native string
	if id, ok := object.HelperID(h.Name); ok {
		number = fmt.Sprint(id)
	} else if strings.HasPrefix(h.Name, "bpf_") {
		number = "kfunc"
	}
	if h.Native != nil {
		native = cmp.Or(h.NativeFor, "Yes")
	}
	var notes []string
	for _, note := range []string{h.Lacks, h.Note} {
		if note != "" {
			notes = append(notes, note)
		}
	}
	if h.Has(Unverified) {
		notes = append(notes, "The verifier has no rules for it")
	}
	return fmt.Sprintf("| ~%s~ | %s | %s | %s | %s |\n", h.Name, number, support(h), strings.Join(notes, ". "), native)
}

func TestTheArchitecturePageQuotesTheCode(t *testing.T) {
	read := func(path ...string) string {
		text, err := os.ReadFile(testenv.Root(t, path...))
		if err != nil {
			t.Fatal(err)
		}
		return strings.Join(strings.Fields(string(text)), " ")
	}
	code := read("internal/linux/kernel/table_network.go") + read("internal/linux/kernel/xdp.go")
	quotes := strings.Split(read("docs", "architecture.md"), "```go ")[1:]
	for _, rest := range quotes {
		if quote, _, _ := strings.Cut(rest, " ```"); !strings.Contains(code, quote) {
			t.Errorf("the code has no %s", quote)
		}
	}
	if len(quotes) != 2 {
		t.Errorf("the page has %d pieces of Go, not a row and its function", len(quotes))
	}
}

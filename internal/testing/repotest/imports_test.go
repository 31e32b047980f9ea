// Package repotest holds the rules of the repository as a whole: what is exported, and which part may import which.
package repotest

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

const module = "github.com/bpfvm/bpfvm"

// mayImport has what the code of each group may import, besides isa and its own group. Its tests may import anything.
var mayImport = map[string]string{
	"isa":              "",
	"internal/base":    "",
	"internal/object":  "",
	"internal/observe": "internal/base internal/object",
	"internal/syntax":  "internal/base internal/object",
	"internal/engine":  "internal/base internal/object internal/observe",
	"internal/proof":   "internal/base internal/object internal/engine",
	"root":             "internal/base internal/object internal/observe internal/engine",
	"internal/linux":   "internal/base internal/object internal/engine internal/proof root",

	"asm":      "internal/base internal/object internal/syntax",
	"classic":  "internal/base asm",
	"verifier": "internal/base internal/object internal/engine internal/proof root",
	"linux":    "internal/base internal/object internal/proof internal/linux root verifier",
	"bpftest":  "internal/base internal/object internal/linux root linux",
	"examples": "root linux bpftest",
	"cmd": "internal/base internal/object internal/observe internal/syntax internal/engine internal/linux " +
		"root asm classic verifier linux",
	"internal/testing": "internal/base internal/object internal/syntax internal/engine internal/linux root asm linux",
}

// groupOf returns the group of one of the module's packages, or "" for any other.
func groupOf(path string) string {
	rest, ours := strings.CutPrefix(path+"/", module+"/")
	switch parts := strings.Split(rest, "/"); {
	case !ours:
		return ""
	case rest == "":
		return "root"
	case parts[0] == "internal":
		return "internal/" + parts[1]
	default:
		return parts[0]
	}
}

func goList(t *testing.T, args ...string) string {
	t.Helper()
	list := exec.Command(testenv.Tool(t, "go"), append([]string{"list"}, args...)...)
	list.Dir = testenv.Root(t)
	output, err := list.Output()
	if err != nil {
		t.Fatal("go list:", err)
	}
	return string(output)
}

func TestImportsPointDown(t *testing.T) {
	for line := range strings.Lines(goList(t, "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...")) {
		paths := strings.Fields(line)
		from := groupOf(paths[0])
		allowed, known := mayImport[from]
		if !known {
			t.Errorf("%s is in no group: give %s a place here and in docs/architecture.md", paths[0], from)
		}
		for _, path := range paths[1:] {
			if to := groupOf(path); !slices.Contains(append(strings.Fields(allowed), "", "isa", from), to) {
				t.Errorf("%s imports %s, but %s may not import %s", paths[0], path, from, to)
			}
		}
	}
}

// Whoever only runs plain programs should not link what reads text, or what talks to a kernel.
func TestTheRootPackageStaysLight(t *testing.T) {
	const direct = `{{if eq .Module.Path "` + module + `"}}{{join .Imports " "}}{{end}}`
	light := []string{"github.com/cilium/ebpf/asm", "github.com/cilium/ebpf/btf", "golang.org/x/sys/cpu", "golang.org/x/sys/unix", "golang.org/x/sys/windows"}
	for path := range strings.FieldsSeq(goList(t, "-deps", "-f", "{{if .Module}}"+direct+"{{end}}", ".")) {
		if host, _, _ := strings.Cut(path, "/"); strings.Contains(host, ".") && groupOf(path) == "" && !slices.Contains(light, path) {
			t.Errorf("the root package links %s", path)
		}
	}
}

func TestTheDiagramShowsEveryGroup(t *testing.T) {
	entries, err := os.ReadDir(testenv.Root(t, "internal"))
	if err != nil || len(entries) > 10 {
		t.Fatalf("internal has %d entries (%v), and a newcomer should see at most ten", len(entries), err)
	}
	page, err := os.ReadFile(testenv.Root(t, "docs", "architecture.md"))
	if err != nil {
		t.Fatal(err)
	}
	var drawn, present []string
	for word := range strings.FieldsSeq(strings.Split(string(page), "```")[1]) {
		if name, ok := strings.CutSuffix(word, "/"); ok {
			drawn = append(drawn, name)
		}
	}
	for _, entry := range entries {
		present = append(present, entry.Name())
	}
	if slices.Sort(drawn); !slices.Equal(drawn, present) {
		t.Errorf("the diagram in docs/architecture.md has %v, but internal has %v", drawn, present)
	}
}

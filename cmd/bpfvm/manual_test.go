package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

// manual returns the text of the README and of each page under docs, by path.
func manual(t *testing.T) map[string]string {
	paths, err := filepath.Glob(testenv.Root(t, "docs", "*.md"))
	if err != nil {
		t.Fatal(err)
	}
	pages := map[string]string{}
	for _, path := range append(paths, testenv.Root(t, "README.md")) {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		pages[path] = string(text)
	}
	return pages
}

// TestManualSessions runs each "$ command" that needs only the repository's files.
// It must print the lines that follow it, in order; "..." stands for any others.
func TestManualSessions(t *testing.T) {
	needSelf(t)
	shell, dir := testenv.Tool(t, "sh"), t.TempDir()
	if err := os.CopyFS(filepath.Join(dir, "examples"), os.DirFS(testenv.Root(t, "examples"))); err != nil {
		t.Fatal(err)
	}
	session, ran := regexp.MustCompile(`(?m)^    \$ ((?:echo |.* examples/).*)\n((?:    [^$].*\n)*)`), 0
	for path, text := range manual(t) {
		for _, match := range session.FindAllStringSubmatch(text, -1) {
			command := exec.Command(shell, "-c", strings.Replace(match[1], "go run ./cmd/bpfvm", "bpfvm", 1))
			command.Dir, command.Env = dir, append(os.Environ(), "GORACE=atexit_sleep_ms=0")
			output, _ := command.CombinedOutput() // some show a fault
			ran++
			rest := string(output)
			for line := range strings.Lines(match[2]) {
				if line = strings.TrimSpace(line); line == "..." {
					continue
				}
				var found bool
				if _, rest, found = strings.Cut(rest, line); !found {
					t.Errorf("%s: %s\ndoes not print %q:\n%s", filepath.Base(path), match[1], line, output)
					break
				}
			}
		}
	}
	if ran < 5 {
		t.Errorf("found only %d commands", ran)
	}
}

func TestManualLinks(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^):#]+)[)#]`)
	for path, text := range manual(t) {
		for _, match := range link.FindAllStringSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(path), match[1])); err != nil {
				t.Errorf("%s: %v", filepath.Base(path), err)
			}
		}
	}
}

func TestReadmeQuotesTheExample(t *testing.T) {
	example, err := os.ReadFile(testenv.Root(t, "example_test.go"))
	if err != nil {
		t.Fatal(err)
	}
	_, snippet, _ := strings.Cut(manual(t)[testenv.Root(t, "README.md")], "```go\n")
	snippet, _, found := strings.Cut(snippet, "```")
	if !found {
		t.Fatal("the README has no Go example")
	}
	for line := range strings.Lines(snippet) {
		if !strings.Contains(string(example), "\t"+line) {
			t.Errorf("example_test.go lacks %q", line)
		}
	}
}

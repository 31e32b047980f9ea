package coverage

import (
	"fmt"
	"iter"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/base/safefile"
	"github.com/bpfvm/bpfvm/internal/object"
)

// An object can name any file, and a page may be published. So only what looks like source is read.
var sourceExtensions = []string{".c", ".h", ".cc", ".cpp", ".hpp", ".inc", ".rs", ".zig", ".s"}

const (
	maxSourceSize = 16 << 20
	maxPathLength = 4096
	byteOrderMark = "\ufeff"
	// maxStandInLines bounds the blank lines that a damaged object can have written.
	maxStandInLines = 1 << 18
)

// Sources yields the path and the lines of each file that may be the source with a
// name: the one at that path, then those at any tail of it under one of dirs.
func Sources(name string, dirs []string) iter.Seq2[string, []string] {
	paths := []string{filepath.FromSlash(name)}
	for tail, more := strings.ReplaceAll(name, `\`, "/"), true; more; _, tail, more = strings.Cut(tail, "/") {
		for _, dir := range dirs {
			if len(tail) <= maxPathLength {
				paths = append(paths, filepath.Join(dir, filepath.FromSlash(tail)))
			}
		}
	}
	return func(yield func(string, []string) bool) {
		for _, path := range paths {
			if lines := readSource(path); lines != nil && !yield(path, lines) {
				return
			}
		}
	}
}

func readSource(path string) []string {
	if !slices.Contains(sourceExtensions, strings.ToLower(filepath.Ext(path))) {
		return nil
	}
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxSourceSize {
		return nil
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil
	}
	source := strings.ReplaceAll(strings.TrimPrefix(string(data), byteOrderMark), "\r\n", "\n")
	return strings.Split(strings.TrimSuffix(source, "\n"), "\n")
}

// find takes the first source that has every line as the object quotes it.
func (f *file) find(dirs []string) {
	if f.isListing {
		return
	}
	for path, lines := range Sources(f.name, dirs) {
		if absolute, err := filepath.Abs(path); err == nil && f.matches(lines) {
			f.path, f.text = absolute, lines
			return
		}
	}
}

func (f *file) matches(lines []string) bool {
	for number, l := range f.lines {
		quote := strings.TrimSpace(strings.TrimPrefix(l.quote, byteOrderMark))
		if number > len(lines) || quote != "" && quote != strings.TrimSpace(lines[number-1]) {
			return false
		}
	}
	return true
}

// known returns the line as the object quotes it, or else its first instructions as a comment.
func (l *line) known() string {
	if l.quote != "" {
		return l.quote
	}
	const shown = 2
	var parts []string
	for i, ins := range l.sortedInstructions() {
		if i == shown {
			parts = append(parts, fmt.Sprintf("and %d more", len(l.instructions)-shown))
			break
		}
		parts = append(parts, ins.text)
	}
	return "// " + strings.Join(parts, "; ")
}

// writeStandIns gives each file that was not found a path, in a folder beside the report.
func (r *Report) writeStandIns(report string) error {
	if info, err := os.Stat(report); err == nil && !info.Mode().IsRegular() || strings.HasPrefix(report, "/dev/") {
		return nil // nothing is beside a pipe
	}
	dir, err := filepath.Abs(report + ".src")
	if err != nil {
		return err
	}
	taken := map[string]bool{}
	for i, f := range r.sortedFiles() {
		lines := f.standIn()
		if f.path != "" || lines == nil {
			continue
		}
		name, err := filepath.Localize(path.Base(f.name))
		if err != nil || name == "." {
			name = "source"
		}
		for taken[strings.ToLower(name)] {
			name = fmt.Sprint(i, "-", name)
		}
		f.path, taken[strings.ToLower(name)] = filepath.Join(dir, name), true
		if err := os.Mkdir(dir, 0o777); err != nil && !os.IsExist(err) {
			return err
		}
		if err := safefile.Write(f.path, []byte(strings.Join(lines, "\n")+"\n")); err != nil {
			return err
		}
	}
	return nil
}

// standIn returns what is known of the file, with blank lines for the rest.
func (f *file) standIn() []string {
	if f.text != nil || len(f.lines) == 0 {
		return f.text
	}
	last := slices.Max(f.numbers())
	if last > maxStandInLines {
		return nil
	}
	lines := make([]string, last)
	for number, l := range f.lines {
		lines[number-1] = object.Printable(l.known())
	}
	return lines
}

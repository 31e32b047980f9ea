package report

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/atomicfile"
	"github.com/bpfvm/bpfvm/internal/text"
)

// An object can name any file, and a page may be published. So only what looks like source is read.
var sourceExtensions = []string{".c", ".h", ".cc", ".cpp", ".hpp", ".inc", ".rs", ".zig", ".s"}

const (
	maxSourceSize = 16 << 20
	// maxStandInLines bounds the blank lines that a damaged object can have written.
	maxStandInLines = 1 << 18
)

// find reads the source from where the object says, or from some tail of that path under one of dirs.
func (f *file) find(dirs []string) {
	if f.isListing || !slices.Contains(sourceExtensions, strings.ToLower(path.Ext(f.name))) {
		return
	}
	if f.read(filepath.FromSlash(f.name)) {
		return
	}
	for tail, more := strings.ReplaceAll(f.name, `\`, "/"), true; more; _, tail, more = strings.Cut(tail, "/") {
		for _, dir := range dirs {
			if f.read(filepath.Join(dir, filepath.FromSlash(tail))) {
				return
			}
		}
	}
}

// read takes the file at name for the source, if it has every line that the object quotes.
func (f *file) read(name string) bool {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() || info.Size() > maxSourceSize {
		return false
	}
	data, err := os.ReadFile(name)
	if err != nil {
		return false
	}
	const byteOrderMark = "\ufeff"
	plain := func(s string) string { return strings.TrimSpace(strings.TrimPrefix(s, byteOrderMark)) }
	lines := strings.Split(strings.TrimSuffix(strings.ReplaceAll(string(data), "\r\n", "\n"), "\n"), "\n")
	for number, l := range f.lines {
		if number < 1 || number > len(lines) || l.quote != "" && plain(l.quote) != plain(lines[number-1]) {
			return false
		}
	}
	if f.path, err = filepath.Abs(name); err != nil {
		f.path = name
	}
	f.text = lines
	return true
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
		if err := atomicfile.Write(f.path, []byte(strings.Join(lines, "\n")+"\n")); err != nil {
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
		lines[number-1] = text.Printable(l.quote)
	}
	return lines
}

// Package cc builds the project's C programs, for tests, benchmarks and go generate.
//
// A folder of programs is laid out like this:
//
//	src/NAME.c          defines u64 run(const u8 *mem, u64 len)
//	src/NAME.txt        its input, padded with zeros; without one it gets src/input.bin, if any
//	objects/NAME*.o     committed builds, so that tests need no compiler
//	results.tsv         what run returns natively, and on a big-endian machine
package cc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// InputSize is the length of every program's input.
const InputSize = 2048

// ErrNoTool is wrapped by the error of a build whose tool is not installed.
var ErrNoTool = errors.New("is not installed")

// A Program is a C source file with its input and expected results.
type Program struct {
	Name                    string
	Input                   []byte
	Result, BigEndianResult uint64

	folder fs.FS
}

// Programs lists a folder's programs by name. A result that results.tsv lacks is 0.
func Programs(folder fs.FS) []Program {
	sources, _ := fs.Glob(folder, "src/*.c")
	results, _ := fs.ReadFile(folder, "results.tsv")
	programs := make([]Program, len(sources))
	for i, source := range sources {
		p := Program{Name: strings.TrimSuffix(path.Base(source), ".c"), Input: make([]byte, InputSize), folder: folder}
		input, err := fs.ReadFile(folder, "src/"+p.Name+".txt")
		if err != nil {
			input, _ = fs.ReadFile(folder, "src/input.bin")
		}
		copy(p.Input, input)
		if _, row, ok := strings.Cut(string(results), "\n"+p.Name+"\t"); ok {
			_, _ = fmt.Sscan(row, &p.Result, &p.BigEndianResult)
		}
		programs[i] = p
	}
	return programs
}

// Committed returns objects/NAME+suffix+.o, which must exist.
func (p Program) Committed(suffix string) []byte {
	object, err := fs.ReadFile(p.folder, "objects/"+p.Name+suffix+".o")
	if err != nil {
		panic(fmt.Sprintf("%v: run go generate", err))
	}
	return object
}

// Object compiles the program with a command such as "clang -target bpf -O2" or
// "bpf-gcc -O0". Of debug information it keeps only BTF, and no path of this machine.
func (p Program) Object(command string) ([]byte, error) {
	steps := []string{command + " -c " + p.Name + ".c -o out"}
	if words := strings.Fields(command); words[0] == "clang" && slices.Contains(words, "-g") {
		steps = []string{steps[0] + " -fdebug-compilation-dir=.", "llvm-strip -g out"}
	}
	return p.build(nil, steps...)
}

// Link is like Object, for a command that compiles the program and one more
// source file, which may be empty, and links them.
func (p Program) Link(command string, harness []byte) ([]byte, error) {
	return p.build(map[string][]byte{"harness.c": harness}, command+" harness.c "+p.Name+".c -o out")
}

// build runs commands among copies of the sources and some extra files, and
// returns the file named out.
func (p Program) build(extra map[string][]byte, commands ...string) (out []byte, err error) {
	dir, err := os.MkdirTemp("", "bpfvm-cc-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	sources, err := fs.Sub(p.folder, "src")
	if err != nil {
		return nil, err
	}
	if err := os.CopyFS(dir, sources); err != nil {
		return nil, err
	}
	for name, contents := range extra {
		if err := os.WriteFile(filepath.Join(dir, name), contents, 0o600); err != nil {
			return nil, err
		}
	}
	for _, command := range commands {
		if err := run(dir, strings.Fields(command)); err != nil {
			return nil, err
		}
	}
	return os.ReadFile(filepath.Join(dir, "out"))
}

func run(dir string, words []string) error {
	tool, err := find(words[0])
	if err != nil {
		return err
	}
	cmd := exec.Command(tool, words[1:]...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(words, " "), err, output)
	}
	return nil
}

// find locates a tool. It prefers version 19 of LLVM's, which built the committed objects.
func find(tool string) (string, error) {
	if strings.HasPrefix(tool, "./") {
		return tool, nil
	}
	for _, name := range []string{tool + "-19", tool} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s %w", tool, ErrNoTool)
}

// Need returns an error that wraps ErrNoTool unless a tool is installed.
func Need(tool string) error {
	_, err := find(tool)
	return err
}

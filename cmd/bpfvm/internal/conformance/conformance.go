// Package conformance runs the tests of bpf_conformance, and others in its format.
package conformance

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
)

// Helpers returns the one helper that the tests call: 5, which returns its first argument.
func Helpers() map[int32]bpfvm.Helper {
	return map[int32]bpfvm.Helper{5: {Func: func(c *bpfvm.Call) (uint64, error) { return c.Arg(0), nil }}}
}

// Find returns path if it is a file, and otherwise the .data files under it, in order.
func Find(path string) (files []string, err error) {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return []string{path}, err
	}
	// Unlike filepath.WalkDir, this follows a path that is a symbolic link.
	err = fs.WalkDir(os.DirFS(path), ".", func(name string, entry fs.DirEntry, err error) error {
		// Names that start with a dot are the litter of editors and of macOS.
		if err == nil && !entry.IsDir() && strings.EqualFold(filepath.Ext(name), ".data") && !strings.HasPrefix(entry.Name(), ".") {
			files = append(files, filepath.Join(path, name))
		}
		return err
	})
	if err == nil && len(files) == 0 {
		err = fmt.Errorf("there are no .data files under %s", path)
	}
	return files, err
}

// Run runs a program once on memory, as the tests expect.
func Run(o *object.Object, memory []byte, options bpfvm.Options) (uint64, error) {
	options.Helpers = Helpers()
	t, err := runner.Plain(runner.Spec(o), "", options)
	if err != nil {
		return 0, err
	}
	r0, err := t.Run(&capture.Packet{Data: memory})
	return r0, errors.Join(err, t.Close())
}

// Check runs the test in a file, and says why it fails if it does.
func Check(name string, contents []byte, options bpfvm.Options) error {
	test, err := Parse(usertext.Decode(contents))
	if err != nil {
		return err
	}
	if !test.HasResult && !test.Fails {
		return errors.New(`the test expects nothing: add "-- result" or "-- error"`)
	}
	var r0 uint64
	o, err := test.Object(name)
	if err == nil {
		r0, err = Run(o, test.Memory, options)
	}
	switch {
	case errors.Is(err, errors.ErrUnsupported): // says nothing about the program
		return err
	case test.Fails && err == nil:
		return fmt.Errorf("the program gave r0 = %#x, but must be refused or fault", r0)
	case test.Fails:
		return nil
	case err == nil && r0 != test.Result:
		return fmt.Errorf("r0 is %#x, but should be %#x", r0, test.Result)
	}
	return err
}

package bpftest

import (
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/bpfvm/bpfvm"
)

// coverVariable names the environment variable that asks for coverage.
const coverVariable = "BPFTEST_COVER"

// A coverFile is the coverage of every test in the process. Package testing says
// nothing when the last test ends, so it is written whenever no test has an object loaded.
type coverFile struct {
	dir string // where the process started, since a test may change folder

	mutex      sync.Mutex
	coverage   bpfvm.Coverage
	sourceDirs []string
	users      int
}

var packageCoverage = newCoverFile()

func newCoverFile() *coverFile {
	dir, _ := os.Getwd() // without it, paths stay relative
	return &coverFile{dir: dir, sourceDirs: []string{dir}}
}

// join returns the coverage that a test's object is to add to, or nil if none is wanted.
func (f *coverFile) join(t testing.TB, sourceDir string) *bpfvm.Coverage {
	t.Helper()
	path := os.Getenv(coverVariable)
	if path == "" {
		return nil
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(f.dir, path)
	}
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if dir, err := filepath.Abs(sourceDir); err == nil && !slices.Contains(f.sourceDirs, dir) {
		f.sourceDirs = append(f.sourceDirs, dir)
	}
	f.users++
	t.Cleanup(func() {
		t.Helper()
		f.mutex.Lock()
		defer f.mutex.Unlock()
		if f.users--; f.users > 0 {
			return
		}
		if err := f.coverage.WriteFile(path, f.sourceDirs...); err != nil {
			t.Errorf("%s: %v", coverVariable, err)
		}
		t.Log("BPF coverage so far:", &f.coverage)
	})
	return &f.coverage
}

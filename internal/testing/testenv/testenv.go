// Package testenv finds what tests need from outside the repository. A test
// skips where that is missing, except in CI, where it fails.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing ends a test that lacks something which CI provides.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI must provide %s", what)
	}
	t.Skipf("needs %s", what)
}

// Tool returns the path of the first of the named commands that is installed.
func Tool(t testing.TB, names ...string) string {
	t.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Missing(t, names[0])
	return ""
}

// Root returns a path under the repository's root.
func Root(t testing.TB, elem ...string) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	// The bench module has a go.mod too, so look for something that only the root has.
	for !exists(filepath.Join(dir, "api.txt")) {
		if dir == filepath.Dir(dir) {
			t.Fatal("the test is not running inside the repository")
		}
		dir = filepath.Dir(dir)
	}
	return filepath.Join(dir, filepath.Join(elem...))
}

// Shared returns a path under ../shared, which holds public test files that the
// repository may not copy.
func Shared(t testing.TB, elem ...string) string {
	t.Helper()
	path := Root(t, "..", "shared", filepath.Join(elem...))
	if !exists(path) {
		Missing(t, path)
	}
	return path
}

// Samples returns the checkout of github.com/vbpf/ebpf-samples that
// BPFVM_SAMPLES names. CI cannot fetch it, so a test always skips without it.
func Samples(t testing.TB) string {
	t.Helper()
	dir := os.Getenv("BPFVM_SAMPLES")
	if dir == "" {
		t.Skip("set BPFVM_SAMPLES to a checkout of github.com/vbpf/ebpf-samples")
	}
	return dir
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

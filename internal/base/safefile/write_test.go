package safefile

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func contents(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestOldFileStaysUntilCommit(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "out")
	if err := Write(path, []byte("old")); err != nil {
		t.Fatal(err)
	}
	f, err := Create(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := f.WriteString("half"); err != nil {
		t.Fatal(err)
	}
	f.Discard()
	if entries, _ := os.ReadDir(dir); len(entries) != 1 || contents(t, path) != "old" {
		t.Errorf("the folder holds %v, and the file %q", entries, contents(t, path))
	}
	if Write(dir, nil) == nil || Write(filepath.Join(dir, "missing", "out"), nil) == nil {
		t.Error("wrote where no file can be")
	}
}

func TestLinksModesAndDevicesSurvive(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs symbolic links and modes")
	}
	path, link := filepath.Join(t.TempDir(), "out"), filepath.Join(t.TempDir(), "link")
	for _, err := range []error{os.WriteFile(path, nil, 0o600), os.Symlink(path, link), Write(link, []byte("new"))} {
		if err != nil {
			t.Fatal(err)
		}
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 || contents(t, path) != "new" {
		t.Errorf("got %v, %v", info, err)
	}
	f, err := Create(os.DevNull)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Discard()
	if f.Name() != os.DevNull {
		t.Errorf("%s would be replaced by %s", os.DevNull, f.Name())
	}
}

// Package safefile reads files whose size a stranger chooses, and writes them so that
// an old one is replaced whole or not at all.
package safefile

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// A File is being written beside its destination.
type File struct {
	*os.File
	destination string // empty for a device or a pipe, which is written in place
	replaces    bool
}

// Create starts a file that is to have the given path.
func Create(path string) (*File, error) {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	old, err := os.Stat(path)
	replaces := err == nil
	if replaces {
		// Opening also refuses a folder, and a file that the user may not write.
		existing, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		if !old.Mode().IsRegular() {
			return &File{File: existing}, nil
		}
		_ = existing.Close() // nothing was written
	}
	// os.CreateTemp would ignore the umask.
	temporary, err := os.OpenFile(filepath.Join(filepath.Dir(path), ".bpfvm-"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return nil, &fs.PathError{Op: "create", Path: path, Err: errors.Unwrap(err)}
	}
	if replaces {
		_ = temporary.Chmod(old.Mode().Perm()) // not every file system has modes
	}
	return &File{temporary, path, replaces}, nil
}

// Commit puts the file in its place.
func (f *File) Commit() error {
	if f.destination == "" {
		return f.Close()
	}
	err := errors.Join(f.Sync(), f.Close())
	if err == nil {
		err = os.Rename(f.Name(), f.destination)
	}
	if err != nil {
		f.Discard()
	}
	return err
}

// CommitPartial is Commit for a file that is not all that it should be. It goes
// beside an old file, with ".partial" after its name, and never replaces that.
func (f *File) CommitPartial() (path string, err error) {
	if f.destination == "" {
		return f.Name(), f.Close()
	}
	if f.replaces {
		f.destination += ".partial"
	}
	return f.destination, f.Commit()
}

// Discard removes the file, unless it has been committed.
func (f *File) Discard() {
	_ = f.Close()
	if f.destination != "" {
		_ = os.Remove(f.Name())
	}
}

// Write is like [os.WriteFile].
func Write(path string, data []byte) error {
	f, err := Create(path)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Commit()
}

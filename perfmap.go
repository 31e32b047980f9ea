package bpfvm

import (
	"errors"
	"fmt"
	"os"

	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/object"
)

// writePerfMap adds the names of code's functions to the file in which perf looks for them.
func writePerfMap(code *compiler.Code, o *object.Object) error {
	var lines []byte
	for _, symbol := range code.Symbols(o) {
		lines = fmt.Appendf(lines, "%x %x bpf:%s\n", symbol.Address, symbol.Size, object.Printable(symbol.Name))
	}
	// Perf ignores TMPDIR. Anyone can write in /tmp, so a link there is not followed.
	path := fmt.Sprintf("/tmp/perf-%d.map", os.Getpid())
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: remove it", path)
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(lines)
	return errors.Join(err, file.Close())
}

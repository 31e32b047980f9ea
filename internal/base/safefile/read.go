package safefile

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
)

// ReadAll reads all of a file that has at most limit bytes, a whole number of MiB. An error calls it name.
func ReadAll(file fs.File, name string, limit int64) ([]byte, error) {
	tooLarge := func() error { return fmt.Errorf("%s has more than the limit of %d MiB", name, limit>>20) }
	if info, err := file.Stat(); err == nil && info.Size() > limit {
		return nil, tooLarge()
	}
	// A pipe has no size. Joining comes last, so that refusing one costs no second copy of it.
	var data pieces
	n, err := io.Copy(&data, io.LimitReader(file, limit+1))
	if n > limit {
		return nil, tooLarge()
	}
	return bytes.Join(data, nil), err
}

// pieces keeps a copy of each write.
type pieces [][]byte

func (p *pieces) Write(data []byte) (int, error) {
	*p = append(*p, bytes.Clone(data))
	return len(data), nil
}

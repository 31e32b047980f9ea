//go:build !(linux || darwin || windows)

package execmem

import "errors"

func mapCode([]byte) (address uintptr, release func(), err error) {
	return 0, nil, errors.New("it is not supported here")
}

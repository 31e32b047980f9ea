//go:build linux || darwin

package execmem

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func mapCode(code []byte) (address uintptr, release func(), err error) {
	if err := checkSignature(); err != nil {
		return 0, nil, err
	}
	memory, err := unix.Mmap(-1, 0, len(code), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return 0, nil, err
	}
	release = func() { _ = unix.Munmap(memory) } // it fails only on a bad address
	copy(memory, code)
	if err := unix.Mprotect(memory, unix.PROT_READ|unix.PROT_EXEC); err != nil {
		release()
		return 0, nil, err
	}
	// The memory is not Go's, so its address is stable.
	address = uintptr(unsafe.Pointer(unsafe.SliceData(memory)))
	flushCache(address, uintptr(len(code)))
	return address, release, nil
}

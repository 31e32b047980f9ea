package execmem

import (
	"encoding/binary"
	"errors"
	"os"
	"runtime"
	"sync"
	"syscall"
	"unsafe"
)

// checkSignature fails if the executable's signature forbids generated code. macOS
// would let it be mapped, and then kill the process for running it.
var checkSignature = sync.OnceValue(func() error {
	const (
		askStatus, askEntitlements = 0, 7
		hardenedRuntime            = 0x10000
	)
	if runtime.GOOS == "ios" {
		return errors.New("iOS runs only signed code")
	}
	// An unsigned process may get no answer, and is not hardened either.
	if status := askSignature(askStatus, 4); binary.NativeEndian.Uint32(status)&hardenedRuntime == 0 {
		return nil
	}
	return checkEntitlements(askSignature(askEntitlements, 1<<16))
})

// askSignature returns the answer of csops(2) about this process, or zeros.
func askSignature(question uintptr, size int) []byte {
	answer := make([]byte, size)
	// The kernel writes at most size bytes, and the call keeps answer in place meanwhile.
	_, _, _ = syscall.Syscall6(syscall.SYS_CSOPS, uintptr(os.Getpid()), question, uintptr(unsafe.Pointer(&answer[0])), uintptr(size), 0, 0)
	return answer
}

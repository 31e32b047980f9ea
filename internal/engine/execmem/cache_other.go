//go:build (linux || darwin) && !arm64

package execmem

// flushCache has nothing to do on amd64, which keeps its caches coherent.
func flushCache(_, _ uintptr) {}

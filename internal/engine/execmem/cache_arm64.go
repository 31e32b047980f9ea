//go:build linux || darwin

package execmem

import "runtime"

// flushStep is how much is flushed between barriers. Some of Apple's processors need
// one every 20 lines, and Go cannot preempt a loop in assembly.
const flushStep = 1024

// flushCache makes every core fetch the code that was written from start, which is at a page.
func flushCache(start, size uintptr) {
	// macOS does not let a process ask about the caches. Its own routine cleans nothing, and takes lines of 64 bytes.
	dataLine, instructionLine := uintptr(0), uintptr(64)
	if runtime.GOOS != "darwin" {
		const needsNoCleaning = 1 << 28
		caches := cacheType()
		if instructionLine = 4 << (caches & 15); caches&needsNoCleaning == 0 {
			dataLine = 4 << (caches >> 16 & 15)
		}
	}
	for end := start + size; start < end; start += flushStep {
		stop := min(start+flushStep, end)
		if dataLine != 0 {
			cleanData(start, stop, dataLine)
		}
		invalidateInstructions(start, stop, instructionLine)
	}
}

// cacheType reads CTR_EL0. Where cores differ, Linux reports what is safe on all.
func cacheType() uint64

func cleanData(start, end, line uintptr)

// invalidateInstructions waits for earlier writes and cleaning, and then for its own work.
func invalidateInstructions(start, end, line uintptr)

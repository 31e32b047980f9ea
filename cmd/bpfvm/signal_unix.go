//go:build unix

package main

import (
	"os/signal"
	"syscall"
)

// surviveBrokenPipe makes a write to a closed pipe an error, rather than the end of the process.
func surviveBrokenPipe() { signal.Ignore(syscall.SIGPIPE) }

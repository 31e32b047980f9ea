//go:build !unix

package main

// surviveBrokenPipe has nothing to do where a write to a closed pipe is only an error.
func surviveBrokenPipe() {}

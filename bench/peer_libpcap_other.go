//go:build !cgo || !(linux || darwin)

package main

import "github.com/bpfvm/bpfvm/classic"

func libpcapPass(classic.Filter, [][]byte, int) (pass, error) {
	return nil, unavailable("libpcap needs cgo, on Linux or macOS")
}

//go:build !linux

package linux_test

import "testing"

func loadInLinux(t *testing.T, _ string) machine {
	t.Skip("needs bpf(2)")
	return nil
}

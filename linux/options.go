package linux

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// Options configure loading. The zero value suits most objects.
type Options struct {
	// Programs limits the load to the programs named, and those that the object's
	// program arrays start with. By default all are loaded.
	Programs []string
	// Type, if set, is the type of every program, whatever its section's name.
	Type ebpf.ProgramType

	// Globals gives globals their first values. It is how to set constants.
	Globals map[string]any
	// Kconfig gives the values of __kconfig externs: a number, a bool or a string,
	// which for a tristate is "y", "m" or "n".
	Kconfig map[string]any
	// Symbols gives the values of __ksym variables: an address as a uint64, or
	// contents as a []byte.
	Symbols map[string]any
	// KernelTypes is what CO-RE relocates against. By default the code keeps the
	// layout of the object's own types.
	KernelTypes *btf.Spec

	// Verify refuses an object with a program that Linux's verifier would refuse.
	Verify bool
}

package isa

import "strings"

// Groups is a set of conformance groups (RFC 9669 section 2.4).
type Groups uint32

// The RFC's groups, then this package's names for the extensions in common use.
const (
	Base32 Groups = 1 << iota
	Base64
	Atomic32
	Atomic64
	DivMul32
	DivMul64
	Packet
	GroupCallX
	GroupMayGoto
	GroupAcquireRelease
)

var groupNames = []string{
	"base32", "base64", "atomic32", "atomic64", "divmul32", "divmul64", "packet",
	"callx", "may_goto", "acquire_release",
}

// String returns the groups' names, separated by commas.
func (g Groups) String() string {
	var names []string
	for i, name := range groupNames {
		if g&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ",")
}

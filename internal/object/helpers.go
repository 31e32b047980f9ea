package object

import (
	"slices"
	"strings"
	"sync"
	"unicode"

	"github.com/cilium/ebpf/asm"
)

// Code calls Linux's helpers by number, and this file gives those their names.

// LastHelper is the highest number. Linux adds no more: its new functions are kfuncs.
const LastHelper = 211

// HelperNames returns them all, in order from number 1. Do not change the slice.
var HelperNames = sync.OnceValue(func() (names []string) {
	for id := range asm.BuiltinFunc(LastHelper) {
		name := []rune("bpf")
		for _, r := range strings.TrimPrefix((id + 1).String(), "Fn") {
			if unicode.IsUpper(r) {
				name = append(name, '_')
			}
			name = append(name, unicode.ToLower(r))
		}
		names = append(names, string(name))
	}
	return names
})

// HelperName returns the name of a helper, such as "bpf_map_lookup_elem" for 1, or "" if it has none.
func HelperName(id int32) string {
	if id < 1 || id > LastHelper {
		return ""
	}
	return HelperNames()[id-1]
}

// HelperID is the inverse of HelperName. It ignores case.
func HelperID(name string) (id int32, ok bool) {
	id = int32(slices.Index(HelperNames(), strings.ToLower(name))) + 1
	return id, id > 0
}

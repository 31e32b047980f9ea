package helpers

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf/asm"
)

func TestNamesMatchCiliums(t *testing.T) {
	last := int32(0)
	for name := range Names() {
		last++
		theirs, err := asm.BuiltinFuncForPlatform("linux", uint32(last))
		if err != nil || !strings.EqualFold("Fn"+strings.ReplaceAll(name, "_", "")[len("bpf"):], theirs.String()) {
			t.Errorf("helper %d is %s, but cilium/ebpf has %v, %v", last, name, theirs, err)
		}
		if id, ok := ID(name); !ok || id != last || Name(id) != name {
			t.Errorf("%s has ID %d, want %d", name, id, last)
		}
	}
	if _, ok := ID("loop"); ok || last != 211 || Name(0)+Name(-1)+Name(last+1) != "" {
		t.Errorf("the names go beyond helpers 1 to 211")
	}
}

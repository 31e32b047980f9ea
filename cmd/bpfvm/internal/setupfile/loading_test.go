package setupfile

import (
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/linux"
)

func TestLoading(t *testing.T) {
	var l loading
	if err := decode(`{"attach_targets": {"enter": "vfs_read"}, "map_specs": {
		"outer": {"type": "BPF_MAP_TYPE_HASH_OF_MAPS", "max_entries": 2, "inner": {"type": "lpm_trie", "key_size": 8, "value_size": 1, "flags": "0x1"}},
		"array": {"type": 2}}}`, &l); err != nil {
		t.Fatal(err)
	}
	var got linux.Options
	l.apply(&got)
	want := linux.Options{AttachTargets: map[string]string{"enter": "vfs_read"}, MapSpecs: map[string]*ebpf.MapSpec{
		"outer": {Type: ebpf.HashOfMaps, MaxEntries: 2, InnerMap: &ebpf.MapSpec{Type: ebpf.LPMTrie, KeySize: 8, ValueSize: 1, Flags: 1}},
		"array": {Type: ebpf.Array},
	}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	for spec, want := range map[string]string{`{"type": "hsah"}`: `did you mean "hash"`, `{"type": 0}`: "not a type of map", `{"flags": -1}`: "32 bits"} {
		if err := decode(`{"map_specs": {"m": `+spec+`}}`, new(loading)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", spec, err, want)
		}
	}
}

package kernel

import (
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

func TestEachHelperHasOneRow(t *testing.T) {
	rows := map[string]int{}
	for _, s := range table {
		for _, h := range s.Helpers {
			rows[h.Name]++
		}
	}
	for _, name := range object.HelperNames() {
		rows[name] += 0
	}
	for name, n := range rows {
		if n != 1 {
			t.Errorf("%s has %d rows", name, n)
		}
	}
}

func TestRowsAreWellFormed(t *testing.T) {
	for name, h := range Helpers() {
		for flaw, has := range map[string]bool{
			"needs a func(call) (uint64, error), with a []byte more for each buffer": h.Func != nil && !takesBuffers(h.Func, len(h.buffers())),
			"has a native body, but no function to leave to":                         h.Native != nil && !h.IsBuiltIn(),
			"says when it is native, but has no native body":                         h.NativeFor != "" && h.Native == nil,
			"works on a packet, but no type with one may call":                       h.Has(onPacket|resizes) && h.packets() == 0,
			"has a variant for a type that may not call it":                          h.Only != 0 && h.Variant.For&^h.Only != 0,
			"has a callback that it does not describe":                               slices.Contains(kinds(h.Params), proof.ArgCallback) != (h.Callback != nil),
			"has parameters that do not fit together":                                !fitTogether(h.Params) || !fitTogether(h.Variant.Params),
		} {
			if has {
				t.Errorf("%s %s", name, flaw)
			}
		}
	}
}

// Compiled code passes only the arguments that a row has.
func TestRowsHaveTheParametersThatLibbpfDeclares(t *testing.T) {
	header, err := os.ReadFile("/usr/include/bpf/bpf_helper_defs.h")
	if err != nil {
		testenv.Missing(t, "libbpf's headers")
	}
	declarations := regexp.MustCompile(`(bpf_\w+)\)\((.*)\) = \(void \*\) \d+;`).FindAllStringSubmatch(string(header), -1)
	if len(declarations) < 200 {
		t.Fatalf("the header has only %d helpers", len(declarations))
	}
	for _, d := range declarations {
		h, want := Helpers()[d[1]], strings.Count(d[2], ",")+1
		if d[2] == "void" {
			want = 0
		} else if strings.HasSuffix(d[2], "...") {
			want = 5
		}
		if got := max(len(h.Params), len(h.Variant.Params)); got != want {
			t.Errorf("%s has %d parameters, but takes (%s)", h.Name, got, d[2])
		}
	}
}

func kinds(params []Param) (all []proof.ArgKind) {
	for _, p := range params {
		all = append(all, p.Kind)
	}
	return all
}

// fitTogether reports whether each size follows its memory, and each key or value its map.
func fitTogether(params []Param) bool {
	all := append(kinds(params), proof.ArgUnused)
	for i, p := range params {
		if needsSize := p.Kind == proof.ArgMemory && p.Type == nil; needsSize != (all[i+1] == proof.ArgSize) {
			return false
		}
		if (p.Kind == proof.ArgKey || p.Kind == proof.ArgValue) && !slices.Contains(all[:i], proof.ArgMap) {
			return false
		}
	}
	return len(params) <= 5 && all[0] != proof.ArgSize
}

func takesBuffers(function any, n int) bool {
	shapes := []any{(func(call) (uint64, error))(nil), (func(call, []byte) (uint64, error))(nil), (func(call, []byte, []byte) (uint64, error))(nil)}
	return n < len(shapes) && reflect.TypeOf(function) == reflect.TypeOf(shapes[n])
}

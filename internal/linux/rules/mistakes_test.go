package rules

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

func compile(t *testing.T, source string, flags ...string) []byte {
	t.Helper()
	clang := testenv.Tool(t, "clang-19")
	if _, err := os.Stat("/usr/include/bpf/bpf_helpers.h"); err != nil {
		testenv.Missing(t, "libbpf's headers")
	}
	args := append([]string{"-target", "bpfel", "-g", "-w", "-c", "-o", "-", source}, flags...)
	machineHeaders, _ := filepath.Glob("/usr/include/*-linux-gnu")
	for _, dir := range machineHeaders {
		args = append(args, "-idirafter", dir)
	}
	var messages bytes.Buffer
	cmd := exec.Command(clang, args...)
	cmd.Stderr = &messages
	elf, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &messages)
	}
	return elf
}

func sources(t *testing.T) []string {
	files, err := filepath.Glob("testdata/*.c")
	if err != nil || len(files) == 0 {
		t.Fatal("no sources:", err)
	}
	return files
}

func mustRefuse(name string) bool {
	return strings.HasPrefix(name, "bad_") || strings.HasPrefix(name, "refused_")
}

// Each mistake is refused at its line and for its reason, and its correction is accepted.
func TestMistakes(t *testing.T) {
	pairs := 0
	for _, source := range sources(t) {
		text, err := os.ReadFile(source)
		if err != nil {
			t.Fatal(err)
		}
		lines := strings.Split(string(text), "\n")
		m := readManifest(t, compile(t, source, "-O2", "-mcpu=v3"), nil)
		for i, result := range prove(m, nil) {
			name, r := m.Programs[i].Name, result.Refusal
			if mustRefuse(name) != (r != nil) || r != nil && r.Verdict == proof.Unsupported {
				t.Errorf("%s: wrong verdict: %+v", name, r)
				continue
			}
			mistake, isPair := strings.CutPrefix(name, "bad_")
			if !isPair {
				continue
			}
			if _, err := loader.Find(m.Programs, "good_"+mistake); err != nil {
				t.Errorf("%s has no correction", name)
			}
			pairs++
			line := proof.LineNear(m.Object, r.Index)
			if _, words, marked := strings.Cut(lines[line.Line-1], "//! "); !marked || !strings.Contains(r.Reason, words) || r.Fix == "" {
				t.Errorf("%s is refused at line %d, %q, with %+v", name, line.Line, lines[line.Line-1], *r)
			}
		}
	}
	t.Logf("%d pairs", pairs)
}

// Other flags give other code, and sometimes other verdicts. Ours must follow Linux's.
func TestMistakesGetLinuxVerdicts(t *testing.T) {
	needKernel(t)
	for _, flags := range []string{"-O2 -mcpu=v3", "-O2 -mcpu=v1", "-O1 -mcpu=v4", "-Os -mcpu=v2"} {
		for _, source := range sources(t) {
			if filepath.Base(source) == "edges.c" && !strings.HasSuffix(flags, "v3") {
				continue
			}
			elf := compile(t, source, strings.Fields(flags)...)
			spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(elf))
			if err != nil {
				t.Fatal(err)
			}
			m := readManifest(t, elf, nil)
			for i, result := range prove(m, nil) {
				name := m.Programs[i].Name
				if r := result.Refusal; r != nil && r.Verdict == proof.TooComplex && !strings.HasSuffix(flags, "v3") {
					continue // Linux takes seconds to give up
				}
				if err := loadAlone(spec, name); errors.Is(err, errNoVerdict) && name != "bad_trie_flags" || (err == nil) != (result.Refusal == nil) {
					t.Errorf("%s with %s: Linux says %v, but we say %+v", name, flags, err, result.Refusal)
				}
			}
		}
	}
}

func TestKernelTypes(t *testing.T) {
	m := readManifest(t, compile(t, "testdata/kernel/typed.c", "-O2"), nil)
	verdicts := map[proof.Verdict]string{proof.Unsafe: "unsafe", proof.Unsupported: "unsupported"}
	// A kernel's types are these, less the function that it lacks.
	var types []btf.Type
	for typ, err := range m.Types.Spec.All() {
		if _, isSection := typ.(*btf.Datasec); err == nil && !isSection && typ.TypeName() != "bpf_no_such_function" {
			types = append(types, typ)
		}
	}
	builder, err := btf.NewBuilder(types, nil)
	if err != nil {
		t.Fatal(err)
	}
	kernel, err := builder.Spec()
	if err != nil {
		t.Fatal(err)
	}
	without := prove(m, nil)
	for i, result := range prove(m, kernel) {
		p, got := m.Programs[i], "accepted"
		if result.Refusal != nil {
			got = verdicts[result.Refusal.Verdict]
		}
		if !strings.HasPrefix(p.Name, got+"_") {
			t.Errorf("%s: got %+v", p.Name, result.Refusal)
		}
		if r := without[i].Refusal; (p.Type == ebpf.Tracing || p.Type == ebpf.LSM) && (r == nil || r.Verdict != proof.Unsupported) {
			t.Errorf("%s: without the kernel's types, got %+v", p.Name, r)
		}
	}
}

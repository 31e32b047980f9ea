package rules

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/isa"
)

// A kernel can be built without these helpers. The verifier assumes that it has them.
var optionalHelpers = []string{"xdp_adjust_meta", "override_return", "probe_write_user", "lwt_seg6_store_bytes", "lwt_seg6_adjust_srh", "lwt_seg6_action"}

func TestXDPToolsGetLinuxVerdicts(t *testing.T) {
	needKernel(t)
	files, _ := filepath.Glob("/usr/lib/*/bpf/*.o")
	if len(files) == 0 {
		testenv.Missing(t, "xdp-tools")
	}
	compareWithLinux(t, files)
}

func TestSamplesGetLinuxVerdicts(t *testing.T) {
	needKernel(t)
	files, _ := filepath.Glob(filepath.Join(testenv.Samples(t), "*", "*.o"))
	compareWithLinux(t, slices.DeleteFunc(files, func(file string) bool { return filepath.Base(filepath.Dir(file)) == "invalid" }))
}

func compareWithLinux(t *testing.T, files []string) {
	var accepted, refused, lacking, noVerdict int
	for _, file := range files {
		elf, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		m := readManifest(t, elf, kernelTypes())
		// Falco's loader passes the licence itself. Without one, little of it would be compared.
		if m.Object.License == "" {
			m.Object.License = "GPL"
		}
		for i, p := range m.Programs {
			if p.Type == ebpf.UnspecifiedProgram {
				m.Programs[i].Type = ebpf.SchedCLS // most are, and any type serves for a comparison
			}
		}
		spec, unreadable := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(elf))
		if unreadable == nil {
			for name, p := range spec.Programs {
				if _, err := loader.Find(m.Programs, name); err != nil && p.Type != ebpf.UnspecifiedProgram {
					t.Errorf("%s: %s is not among the programs", file, name)
				}
				p.License = m.Object.License
			}
		}
		for i, result := range prove(m, kernelTypes()) {
			p, verdict := m.Programs[i], errNoVerdict
			if unreadable == nil {
				verdict = loadAlone(spec, p.Name)
			}
			if errors.Is(verdict, errNoVerdict) {
				verdict = loadLinked(m, p)
			}
			switch {
			case errors.Is(verdict, errNoVerdict):
				t.Logf("%s: %s: %v", file, p.Name, verdict)
				noVerdict++
			case verdict == nil && result.Refusal == nil:
				accepted++
			case verdict != nil && result.Refusal != nil:
				refused++
			case verdict != nil && callsOptionalHelper(m.Object.Code[p.Start:p.End]):
				t.Logf("%s: %s calls a helper that this kernel may lack", file, p.Name)
				lacking++
			default:
				t.Errorf("%s: %s: Linux says %v, but we say %+v", file, p.Name, verdict, result.Refusal)
			}
		}
	}
	t.Logf("both accept %d and refuse %d; %d need a helper that the kernel lacks; it gave no verdict on %d", accepted, refused, lacking, noVerdict)
}

func callsOptionalHelper(code []isa.Instruction) bool {
	return slices.ContainsFunc(code, func(ins isa.Instruction) bool {
		return ins.Opcode == 0x85 && ins.Src == 0 && slices.Contains(optionalHelpers, strings.TrimPrefix(object.HelperName(ins.Imm), "bpf_"))
	})
}

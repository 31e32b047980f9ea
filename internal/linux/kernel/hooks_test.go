package kernel

import (
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// The verifier's comparison with Linux leaves out these sections, whose programs need a function to attach to.
func TestWhichTracingHooksMayCall(t *testing.T) {
	const sections = "kprobe fentry fexit fmod_ret tp_btf iter lsm lsm_cgroup syscall"
	for name, allowed := range map[string]string{
		"bpf_get_func_ip":       "kprobe fentry fexit fmod_ret",
		"bpf_get_func_arg":      "fentry fexit fmod_ret lsm",
		"bpf_get_func_ret":      "fentry fexit fmod_ret lsm",
		"bpf_get_func_arg_cnt":  "fentry fexit fmod_ret lsm",
		"bpf_get_attach_cookie": "kprobe fentry fexit fmod_ret tp_btf lsm",
		"bpf_get_retval":        "lsm_cgroup",
		"bpf_set_retval":        "lsm_cgroup",
		"bpf_get_local_storage": "lsm_cgroup",
	} {
		for section := range strings.FieldsSeq(sections) {
			h, hook := Helpers()[name], abi.HookOf(section)
			if got := h.Only.Has(hook.Type) && (h.At == nil || h.At(hook)); got != slices.Contains(strings.Fields(allowed), section) {
				t.Errorf("%s may call %s: %v", section, name, got)
			}
		}
	}
}

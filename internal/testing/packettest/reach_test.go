package packettest

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
)

// wantedResults has what each helper must be seen to do. "ok" is any result above zero,
// and a helper of maps is listed for each type, as the generator names them.
var wantedResults = map[string]string{
	"map_lookup_elem hash lruhash percpuhash lrucpuhash array percpuarray huge_array huge_percpuarray lpmtrie arrayofmaps hashofmaps inner": "0 ok",

	"map_lookup_percpu_elem percpuarray percpuhash lrucpuhash":         "0 ok",
	"map_update_elem hash percpuhash":                                  "0 EINVAL EEXIST ENOENT E2BIG",
	"map_update_elem lruhash lrucpuhash inner":                         "0 EINVAL EEXIST ENOENT",
	"map_update_elem array percpuarray huge_array huge_percpuarray":    "0 EINVAL EEXIST E2BIG",
	"map_update_elem lpmtrie":                                          "0 EINVAL EEXIST ENOENT ENOSPC",
	"map_delete_elem hash lruhash percpuhash lrucpuhash lpmtrie inner": "0 ENOENT",
	"map_delete_elem array percpuarray huge_array lpmtrie":             "EINVAL",
	"redirect_map devmap devmaphash cpumap xskmap":                     "0 ok",

	"map_lookup_elem hash lruhash array lpmtrie": "fault",
	"map_update_elem":           "fault",
	"map_delete_elem":           "fault",
	"spin_lock":                 "0 fault",
	"spin_unlock":               "0 fault",
	"ringbuf_reserve":           "0 ok fault",
	"ringbuf_submit":            "0 fault",
	"ringbuf_discard":           "0 fault",
	"ringbuf_query":             "0 ok",
	"ringbuf_output":            "0 EINVAL EAGAIN fault",
	"xdp_adjust_head":           "0 EINVAL",
	"xdp_adjust_tail":           "0 EINVAL",
	"xdp_adjust_meta":           "0 EINVAL EACCES",
	"xdp_get_buff_len":          "ok",
	"xdp_load_bytes":            "0 EINVAL EFAULT fault",
	"xdp_store_bytes":           "0 EINVAL EFAULT fault",
	"skb_load_bytes":            "0 EFAULT fault",
	"skb_load_bytes_relative":   "0 EFAULT",
	"skb_store_bytes":           "0 EINVAL EFAULT fault",
	"skb_pull_data":             "0 ENOMEM",
	"skb_change_head":           "0 EINVAL",
	"skb_change_tail":           "0 EINVAL ENOTSUPP",
	"skb_change_proto":          "0 ENOTSUPP",
	"skb_adjust_room":           "0 EINVAL EFAULT ENOTSUPP ENOMEM EALREADY",
	"skb_vlan_push":             "0",
	"skb_vlan_pop":              "0",
	"csum_diff":                 "0 ok fault",
	"l3_csum_replace":           "0 EINVAL EFAULT",
	"l4_csum_replace":           "0 EINVAL EFAULT",
	"redirect":                  "0 ok",
	"redirect_peer":             "ok",
	"redirect_neigh":            "ok",
	"redirect_map":              "fault",
	"get_smp_processor_id":      "0 ok",
	"get_prandom_u32":           "ok",
	"ktime_get_ns":              "ok",
	"tail_call":                 "enters ENOENT E2BIG fault",
	"tail_call from_a_function": "enters ENOENT E2BIG",
	"loop":                      "enters 0 ok EINVAL E2BIG fault",
	"iter_num_new":              "0 EINVAL E2BIG",
	"iter_num_next":             "0 ok fault",
	"iter_num_destroy":          "0",
}

var errorNames = map[int64]string{
	-2: "ENOENT", -7: "E2BIG", -11: "EAGAIN", -12: "ENOMEM", -13: "EACCES", -14: "EFAULT", -17: "EEXIST",
	-22: "EINVAL", -28: "ENOSPC", -114: "EALREADY", -524: "ENOTSUPP",
}

// wantedTexts are parts of what the host must come to see.
var wantedTexts = []string{
	"(out of bounds,", "(read-only,", "(misaligned,", "(too deep,", "(bad call,", "(helper failed,", outOfBudget,
	"but the packet has", "but the context has", " value has", "but ring buffer record has", "which has been released",
	"through a null pointer", "but a frame spans", "is not a map", "cannot do this to", "BPF_F_RDONLY_PROG",
	"already holds a spin lock", "does not hold this lock", "not aligned", "not on the stack", "is not a record",
	"cannot call this helper", "wraps ErrClosed true", "wraps the mock's error true", "panic", "called from",
	"Helper:bpf_redirect ", "Helper:bpf_redirect_map ", "\n  CPU 1: ",
}

// A census counts what cases do.
type census map[string]int

const helperCalls = "calls of helpers"

var mapArgument = regexp.MustCompile(`map=(inner|[a-z_]+)`)

func (c census) call(s *bpfvm.Step, fromFunction bool) {
	helper, r0, result := strings.TrimPrefix(s.Helper, "bpf_"), int64(s.After[0]), "ok"
	switch {
	case s.Faulted:
		result = "fault"
	case s.Unfinished:
		result = "enters"
	case r0 == 0:
		result = "0"
	case r0 < 0:
		result = errorNames[r0]
	}
	if c[helperCalls]++; helper == "tail_call" && fromFunction {
		c["tail_call from_a_function: "+result]++
	}
	if c[helper+": "+result]++; strings.Contains(helper, "map") {
		if match := mapArgument.FindStringSubmatch(s.String()); match != nil {
			c[helper+" "+match[1]+": "+result]++
		}
	}
}

func (c census) take(t *testing.T, generated *Case) transcript {
	t.Helper()
	s, err := newSubject(generated)
	if err != nil {
		t.Fatalf("%v\n\n%v", err, generated)
	}
	budget := uint64(generous)
	if slices.Contains(generated.Mistakes, Endless) {
		budget /= 64 // Tracing is slow.
	}
	h, err := newHost(s, interpreter, budget)
	if err != nil {
		t.Fatalf("%v\n\n%v", err, generated)
	}
	var open []string // the helper, if any, of the step in progress at each depth
	h.trace = func(s *bpfvm.Step) {
		open = append(open[:s.Depth], s.Helper)
		// What a mock returns says nothing of the helper.
		if s.Helper != "" && !slices.ContainsFunc(generated.Mocks, func(m Mock) bool { return m.Helper == s.Helper }) {
			c.call(s, s.Depth > 0 && open[s.Depth-1] != "bpf_tail_call")
		}
	}
	seen, err := h.play(OneRunner)
	if err != nil {
		t.Fatalf("%v\n\n%v", err, generated)
	}
	text := seen.String()
	for _, part := range wantedTexts {
		c[part] += strings.Count(text, part)
	}
	for _, m := range generated.Mistakes {
		c[string(m)]++
	}
	for i, m := range generated.Mocks {
		c[string(m.Behaviour)] += h.mockCalls[i]
	}
	for _, m := range generated.Maps {
		c[fmt.Sprint("a key of ", m.KeySize)]++
	}
	c[generated.Type.String()]++
	return seen
}

func wanted() []string {
	all := slices.Concat(wantedTexts, []string{"XDP", string(ClosedTarget), string(UnrulyMock), string(LittleMemory)})
	for subject, results := range wantedResults {
		helper, types, _ := strings.Cut(subject, " ")
		for kind := range strings.SplitSeq(types, " ") {
			for result := range strings.FieldsSeq(results) {
				all = append(all, strings.TrimSpace(helper+" "+kind)+": "+result)
			}
		}
	}
	for _, m := range mistakes() {
		all = append(all, string(m.mistake))
	}
	for _, b := range []Behaviour{Returns, Fails, Panics, Wraps, WritesContext, CutsInput, DeletesKey} {
		all = append(all, string(b))
	}
	for _, kind := range skbTypes {
		all = append(all, kind.String())
	}
	for size := range longestKey {
		all = append(all, fmt.Sprint("a key of ", size+1))
	}
	return all
}

// TestReach checks that agreement means something: that programs run deep, that they
// fault only where they were meant to and, with -reach, that they get to each result and fault.
func TestReach(t *testing.T) {
	if testing.Short() {
		t.Skip("needs hundreds of cases")
	}
	const fewest = 300
	most := cmp.Or(*programs, 20_000)
	seen, missing := census{}, wanted()
	var seed uint64
	var returned, faulted, deep int
	for ; seed < fewest || *reach && seed < most && len(missing) > 0; seed++ {
		c, before := Generate(seed), seen[helperCalls]
		// A sweep of lengths takes long to trace, and calls nothing new.
		c.Rounds = slices.DeleteFunc(c.Rounds, func(r Round) bool { return len(r.Packets) > 10 })
		played := seen.take(t, c)
		stopped := played.about(faults)
		if len(stopped) > 0 && stopped[0].text != outOfBudget && len(c.Mistakes) == 0 {
			t.Fatalf("a case without mistakes faults:\n%v\n%v", played.about(messages), c)
		}
		returned, faulted = returned+len(played.about(results)), faulted+len(stopped)
		if len(played.about(results)) > 0 && seen[helperCalls]-before >= 10 {
			deep++
		}
		missing = slices.DeleteFunc(missing, func(what string) bool { return seen[what] > 0 })
	}
	runs := returned + faulted
	if t.Logf("%d of %d runs faulted", faulted, runs); faulted < runs/20 || faulted > runs/4 {
		t.Error("that should be from a twentieth to a quarter")
	}
	if t.Logf("%d of %d cases returned at least once, and made ten calls of helpers or more", deep, seed); deep < int(seed)/2 {
		t.Error("that should be most")
	}
	if *reach && len(missing) > 0 {
		t.Errorf("no case reaches %q", slices.Sorted(slices.Values(missing)))
	}
}

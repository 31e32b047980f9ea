package abi

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
)

// Program describes a type of program. One that Linux lacks has no traits.
func Program(t ebpf.ProgramType) *ProgramType {
	for i := range programTypes {
		if programTypes[i].Type == t {
			return &programTypes[i]
		}
	}
	return &ProgramType{Type: t}
}

// Name returns the type's usual section name, or "plain" if it has none.
func (t *ProgramType) Name() string { return t.NameWhere(nil) }

// NameWhere is Name for the first of its hooks that suits, unless that is nil.
func (t *ProgramType) NameWhere(suits func(Hook) bool) string {
	for _, h := range t.Hooks {
		if suits == nil || suits(Hook{Type: t.Type, Attach: h.Attach}) {
			name, _, _ := strings.Cut(h.Sections, " ")
			return name
		}
	}
	return "plain"
}

// TypeTaking returns the type of program that a pointer to the struct with a name suggests, if any.
func TypeTaking(context string) ebpf.ProgramType {
	for _, t := range programTypes {
		if t.Context != nil && !t.Context.nickname && t.Context.Name == context {
			return t.Type
		}
	}
	return ebpf.UnspecifiedProgram
}

// A Hook is where in Linux a program runs.
type Hook struct {
	Type      ebpf.ProgramType // unspecified if nothing says
	Attach    ebpf.AttachType
	Target    string // what follows the type in the section's name, such as a function
	Sleepable bool
}

// sections yields each section name that libbpf knows.
func sections(yield func(string, Hook) bool) {
	for _, t := range programTypes {
		for _, h := range t.Hooks {
			for name := range strings.FieldsSeq(h.Sections) {
				if !yield(name, Hook{Type: t.Type, Attach: h.Attach}) {
					return
				}
			}
		}
	}
}

// HookOf returns the hook that a section's name implies. As older loaders did, it
// lets digits or an underscore follow the type: "xdp_firewall", "socket1". A leading
// "?" only tells libbpf not to load the program unless it is asked to.
func HookOf(section string) (best Hook) {
	head, tail, _ := strings.Cut(strings.TrimPrefix(section, "?"), "/")
	head, sleepable := strings.CutSuffix(head, ".s")
	section = strings.TrimSuffix(strings.TrimSuffix(head, ".frags")+"/"+tail, "/")
	longest := 0
	for prefix, hook := range sections {
		rest, ok := strings.CutPrefix(section, prefix)
		if ok && len(prefix) > longest && (rest == "" || strings.ContainsAny(rest[:1], "/_-.0123456789")) {
			best, longest = hook, len(prefix)
			_, best.Target, _ = strings.Cut(rest, "/")
			best.Sleepable = sleepable || hook.Type == ebpf.Syscall
		}
	}
	return best
}

// ParseType returns the type of program that a section name stands for.
func ParseType(name string) (ebpf.ProgramType, error) {
	if kind := HookOf(strings.ToLower(name)).Type; kind != ebpf.UnspecifiedProgram {
		return kind, nil
	}
	var names []string
	for prefix := range sections {
		names = append(names, prefix)
	}
	return 0, fmt.Errorf("%q is not a program type%s: use a section name such as xdp, tc, socket, cgroup_skb or kprobe",
		name, usertext.Suggest(name, slices.Values(names)))
}

// At reports whether h is one of some hooks.
func (h Hook) At(hooks ...ebpf.AttachType) bool { return slices.Contains(hooks, h.Attach) }

// Rules returns what a program at h is given and may return, as [ProgramType] has them.
func (h Hook) Rules() (*Struct, *Results) {
	t := Program(h.Type)
	for _, own := range t.Hooks {
		if own.Attach == h.Attach {
			return cmp.Or(own.Context, t.Context), cmp.Or(own.Results, t.Results)
		}
	}
	return t.Context, t.Results
}

// CanRefuse reports whether a program at h does more than watch a call on a socket.
func (h Hook) CanRefuse() bool {
	_, results := h.Rules()
	return results != onlyWatches
}

package loader

import (
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/loader/core"
	"github.com/bpfvm/bpfvm/internal/object"
)

// readStructOps makes a map of each variable in a .struct_ops section, which stays a global too. Each
// program that it points to gets a target such as "tcp_congestion_ops:ssthresh", as in cilium/ebpf.
func (m *Manifest) readStructOps() {
	const viaLink = 1 << 13
	targets := map[int]string{} // by Start
	starts := map[[2]int]int{}  // by the Ref and the offset of a pointer
	for i, ref := range m.Object.Refs {
		for _, p := range ref.Pointers {
			if object.IsStructOps(ref.Name) && p.Ref == object.InCode {
				starts[[2]int{i, p.Offset}] = int(p.Addend)
			}
		}
	}
	seen := map[string]bool{}
	for _, name := range m.MapNames() {
		seen[name] = true
	}
	members := 0
	for _, g := range m.Object.Globals {
		section := m.Object.Refs[g.Ref].Name
		if !object.IsStructOps(section) || seen[g.Name] {
			continue
		}
		seen[g.Name] = true
		table, ok := btf.As[*btf.Struct](m.VariableType(g.Name))
		if !ok {
			continue
		}
		spec := &ebpf.MapSpec{Name: g.Name, Type: ebpf.StructOpsMap, KeySize: 4, Value: table, ValueSize: table.Size, MaxEntries: 1}
		if strings.HasSuffix(section, ".link") {
			spec.Flags = viaLink
		}
		m.Object.Refs, m.Maps = append(m.Object.Refs, object.Ref{Kind: object.Map, Name: g.Name, Section: section}), append(m.Maps, spec)
		if members += len(table.Members); members > maxTableMembers {
			continue
		}
		for _, member := range table.Members {
			if start, ok := starts[[2]int{g.Ref, g.Offset + int(member.Offset.Bytes())}]; ok && targets[start] == "" {
				targets[start] = core.EssentialName(table.Name) + ":" + member.Name
			}
		}
	}
	for i := range m.Programs {
		if p := &m.Programs[i]; p.Type == ebpf.StructOps && targets[p.Start] != "" {
			p.Target = targets[p.Start]
		}
	}
}

// maxTableMembers bounds the work on a damaged object, in which many tables share one vast type.
const maxTableMembers = 1 << 20

package native

import "github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"

// jumpThroughTable emits the Switch inst. Its table goes with the code, where nothing
// can write to it, and after the function, where the processor will not try to decode it.
func (m *Module) jumpThroughTable(inst *regalloc.Inst, successor func(int) Label) {
	const entrySize = 8
	table := m.NewLabel()
	m.target.Switch(inst, table)
	m.stubs = append(m.stubs, stub{m.NewLabel(), func() {
		m.addFixup(Fixup{Kind: AlignFixup, Size: entrySize})
		m.Bind(table)
		m.Mark(Mark{Index: -1, JumpTable: true})
		for i, to := range m.Func.Tables[inst.Value.Aux] {
			m.addFixup(Fixup{Kind: entryFixup, Size: entrySize, Test: uint32(i * entrySize), To: successor(int(to))})
		}
		m.Mark(Mark{Index: -1})
	}})
}

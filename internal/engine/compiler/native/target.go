package native

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
)

// A Target emits the pieces that a Module puts in order.
type Target interface {
	Filler
	// Code returns what has been emitted, without the fixups.
	Code() []byte
	// Instruction emits a move, or a value that is neither a call nor the end of a block.
	Instruction(inst *regalloc.Inst)
	// Test emits the comparison of the Branch inst, and returns the Test of a fixup that jumps if its outcome is when.
	Test(inst *regalloc.Inst, when bool) uint32
	// Switch jumps through a table. Each entry has 64 bits, and is a distance from the table's start.
	Switch(inst *regalloc.Inst, table Label)
	// TailJump switches to the State in inst's second argument, and jumps to its first.
	TailJump(inst *regalloc.Inst)
	// Arrive says that control comes to the next instruction from elsewhere.
	Arrive()

	// SetWord sets a word of State.
	SetWord(w ir.Word, value uint64)
	// SetLimits sets the input's limits for some widths, from its length.
	SetLimits(setup Setup)
	// RequireInput jumps unless the input has at least so many bytes.
	RequireInput(least uint64, otherwise Label)

	// Descend adds to the depth, notes the site of the call there, and sets the frame register. Ascend undoes the first.
	Descend(deeper, site int, frame Address)
	Ascend(deeper int)
	// SetFrame points the frame register to an address, and FindFrame to the frame for the current depth.
	SetFrame(to Address)
	FindFrame()
	// Prologue and Return start and end a function that is not a root.
	Prologue()
	Return()

	// Leave returns to Go without saving any register.
	Leave()
	// PassSite comes before a jump to the code of Suspend, which saves the registers and that site, and leaves.
	PassSite(site int)
	Suspend()
	// Restore reloads the registers and jumps to Control's Target. Invoke calls that.
	Restore()
	Invoke()
}

// An Address is an offset from State, or from the frame register.
type Address struct {
	InFrame bool
	Offset  int
}

// Slot returns where a spill slot of the function in hand is.
func (m *Module) Slot(slot int) Address {
	if m.Func.Root {
		return Address{Offset: m.Plan.RootSlots + 8*slot}
	}
	return Address{true, 8 + 8*slot}
}

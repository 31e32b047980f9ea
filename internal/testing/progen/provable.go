package progen

import "fmt"

// Provable returns a program that is built to be safe, in a way that Linux's
// verifier can see. It is an XDP program that calls no helper: it computes on the
// first Length bytes of its packet, and writes its result over the first eight.
func Provable(seed uint64) *Program {
	g := newGenerator(seed)
	g.Length, g.ContextInR1, g.provable = bufferSize, true, true
	g.chooseMenu(arithmeticKinds(), slotKinds(), branchKinds(), []kind{{50, (*generator).countedLoop}, {50, (*generator).atomics}})
	g.Lines = []string{
		"r2 = " + at(4, 1, 4), "r1 = " + at(4, 1, 0),
		"r6 = r1", fmt.Sprint("r6 += ", bufferSize), "r0 = 0", "if r6 > r2 goto short",
		"call main", at(8, 6, -bufferSize) + " = r0", "r0 = 2",
		"short:", "exit",
	}
	g.writeFunctions(0, pick(g, 2, 4, 6))
	return g.Program
}

// provablePrologue copies the packet at r1 to the buffer, and leaves a number in every register and slot.
func (g *generator) provablePrologue() {
	g.buffer = slotsAt - 8*g.slots - bufferSize
	for offset := 0; offset < bufferSize; offset += 8 {
		g.emit("r0 = %s", at(8, 1, offset))
		g.emit("%s = r0", at(8, r10, g.buffer+offset))
	}
	for slot := range g.slots {
		g.emit("%s = %d", at(8, r10, slotOffset(slot)), g.imm())
	}
	for r := range r10 {
		g.unknown(r)
	}
	g.sum = g.newHome(4, -32)
}

package coverage

import (
	"bytes"
	"cmp"
	"fmt"
)

// lcov returns a tracefile, as the geninfo manual page describes it.
func (r *Report) lcov() []byte {
	var out bytes.Buffer
	for _, f := range r.sortedFiles() {
		t, functions, numbers := totals(f), f.sortedFunctions(), f.numbers()
		fmt.Fprintf(&out, "TN:\nSF:%s\n", cmp.Or(f.path, f.name))
		for _, function := range functions {
			fmt.Fprintf(&out, "FN:%d,%s\n", function.line, function.name)
		}
		for _, function := range functions {
			fmt.Fprintf(&out, "FNDA:%d,%s\n", function.calls, function.name)
		}
		fmt.Fprintf(&out, "FNF:%d\nFNH:%d\n", t.Functions.All, t.Functions.Hit)
		for _, number := range numbers {
			writeBranches(&out, number, f.lines[number])
		}
		fmt.Fprintf(&out, "BRF:%d\nBRH:%d\n", t.Branches.All, t.Branches.Hit)
		for _, number := range numbers {
			fmt.Fprintf(&out, "DA:%d,%d\n", number, f.lines[number].count)
		}
		fmt.Fprintf(&out, "LF:%d\nLH:%d\nend_of_record\n", t.Lines.All, t.Lines.Hit)
	}
	return out.Bytes()
}

// writeBranches makes each branch instruction a block, whose branch 0 is the jump.
func writeBranches(out *bytes.Buffer, number int, l *line) {
	block := 0
	for _, ins := range l.sortedInstructions() {
		if !ins.isBranch {
			continue
		}
		for branch, count := range ins.outcomes() {
			if ins.ran == 0 {
				fmt.Fprintf(out, "BRDA:%d,%d,%d,-\n", number, block, branch)
			} else {
				fmt.Fprintf(out, "BRDA:%d,%d,%d,%d\n", number, block, branch, count)
			}
		}
		block++
	}
}

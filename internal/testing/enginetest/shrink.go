package enginetest

import (
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/bpfvm/bpfvm/internal/testing/progen"
)

// shrinkTime bounds the search: a report that is long beats one that is late.
const shrinkTime = 20 * time.Second

// shrink returns the smallest variant of p that it finds for which fails is true.
func shrink(p *progen.Program, fails func(*progen.Program) bool) *progen.Program {
	best, deadline := *p, time.Now().Add(shrinkTime)
	try := func(candidate progen.Program) {
		if time.Now().Before(deadline) && fails(&candidate) {
			best = candidate
		}
	}
	for before := 0; before != len(best.Lines); {
		before = len(best.Lines)
		for size := before / 2; size > 0; size = min(size-1, max(size/2, 4)) {
			for end := len(best.Lines); end > 0 && time.Now().Before(deadline); end -= max(size/2, 1) {
				end = min(end, len(best.Lines))
				candidate := best
				if candidate.Lines = without(best.Lines, max(end-size, 0), end); len(candidate.Lines) < len(best.Lines) {
					try(candidate)
				}
			}
		}
		for i := range best.Flags() {
			candidate := best
			if on := candidate.Flags()[i].On; *on {
				*on = false
				try(candidate)
			}
		}
	}
	return &best
}

// without drops the instructions in lines[start:end], and every label that nothing mentions.
func without(lines []string, start, end int) []string {
	var kept []string
	mentioned := map[string]bool{}
	for i, line := range lines {
		if progen.IsLabel(line) {
			kept = append(kept, line)
		} else if i < start || i >= end {
			kept = append(kept, line)
			for word := range strings.FieldsFuncSeq(line, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("(),", r) }) {
				mentioned[word] = true
			}
		}
	}
	return slices.DeleteFunc(kept, func(line string) bool { return progen.IsLabel(line) && !mentioned[line[:len(line)-1]] })
}

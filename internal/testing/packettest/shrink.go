package packettest

import (
	"slices"
	"strings"
	"time"
)

// shrinkTime bounds the search: a report that is long beats one that is late.
const shrinkTime = 20 * time.Second

type shrinker struct {
	best     *Case
	fails    func(*Case) bool
	deadline time.Time
	shrunk   bool
}

// shrink returns the smallest variant of c that it finds for which fails is true.
func shrink(c *Case, fails func(*Case) bool) *Case {
	s := &shrinker{best: c, fails: fails, deadline: time.Now().Add(shrinkTime), shrunk: true}
	for s.shrunk {
		s.shrunk = false
		cut(s, 0, func(c *Case) *[]Round { return &c.Rounds })
		for i := range s.best.Rounds {
			cut(s, 0, func(c *Case) *[][]byte { return &c.Rounds[i].Packets })
			cut(s, 0, func(c *Case) *[]Change { return &c.Rounds[i].Changes })
		}
		cut(s, 0, func(c *Case) *[]Mock { return &c.Mocks })
		cut(s, 1, func(c *Case) *[]Program { return &c.Programs })
		for i := range s.best.Programs {
			s.cutLines(i)
		}
		cut(s, 0, func(c *Case) *[]Map { return &c.Maps })
	}
	s.try(func(c *Case) { c.Context = nil })
	s.try(func(c *Case) { c.Meta = nil })
	s.try(func(c *Case) { c.SkipLinkHeader = false })
	s.try(func(c *Case) { c.MaxMemory = 0 })
	s.try(func(c *Case) { c.BigEndian = false })
	return s.best
}

func (s *shrinker) try(change func(*Case)) {
	candidate := s.best.clone()
	if change(candidate); time.Now().Before(s.deadline) && s.fails(candidate) {
		s.best, s.shrunk = candidate, true
	}
}

// spans offers ever shorter spans of a list that may shrink meanwhile, apart from its first few items.
func spans(keep int, length func() int, offer func(start, end int)) {
	for size := length() - keep; size > 0; size = min(size-1, max(size/2, 3)) {
		for end := length(); end > keep; end -= max(size/2, 1) {
			if end = min(end, length()); end > keep {
				offer(max(end-size, keep), end)
			}
		}
	}
}

// cut removes what it can from one of a case's lists.
func cut[T any](s *shrinker, keep int, list func(*Case) *[]T) {
	spans(keep, func() int { return len(*list(s.best)) }, func(start, end int) {
		s.try(func(c *Case) { *list(c) = slices.Delete(slices.Clone(*list(c)), start, end) })
	})
}

func (s *shrinker) cutLines(program int) {
	spans(0, func() int { return len(s.best.Programs[program].Lines) }, func(start, end int) {
		lines := s.best.Programs[program].Lines
		if fewer := without(lines, start, end); len(fewer) < len(lines) {
			s.try(func(c *Case) { c.Programs[program].Lines = fewer })
		}
	})
}

// without drops the instructions in lines[start:end], and every label that nothing mentions.
func without(lines []string, start, end int) []string {
	var kept []string
	mentioned := map[string]bool{}
	for i, line := range lines {
		if isLabel(line) || i < start || i >= end {
			kept = append(kept, line)
			for word := range strings.FieldsSeq(line) {
				mentioned[word] = true
			}
		}
	}
	return slices.DeleteFunc(kept, func(line string) bool { return isLabel(line) && !mentioned[strings.TrimSuffix(line, ":")] })
}

package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// absent is how a missing figure is printed.
const absent = "–"

// A table is rows of text, of which the first is the heading.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

// print writes t as Markdown that is also readable in a terminal. It leaves out
// columns in which every figure is missing.
func (s *session) print(t table) {
	lines := make([]string, len(t)+1)
	for column := range t[0] {
		if !slices.ContainsFunc(t[1:], func(row []string) bool { return row[column] != absent }) {
			continue
		}
		width := 3
		for _, row := range t {
			width = max(width, utf8.RuneCountInString(row[column]))
		}
		format, rule := "| %*s ", strings.Repeat("-", width-1)+":"
		if column == 0 {
			format, rule = "| %-*s ", strings.Repeat("-", width)
		}
		for i, row := range slices.Insert(slices.Clone(t), 1, slices.Repeat([]string{rule}, len(t[0]))) {
			lines[i] += fmt.Sprintf(format, width, row[column])
		}
	}
	if len(t) > 1 {
		fmt.Fprintf(s.out, "\n%s|\n", strings.Join(lines, "|\n"))
	}
}

// figure formats a measurement: with one decimal if it is small, and else in groups of thousands.
func figure(x float64) string {
	if math.Abs(x) < 99.95 {
		return strconv.FormatFloat(x, 'f', 1, 64)
	}
	return whole(x)
}

func whole(x float64) string {
	if math.IsNaN(x) {
		return absent
	}
	return count(int(math.Round(x)))
}

func count(n int) string {
	if -1000 < n && n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), max(n, -n)%1000)
}

func ratio(x float64) string {
	if x < 9.995 {
		return strconv.FormatFloat(x, 'f', 2, 64)
	}
	return figure(x)
}

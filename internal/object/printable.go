package object

import (
	"strings"
	"unicode"
)

// Printable keeps text from an object on one line, and from driving a terminal.
func Printable(s string) string { return strings.ReplaceAll(PrintableLines(s), "\n", "?") }

// PrintableLines is Printable for text that may have several lines.
func PrintableLines(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\t' && r != '\n' {
			return '?'
		}
		return r
	}, s)
}

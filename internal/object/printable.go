package object

import (
	"strings"
	"unicode"
)

// Printable keeps text from an object on one line, and from driving a terminal.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\t' {
			return '?'
		}
		return r
	}, s)
}

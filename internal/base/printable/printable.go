// Package printable makes text from an object safe to show.
package printable

import (
	"strings"
	"unicode"
)

// Line keeps s on one line, and from driving a terminal.
func Line(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\t' {
			return '?'
		}
		return r
	}, s)
}

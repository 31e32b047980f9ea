package usertext

import (
	"errors"
	"fmt"
	"iter"
	"strings"
	"unicode/utf8"
)

// An Error is a mistake at a place in a text.
type Error struct {
	File         string // empty if the text has no name
	Line, Column int    // from 1; the column counts characters
	Source       string // the line itself
	Message      string
}

// Error returns the place and the message, then the line with a caret under the mistake.
func (e *Error) Error() string {
	place := fmt.Sprintf("line %d, column %d", e.Line, e.Column)
	if e.File != "" {
		place = fmt.Sprintf("%s:%d:%d", e.File, e.Line, e.Column)
	}
	// Hex and classic filters come as one very long line.
	const margin = 80
	source := []rune(e.Source)
	at := min(max(e.Column-1, 0), len(source))
	before := strings.Map(visible, string(source[max(at-margin, 0):at]))
	after := strings.Map(visible, string(source[at:min(at+margin, len(source))]))
	return fmt.Sprintf("%s: %s\n    %s%s\n    %*s^", place, e.Message, before, after, utf8.RuneCountInString(before), "")
}

// visible keeps the caret aligned, and escape sequences away from the terminal.
func visible(r rune) rune {
	if r < ' ' {
		return ' '
	}
	return r
}

// Errorf returns an [*Error] at a byte offset in the line.
func (l Line) Errorf(offset int, format string, args ...any) error {
	column := utf8.RuneCountInString(l.Text[:min(offset, len(l.Text))]) + 1
	return &Error{Line: l.Number, Column: column, Source: l.Text, Message: fmt.Sprintf(format, args...)}
}

// InFile returns err with the name of the file that it is about.
func InFile(name string, err error) error {
	if err == nil {
		return nil
	}
	if mistake, ok := errors.AsType[*Error](err); ok {
		mistake.File = name
		return mistake
	}
	return fmt.Errorf("%s: %w", name, err)
}

// Suggest returns ` (did you mean "x"?)` for the candidate nearest to word, or
// "" if none is near.
func Suggest(word string, candidates iter.Seq[string]) string {
	best, least := "", min(1+len(word)/4, 3)+1
	for candidate := range candidates {
		if max(len(word)-len(candidate), len(candidate)-len(word)) > least || candidate == word {
			continue
		}
		d := distance(strings.ToLower(word), strings.ToLower(candidate))
		if d < len(word) && (d < least || d == least && candidate < best) {
			best, least = candidate, d
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf(" (did you mean %q?)", best)
}

// distance counts the insertions, deletions, substitutions and swaps of
// neighbours that turn a into b.
func distance(a, b string) int {
	const longest = 100 // keeps the quadratic cost small; nobody types longer names
	if len(a) > longest || len(b) > longest {
		return longest
	}
	var older, old, row [longest + 1]int
	for i := range len(a) + 1 {
		older, old = old, row
		for j := range len(b) + 1 {
			switch {
			case i == 0 || j == 0:
				row[j] = i + j
			case a[i-1] == b[j-1]:
				row[j] = old[j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				row[j] = 1 + min(old[j], row[j-1], older[j-2])
			default:
				row[j] = 1 + min(old[j], row[j-1], old[j-1])
			}
		}
	}
	return row[len(b)]
}

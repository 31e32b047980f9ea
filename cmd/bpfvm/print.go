package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// printJSON prints v on one line.
func printJSON(out io.Writer, v any) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false) // messages quote instructions, which are full of < and >
	return encoder.Encode(v)
}

// hexR0 writes r0 in lower-case hex, without leading zeros.
func hexR0(r0 uint64) string { return fmt.Sprintf("%#x", r0) }

// indent moves all but the first line of a message to the right.
func indent(message string) string { return strings.ReplaceAll(message, "\n", "\n    ") }

// plural returns "1 packet" or "2 packets".
func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func isTerminal(file *os.File) bool {
	return term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

// A colour is an ANSI terminal's.
type colour int

const (
	red   colour = 31
	green colour = 32
)

// colourful says whether standard output is a terminal that wants colour.
var colourful = isTerminal(os.Stdout) && os.Getenv("NO_COLOR") == ""

// paint colours text for standard output.
func (c colour) paint(text string) string {
	if !colourful {
		return text
	}
	return fmt.Sprintf("\x1b[%dm%s\x1b[0m", c, text)
}

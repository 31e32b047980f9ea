// Package usertext reads text as people save it, and points at mistakes in it.
package usertext

import (
	"bytes"
	"iter"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize is the most bytes that a file of text may have. Parsing takes many times that in memory.
const MaxSize = 64 << 20

// Decode returns data as UTF-8 with "\n" line ends and no byte-order mark or colour. It
// reads UTF-8, UTF-16 with or without a mark, and UTF-32 with one. Bytes of a
// legacy code page pass unchanged: they are harmless in a comment, and a
// mistake that the parser reports anywhere else.
func Decode(data []byte) string {
	if wide := wideEncoding(data); wide != nil {
		// These decoders replace what they cannot read, and never fail.
		data, _ = wide.NewDecoder().Bytes(data)
	}
	// A DOS editor may end the file with Ctrl-Z.
	s := strings.TrimSuffix(string(data), "\x1a")
	if strings.Contains(s, "\r") || strings.Contains(s, "\ufeff") {
		s = cleaner.Replace(s)
	}
	if strings.Contains(s, "\x1b") || strings.Contains(s, "`") {
		s = pasteResidue.ReplaceAllString(s, "")
	}
	return s
}

// pasteResidue matches a terminal's colour codes, and the fences of Markdown.
var pasteResidue = regexp.MustCompile("(?m)\x1b\\[[0-9;]*[mK]|^```\\w*$")

// cleaner drops marks wherever they are, since joining files leaves them in the middle.
var cleaner = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "")

func wideEncoding(data []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(data, []byte{0xff, 0xfe, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0, 0, 0xfe, 0xff}):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), mostlyASCII16(data, 0):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), mostlyASCII16(data, 1):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// mostlyASCII16 reports whether data looks like UTF-16 whose low bytes come at
// the given place in each pair. Bytecode does not: it has pairs of zeros.
func mostlyASCII16(data []byte, low int) bool {
	if len(data)%2 != 0 {
		return false
	}
	ascii := 0
	for i := 0; i < len(data); i += 2 {
		if data[i+1-low] != 0 {
			continue
		}
		if isControl(rune(data[i+low])) {
			return false
		}
		ascii++
	}
	return ascii > len(data)/4
}

// Is reports whether data is text in an encoding that [Decode] reads. A few stray
// control characters do not make UTF-8 binary, so that a parser can point at them.
func Is(data []byte) bool {
	s, controls := Decode(data), 0
	for _, c := range []byte(s) {
		if isControl(rune(c)) {
			controls++
		}
	}
	return controls == 0 || controls <= len(s)/32 && utf8.ValidString(s)
}

func isControl(r rune) bool { return r < ' ' && !strings.ContainsRune("\t\n\v\f\r\x1a\x1b", r) }

// A Line is one line of a text.
type Line struct {
	Number int // from 1
	Text   string
}

// Lines splits decoded text into lines.
func Lines(s string) iter.Seq[Line] {
	return func(yield func(Line) bool) {
		number := 0
		for line := range strings.Lines(s) {
			number++
			if !yield(Line{number, strings.TrimSuffix(line, "\n")}) {
				return
			}
		}
	}
}

// Uncommented returns the line up to the first "#", ";" or "//", with [PlainSpaces].
func (l Line) Uncommented() string {
	code, _, _ := strings.Cut(l.Text, "//")
	if i := strings.IndexAny(code, "#;"); i >= 0 {
		code = code[:i]
	}
	return PlainSpaces(code)
}

// PlainSpaces replaces the spaces that web pages use with as many bytes of
// ordinary ones, so that offsets stay the same.
func PlainSpaces(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return s
	}
	return spaces.Replace(s)
}

var spaces = strings.NewReplacer("\u00a0", "  ", "\u2002", "   ", "\u2003", "   ", "\u2009", "   ", "\u200b", "   ", "\u202f", "   ", "\u3000", "   ")

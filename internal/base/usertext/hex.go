package usertext

import (
	"encoding/binary"
	"encoding/hex"
	"iter"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// A Field is a piece of a line.
type Field struct {
	Text   string
	Offset int // in bytes
}

// Fields splits s at white space and at the given separators, which are not hex digits.
func Fields(s, separators string) iter.Seq[Field] {
	return func(yield func(Field) bool) {
		start := -1
		for i, r := range s + " " {
			separates := !isHexDigit(r) && (unicode.IsSpace(r) || strings.ContainsRune(separators, r))
			switch {
			case !separates && start < 0:
				start = i
			case separates && start >= 0:
				if !yield(Field{s[start:i], start}) {
					return
				}
				start = -1
			}
		}
	}
}

// Hex reads bytes written in hex, in decoded text: see [Line.AppendHex].
func Hex(s string) ([]byte, error) { return HexWords(s, nil) }

// HexWords is like Hex, but stores each 64-bit number in the given order.
func HexWords(s string, words binary.ByteOrder) (data []byte, err error) {
	for line := range Lines(s) {
		if data, err = line.AppendHex(data, words); err != nil {
			return nil, err
		}
	}
	return data, nil
}

// hexSeparators are what may come between groups of hex digits, besides white space.
const hexSeparators = `,"\`

var punctuatedHex = regexp.MustCompile(`^[[:xdigit:]]{2}([:-][[:xdigit:]]{2})+$`)

func isHexDigit(r rune) bool { return '0' <= r && r <= '9' || 'a' <= r|0x20 && r|0x20 <= 'f' }

// AppendHex appends the bytes on a line: pairs of digits, alone or in groups, as
// in "b7 00", "b700", "b7:00", "0xb7, 0x0" or "\xb7\x00". If words is not nil,
// "0x" and 16 digits are one number, stored in that order.
func (l Line) AppendHex(data []byte, words binary.ByteOrder) ([]byte, error) {
	for field := range Fields(l.Uncommented(), hexSeparators) {
		digits, prefixed := strings.CutPrefix(strings.ToLower(field.Text), "0x")
		switch {
		case prefixed && len(digits) == 1:
			digits = "0" + digits
		case field.Offset > 0 && l.Text[field.Offset-1] == '\\':
			digits = strings.TrimPrefix(digits, "x")
		case len(digits) > 2 && !isHexDigit(rune(digits[2])) && punctuatedHex.MatchString(digits):
			digits = strings.NewReplacer(":", "", "-", "").Replace(digits)
		}
		if i := strings.IndexFunc(digits, func(r rune) bool { return !isHexDigit(r) }); i >= 0 {
			return nil, l.Errorf(max(field.Offset+len(field.Text)-len(digits), field.Offset)+i, "%q is not a hex digit", []rune(digits[i:])[0])
		}
		if len(digits)%2 != 0 || digits == "" {
			return nil, l.Errorf(field.Offset, "each byte takes two hex digits, but here are %d", len(digits))
		}
		data, _ = hex.AppendDecode(data, []byte(digits)) // checked above
		if words != nil && prefixed && len(digits) == 16 {
			word, _ := strconv.ParseUint(digits, 16, 64)
			words.PutUint64(data[len(data)-8:], word)
		}
	}
	return data, nil
}

package assembler

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

type tokenKind uint8

const (
	tokenEnd      tokenKind = iota // of the line
	tokenWord                      // a keyword, directive or symbol
	tokenRegister                  // r1, %r1, w1 or %fp
	tokenNumber
	tokenString // with its quotes
	tokenSign   // any other single character
)

// A token is a piece of a line. An operator such as "s>>=" is several tokens,
// so that spacing never matters.
type token struct {
	kind   tokenKind
	text   string // as written
	folded string // in lower case, and a register without its "%"
	offset int    // in the line
}

func (t token) is(folded string) bool { return t.folded == folded }

// String describes the token in a message.
func (t token) String() string {
	if t.kind == tokenEnd {
		return "the end of the line"
	}
	return strconv.Quote(t.text)
}

// name returns the symbol that the token can name. C allows a variable called r1.
func (t token) name() (name string, ok bool) {
	if t.kind == tokenString {
		name, ok = unquote(t.text)
		return name, ok && name != "" && !strings.Contains(name, "\x00")
	}
	return t.text, t.kind == tokenWord || t.kind == tokenRegister && t.text[0] != '%'
}

// A lexer splits lines into tokens. It remembers whether a /* comment is open.
type lexer struct{ inComment bool }

// maxTokens bounds the memory that one line takes.
const maxTokens = 1 << 20

// split appends the tokens of line[from:], stopping at maxTokens, and then a tokenEnd.
func (l *lexer) split(list []token, line string, from int) []token {
	end := from
	for at := from; at < len(line) && len(list) < maxTokens; {
		rest := line[at:]
		r, size := utf8.DecodeRuneInString(rest)
		switch {
		case l.inComment:
			if strings.HasPrefix(rest, "*/") {
				l.inComment, size = false, 2
			}
		case strings.HasPrefix(rest, "/*"):
			l.inComment, size = true, 2
		case r == '#', strings.HasPrefix(rest, "//"):
			size = len(rest)
		case unicode.IsSpace(r), r == '\u200b':
		default:
			t := scan(rest)
			t.offset, size = at, len(t.text)
			list, end = append(list, t), at+size
		}
		at += size
	}
	return append(list, token{kind: tokenEnd, offset: end})
}

// scan returns the token that s starts with.
func scan(s string) token {
	r, size := utf8.DecodeRuneInString(s)
	switch {
	case r == '"':
		return token{kind: tokenString, text: s[:stringLength(s)]}
	case r == '%':
		t := scanWord(s[1:])
		if t.is("fp") {
			t.kind, t.folded = tokenRegister, "r10"
		}
		if t.kind == tokenRegister {
			t.text = s[:1+len(t.text)]
			return t
		}
	case r == '\u2212', r == '\u2013': // what word processors and PDFs make of a minus
		return token{kind: tokenSign, text: s[:size], folded: "-"}
	case inWord(r):
		return scanWord(s)
	}
	return token{kind: tokenSign, text: s[:size], folded: s[:size]}
}

func inWord(r rune) bool {
	return r == '_' || r == '.' || r == '$' || unicode.IsLetter(r) || unicode.IsDigit(r)
}

func scanWord(s string) token {
	if end := strings.IndexFunc(s, func(r rune) bool { return !inWord(r) }); end >= 0 {
		s = s[:end]
	}
	t := token{kind: tokenWord, text: s, folded: strings.ToLower(s)}
	switch {
	case s == "":
	case isDigits(s[:1]):
		t.kind = tokenNumber
	case (t.folded[0] == 'r' || t.folded[0] == 'w') && isDigits(s[1:]):
		t.kind = tokenRegister
	}
	return t
}

func isDigits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

// stringLength returns the length of the quoted string that s starts with, or
// of all of s if the string is not closed.
func stringLength(s string) int {
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(s)
}

// unquote returns the bytes of a string token, with an assembler's escapes:
// those of C, where octal takes one to three digits.
func unquote(quoted string) (s string, ok bool) {
	var out []byte
	for rest := quoted[1:]; rest != ""; {
		c := rest[0]
		rest = rest[1:]
		switch {
		case c == '"':
			return string(out), true
		case c != '\\' || rest == "":
			out = append(out, c)
		case strings.IndexByte(`abfnrtv\"'`, rest[0]) >= 0:
			out = append(out, "\a\b\f\n\r\t\v\\\"'"[strings.IndexByte(`abfnrtv\"'`, rest[0])])
			rest = rest[1:]
		default:
			base, alphabet, most := 8, "01234567", 3
			if rest[0] == 'x' {
				base, alphabet, most, rest = 16, "0123456789abcdefABCDEF", 2, rest[1:]
			}
			digits := rest[:min(most, len(rest))]
			digits = digits[:len(digits)-len(strings.TrimLeft(digits, alphabet))]
			n, err := strconv.ParseUint(digits, base, 8)
			if err != nil {
				return "", false
			}
			out, rest = append(out, byte(n)), rest[len(digits):]
		}
	}
	return "", false
}

package usertext

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestDecode(t *testing.T) {
	const clean = "r0 = 1 # größer\nexit\n"
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			saved, err := e.NewEncoder().Bytes([]byte(strings.ReplaceAll(clean, "\n", end)))
			if got := Decode(saved); err != nil || got != clean || !Is(saved) {
				t.Errorf("%v with %q: got %q, %v", e, end, got, err)
			}
		}
	}
	if Is([]byte("\xb7\x00\x21\x00\x2a\x00\x2a\x00\x95\x00\x00\x00\x00\x00\x00\x00")) {
		t.Error("bytecode passed for UTF-16")
	}
}

func TestErrorPointsAtTheCharacter(t *testing.T) {
	err := InFile("a.s", Line{3, "\té = x"}.Errorf(len("\té = "), "no %s", "x"))
	if want := "a.s:3:6: no x\n     é = x\n         ^"; err.Error() != want {
		t.Errorf("got\n%v\nwant\n%s", err, want)
	}
	long := Line{1, strings.Repeat("a", 5000) + "!" + strings.Repeat("a", 5000)}.Errorf(5000, "here").Error()
	if lines := strings.Split(long, "\n"); len(long) > 300 || strings.Index(lines[1], "!") != strings.Index(lines[2], "^") {
		t.Errorf("got\n%s", long)
	}
	if err := InFile("a.s", io.EOF); !errors.Is(err, io.EOF) || err.Error() != "a.s: EOF" {
		t.Errorf("got %v", err)
	}
}

func TestSuggest(t *testing.T) {
	for word, want := range map[string]string{"mvo": "mov", "exitt": "exit", "LDXD": "ldxb", "Done": "done", "frobnicate": "", "x": ""} {
		got := Suggest(word, slices.Values([]string{"mov", "exit", "ldxdw", "ldxb", "done", "y"}))
		if want == "" && got != "" || !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", word, got, want)
		}
	}
}

func TestHex(t *testing.T) {
	for _, s := range []string{"b7 00 2a", "B7002A", "b7:00:2a", "B7-00-2A", "0xb7, 0x0,\t0X2A,", `"\xb7\x00\x2a"`, "b7 # one\n\n00 ; two\n2a // three"} {
		if got, err := Hex(s); err != nil || string(got) != "\xb7\x00\x2a" {
			t.Errorf("%q: got %x, %v", s, got, err)
		}
	}
	for s, want := range map[string]string{
		"b7 0":           "line 1, column 4: each byte takes two",
		"b7\n0x2g":       "line 2, column 4: 'g' is not",
		"00000000: b700": "line 1, column 9: ':' is not",
		"0x":             "line 1, column 1: each byte",
	} {
		if _, err := Hex(s); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", s, err, want)
		}
	}
	if got, _ := (Line{1, "0x0000002a000000b7 0102030405060708"}).AppendHex(nil, binary.LittleEndian); string(got) != "\xb7\x00\x00\x00\x2a\x00\x00\x00\x01\x02\x03\x04\x05\x06\x07\x08" {
		t.Errorf("got %x", got)
	}
}

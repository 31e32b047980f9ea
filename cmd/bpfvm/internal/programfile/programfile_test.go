package programfile

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

// samples holds one program in each text format, and one filter.
var samples = map[string]Format{
	"r0 = 42\nexit\n":                                      Assembly,
	"add: mov %r0, 0x2a\nexit\n":                           Assembly,
	"deadbeef:\nmov %r0, 42\nexit\n":                       Assembly,
	"/* 1 2\n3 */ r0 = 42\nexit\n":                         Assembly,
	"0000000000000000 <main>:\n 0: r0 = 0x2a\n 1: exit\n":  Assembly,
	"   0: (b7) r0 = 42\n   1: (95) exit\n":                Assembly,
	"0: b7 00 00 00 2a 00 00 00 r0 = 42\n1: exit\n":        Assembly,
	"b7 00 00 00 2a 00 00 00\n95 00 00 00 00 00 00 00\n":   Hex,
	"b70000002a000000\n9500000000000000\n":                 Hex,
	"b70000002a0000009500000000000000\n":                   Hex,
	"b700 0000 2a00 0000 9500 0000 0000 0000\n":            Hex,
	"0x0000002a000000b7,\n0x0000000000000095,\n":           Hex,
	"b7\n00\n00\n00\n2a\n00\n00\n00\n9500000000000000\n":   Hex,
	"-- asm\nmov %r0, 42\nexit\n-- result\n0x2a\n":         DataFile,
	"(000) ld       #0x2a\n(001) ret      \n":              Classic,
	"{ 0x0, 0, 0, 0x0000002a },\n{ 0x16, 0, 0, 0x00 },\n":  Classic,
	"Warning: assuming Ethernet\n2\n0 0 0 42\n22 0 0 0\n":  Classic,
	"2,0 0 0 42,22 0 0 0,\n":                               Classic,
	"struct sock_filter f[] = {\n{0,0,0,42}, {22,0,0,0}};": Classic,
}

func inUTF16(s string) string {
	data := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(s)) {
		data = append(data, byte(unit), byte(unit>>8))
	}
	return string(data)
}

func TestTextAsPeopleSaveIt(t *testing.T) {
	program := asm.MustAssemble("r0 = 42; exit")
	for clean, format := range samples {
		for _, saved := range []string{
			clean, "\ufeff" + clean, inUTF16(clean), strings.ToUpper(clean), strings.TrimSpace(clean),
			strings.ReplaceAll(clean, "\n", "\r\n"), strings.ReplaceAll(clean, " ", "\t"), strings.ReplaceAll(clean, "\n", " \n\n  "),
			strings.ReplaceAll(clean, " ", "\u00a0"), "```asm\n\x1b[1;32m" + clean + "\x1b[0m\n```",
			"# a comment\n; another\n// caf\xe9\n" + clean, strings.ReplaceAll(clean, "\n", " # a comment\n"),
		} {
			p, err := Parse("sample", []byte(saved), Options{})
			if err != nil || p.Format != format {
				t.Errorf("%q: got %+v, %v, want %s", saved, p, err, format)
				continue
			}
			o, err := p.Object()
			if err != nil || format == Classic && p.Filter.String() != "(000) ld       #0x2a\n(001) ret      \n" || format != Classic && !slices.Equal(o.Code, program) {
				t.Errorf("%q: got %+v, %v", saved, o, err)
			}
		}
	}
}

func TestAMistakeGoesToTheRightParser(t *testing.T) {
	for source, want := range map[string]string{
		"b7 00 0z 00":                            "f:1:8: 'z' is not a hex digit",
		"b70000002a00000":                        "f:1:1: each byte takes two hex digits",
		"b7 00 00":                               "f: bytecode has 3 bytes",
		"2\n6 0 0\n6 0 0 0":                      "f:2:1: an instruction has 4 numbers",
		"3\n6 0 0 1\n":                           "f:1:1: the count is 3",
		"(000) rte #1":                           `f:1:7: unknown instruction "rte" (did you mean "ret"?)`,
		"add %r0\nexit":                          `f:1:8: expected ","`,
		"r0 = 1 # and now a stray NUL\nexit\x00": `f:2:5: expected the end of the line, found "\x00"`,
		"\x95\x00\x00":                           "f: this is not an ELF object or text",
		"\x7fELF":                                "f: the ELF file is damaged",
		"\x1f\x8b\x08\x00\x00":                   "f: this is compressed",
	} {
		if _, err := Parse("f", []byte(source), Options{}); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", source, err, want)
		}
	}
}

func TestByteOrderOfBytecode(t *testing.T) {
	for _, c := range []struct {
		source       string
		stored, want isa.ByteOrder
	}{
		{"r0 = *(u8 *)(r10 - 8); exit", isa.BigEndian, isa.BigEndian},
		{"r1 = 1; exit", isa.BigEndian, isa.BigEndian},
		{"r0 = 1; exit", isa.BigEndian, isa.LittleEndian},              // valid either way
		{"r10 = r1; r0 = 1; exit", isa.LittleEndian, isa.LittleEndian}, // a mistake, not r1 = r10
	} {
		p, err := Parse("f", isa.Encode(asm.MustAssemble(c.source), c.stored), Options{})
		if err != nil || p.object.ByteOrder != c.want {
			t.Errorf("%s: got %+v, %v, want %v", c.source, p, err, c.want)
		}
	}
}

// FuzzParse reaches the parser of every format.
func FuzzParse(f *testing.F) {
	for sample := range samples {
		f.Add([]byte(sample))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := Parse("f", data, Options{})
		if err == nil {
			_, err = p.Object()
		}
		if err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}

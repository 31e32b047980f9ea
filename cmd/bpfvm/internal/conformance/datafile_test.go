package conformance

import (
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/isa"
)

func TestParse(t *testing.T) {
	f, err := Parse("# a test\n--  C\n--i;\n-- ASM # unused\nexit\n--raw\n0x2a000000b7\n9500000000000000\n149\n\t-- Mem\n01 02 # two\n03\n-- result\n\n0X2A\n-- no register offset\ncall\n")
	if err != nil {
		t.Fatal(err)
	}
	o, err := f.Object("a.data")
	if err != nil || len(o.Code) != 3 || isa.Format(o.Code, 0) != "r0 = 42" || o.Code[1] != o.Code[2] || isa.Format(o.Code, 1) != "exit" {
		t.Errorf("got %+v, %v", o, err)
	}
	if string(f.Memory) != "\x01\x02\x03" || f.Result != 42 || !f.HasResult || f.Fails {
		t.Errorf("got %+v", f)
	}
}

func TestMistakes(t *testing.T) {
	for source, want := range map[string]string{
		"exit":                                "line 1, column 1: expected a section",
		"-- mem\n00":                          "there is no program",
		"-- asm\nexit\n-- asm":                "line 3, column 1: this section already began on line 1",
		"-- raw\n95 00 00":                    "line 2, column 1: expected a 64-bit word or eight bytes",
		"-- asm\nexit\n-- mem\n0z":            "line 4, column 2: 'z' is not a hex digit",
		"-- asm\nexit\n-- result":             "line 3, column 1: no number follows",
		"-- asm\nexit\n-- result\n1\n 2":      "line 5, column 2: expected one 64-bit number",
		"-- asm\nexit\n-- result\n1\n--error": `line 3, column 1: a test has either`,
	} {
		if _, err := Parse(source); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", source, err, want)
		}
	}
}

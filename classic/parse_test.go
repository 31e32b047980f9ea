package classic_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/isa"
)

// parse reads a filter, with "/" between the lines of a listing.
func parse(t *testing.T, source string) classic.Filter {
	t.Helper()
	filter, err := classic.Parse(strings.ReplaceAll(source, " / ", "\n"))
	if err != nil {
		t.Fatal(err)
	}
	return filter
}

var spellings = []string{
	"(000) ldh      [type]\n(001) jeq      #0x4             jt 2\tjf 3\n(002) ja       0\n(003) ret      #-1\n",
	"LDH [-4092] # the type\nJEQ #4 JT 2 JF 3 ; outgoing\n/* again */ JA 0\nRET #0XFFFFFFFF",
	"{ 0x28, 0, 0, 0xfffff004 },\n{ 0x15, 0, 1, 0x00000004 },\n{ 0x5, 0, 0, 0xfffffffd },\n{ 0x6, 0, 0, 0xffffffff },\n",
	"static struct sock_filter code[] = { {40,0,0,-4092}, {21,0,1,4},\n{5,0,0,-3}, {6,0,0,-1} };",
	"reading from file a.pcap, link-type EN10MB (Ethernet)\n4\n40 0 0 4294963204\n21 0 1 4\n5 0 0 4294967293\n6 0 0 4294967295\n",
	"'4,40 0 0 4294963204, 21 0 1 4,5 0 0 4294967293,6 0 0 4294967295,'",
}

func TestParse(t *testing.T) {
	want := classic.Filter{{Op: 0x28, K: 0xfffff004}, {Op: 0x15, Jf: 1, K: 4}, {Op: 0x05, K: 0xfffffffd}, {Op: 0x06, K: 0xffffffff}}
	for _, source := range spellings {
		if got := parse(t, source); !slices.Equal(got, want) {
			t.Errorf("%q: got %+v", source, got)
		}
	}
	if got := want.String(); got != spellings[0] {
		t.Errorf("got\n%s", got)
	}
	if got, err := classic.Decode([]byte("\x00\x15\x00\x01\x00\x00\x00\x04"), isa.BigEndian); err != nil || !slices.Equal(got, want[1:2]) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestParseMistakes(t *testing.T) {
	for source, want := range map[string]string{
		"1\n6 0 256 0":                "line 2, column 5: 256 does not fit in 8 bits",
		"1,6 0 0 4294967296":          "line 1, column 9: 4294967296 does not fit in 32 bits",
		"1,6 0 0 -2147483649":         "line 1, column 9: -2147483649 does not fit in 32 bits",
		"1,6 -1 0 0":                  "line 1, column 5: -1 does not fit in 8 bits",
		"2,6 0 0 0":                   "line 1, column 1: the count is 2, but 1 instructions follow",
		"6 0 0 0":                     "line 1, column 1: expected the number of instructions first",
		"{ 0x6, 0, 0, BPF_K },":       `line 1, column 14: "BPF_K" is not a number`,
		"{ 0x6, 0, 0 },":              "line 1, column 3: an instruction has 4 numbers",
		"(000) ldh [12]\n(002) ret":   "line 2, column 2: this is instruction 1, not 002",
		"ldh 12":                      `line 1, column 5: expected "ldh [k]" or "ldh [x + k]"`,
		"ld [prto]":                   `line 1, column 5: "prto" is neither an offset nor ancillary data (did you mean "proto"?)`,
		"jeq #1":                      "line 1, column 5: jeq needs two targets",
		"jeq #1 jt 0 jf 1":            "line 1, column 11: a conditional jump here can only reach instructions 1 to 256",
		"jeq #1 jt 1 jf 257":          "line 1, column 16: a conditional jump here can only reach",
		"add #1 jt 1 jf 1":            "line 1, column 11: add is not a conditional jump",
		"ret #0x10000000000000000000": "line 1, column 6: 0x10000000000000000000 does not fit",
	} {
		_, err := classic.Parse(source)
		if _, ok := errors.AsType[*asm.Error](err); !ok || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", source, err, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	check := func(translate func(classic.Filter) ([]isa.Instruction, error), cases map[string]string) {
		for source, want := range cases {
			if _, err := translate(parse(t, source)); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %v, want %s", source, err, want)
			}
		}
	}
	check(classic.Filter.Translate, map[string]string{
		"0":                      "no instructions",
		"2,255 0 0 0,6 0 0 0":    "instruction 0: unknown opcode 0xff",
		"ret / ld #1":            "instruction 1: execution runs off the end",
		"st M[16] / ret":         "there is no M[16]",
		"mod #0 / ret":           "divides by the constant 0",
		"jeq #0 jt 1 jf 2 / ret": "instruction 2, is outside the filter",
		"ja -1 / ret":            "instruction -1, is outside the filter",
		"ld [mark] / ret":        "use TranslateWithMetadata",
	})
	check(classic.Filter.TranslateSeccomp, map[string]string{
		"ldh [0] / ret":                        "only 32-bit loads",
		"ld [x + 0] / ret":                     "only 32-bit loads",
		"ld [2] / ret":                         "multiples of 4 below 64",
		"ld [64] / ret":                        "multiples of 4 below 64",
		"mod #2 / ret":                         "does not allow mod",
		"lsh #32 / ret":                        "a shift by 32",
		"ja 0":                                 "a jump backwards",
		strings.Repeat("ret / ", 4096) + "ret": "limit is 4096",
	})
}

func FuzzParse(f *testing.F) {
	for _, source := range spellings {
		f.Add(source)
	}
	f.Fuzz(func(t *testing.T, source string) {
		filter, err := classic.Parse(source)
		if err != nil || filter.Validate() != nil {
			return
		}
		if _, err := filter.TranslateWithMetadata(); err != nil {
			t.Errorf("a valid filter does not translate: %v", err)
		}
		if again, err := classic.Parse(filter.String()); err != nil || again.String() != filter.String() {
			t.Errorf("%v came back as %v, %v", filter, again, err)
		}
	})
}

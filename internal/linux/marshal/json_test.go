package marshal

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/isa"
)

var (
	char   = &btf.Int{Name: "char", Size: 1, Encoding: btf.Signed}
	u8     = &btf.Int{Name: "unsigned char", Size: 1}
	u16    = &btf.Int{Name: "unsigned short", Size: 2}
	s32    = &btf.Int{Name: "int", Size: 4, Encoding: btf.Signed}
	be16   = &btf.Const{Type: &btf.Typedef{Name: "__be16", Type: &btf.Typedef{Name: "__u16", Type: u16}}}
	colour = &btf.Enum{Name: "colour", Size: 4, Signed: true, Values: []btf.EnumValue{{Name: "RED", Value: 1}, {Name: "NONE", Value: 1<<64 - 1}}}
	header = &btf.Struct{Name: "header", Size: 4, Members: []btf.Member{
		{Name: "low", Type: u8, BitfieldSize: 3}, {Name: "high", Type: s32, Offset: 3, BitfieldSize: 13},
		{Offset: 16, Type: &btf.Union{Size: 2, Members: []btf.Member{{Name: "port", Type: be16}, {Name: "bytes", Type: array(u8, 2)}}}},
		{Name: "rest", Type: array(u8, 0), Offset: 32},
	}}
)

func array(t btf.Type, n uint32) *btf.Array { return &btf.Array{Type: t, Nelems: n} }

func parse(source string, t btf.Type, size int, order isa.ByteOrder) ([]byte, error) {
	decoder := json.NewDecoder(strings.NewReader(source))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		return nil, err
	}
	data := make([]byte, size)
	return data, FromJSON("x", value, t, data, order)
}

var cases = []struct {
	typ         btf.Type
	little, big string // in hex
	json        string
	spellings   []string
}{
	{s32, "feffffff", "fffffffe", "-2", []string{`"0xfffffffe"`, "4294967294", `"-02"`}},
	{nil, "0102", "0201", "513", nil},
	{nil, "010203", "010203", `{"hex":"010203"}`, nil},
	{&btf.Int{Size: 16}, strings.Repeat("ff", 16), strings.Repeat("ff", 16), "340282366920938463463374607431768211455", []string{"-1"}},
	{&btf.Int{Size: 1, Encoding: btf.Bool}, "01", "01", "true", []string{"1"}},
	{be16, "0050", "0050", "80", []string{`{"hex":"00 50"}`}},
	{colour, "ffffffff", "ffffffff", `"NONE"`, []string{"-1"}},
	{colour, "07000000", "00000007", "7", nil},
	{&btf.Pointer{Target: header}, "1000000000000080", "8000000000000010", `"0x8000000000000010"`, nil},
	{&btf.Float{Size: 4}, "0000c03f", "3fc00000", "1.5", nil},
	{array(char, 4), "68690000", "68690000", `"hi"`, []string{"[104,105]"}},
	{array(char, 4), "68006900", "68006900", "[104,0,105,0]", nil},
	{array(u8, 8), "6361740000000000", "6361740000000000", `"cat"`, nil},
	{array(u8, 4), "0a000001", "0a000001", "[10,0,0,1]", []string{`"10.0.0.1"`}},
	{array(u8, 6), "02000000000a", "02000000000a", "[2,0,0,0,0,10]", []string{`"02:00:00:00:00:0A"`}},
	{array(be16, 8), "fd00" + strings.Repeat("00", 13) + "01", "fd00" + strings.Repeat("00", 13) + "01", "[64768,0,0,0,0,0,0,1]", []string{`"fd00::1"`}},
	{header, "f5ff0050", "bffe0050", `{"low":5,"high":-2,"port":80,"bytes":[0,80]}`, []string{`{"port":80,"high":-2,"low":5}`}},
}

func TestBothWays(t *testing.T) {
	for _, c := range cases {
		for order, digits := range map[isa.ByteOrder]string{isa.LittleEndian: c.little, isa.BigEndian: c.big} {
			data, _ := hex.DecodeString(digits)
			if got := string(ToJSON(c.typ, data, order)); got != c.json {
				t.Errorf("%s, %v-endian: got %s, want %s", digits, order, got, c.json)
			}
			for _, source := range append(c.spellings, c.json) {
				if got, err := parse(source, c.typ, len(data), order); err != nil || !bytes.Equal(got, data) {
					t.Errorf("%s, %v-endian: got %x, %v, want %s", source, order, got, err, digits)
				}
			}
		}
	}
}

func TestMistakes(t *testing.T) {
	for _, c := range []struct {
		typ          btf.Type
		source, want string
	}{
		{u8, "256", "x: 256 does not fit in 8 bits"},
		{u8, "-129", "does not fit"},
		{u8, "1.5", "it needs a whole number, not 1.5"},
		{u16, `{"hex":"00"}`, "it has 2 bytes, not 1"},
		{colour, `"REd"`, `"REd" is not a value of enum colour (did you mean "RED"?)`},
		{header, `{"prot":1}`, `struct header has no field "prot" (did you mean "port"?)`},
		{header, `{"low":8}`, "x.low: 8 does not fit in 3 bits"},
		{header, `{"bytes":[1,null]}`, "x.bytes[1]: it needs a whole number"},
		{header, `3`, "some of the fields low, high, port, bytes"},
		{array(char, 2), `"abc"`, "room for 2 bytes"},
		{array(u16, 2), `[1,2,3]`, "up to 2 values"},
	} {
		if _, err := parse(c.source, c.typ, sizeOf(c.typ), isa.LittleEndian); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %s", c.source, err, c.want)
		}
	}
}

func TestDamagedTypesFallBackToHex(t *testing.T) {
	itself, unnamed, loop := &btf.Struct{Size: 3}, &btf.Union{Size: 3}, &btf.Typedef{}
	itself.Members = []btf.Member{{Name: "a", Type: itself}, {Name: "b", Type: itself}}
	unnamed.Members, loop.Type = []btf.Member{{Type: unnamed}, {Type: unnamed}}, loop
	for _, typ := range []btf.Type{itself, unnamed, loop, array(itself, 1<<31)} {
		if got := string(ToJSON(typ, []byte{1, 2, 3}, isa.LittleEndian)); got != `{"hex":"010203"}` {
			t.Errorf("got %.100s", got)
		}
	}
}

// FuzzRoundTrip checks that whatever is formatted parses back, and that no JSON makes FromJSON panic.
func FuzzRoundTrip(f *testing.F) {
	for i, c := range cases {
		f.Add(uint8(i), []byte(c.json), true)
	}
	f.Fuzz(func(t *testing.T, which uint8, input []byte, big bool) {
		c, order := cases[int(which)%len(cases)], map[bool]isa.ByteOrder{true: isa.BigEndian}[big]
		data := make([]byte, len(c.little)/2)
		_, _ = parse(string(input), c.typ, len(data), order)
		copy(data, input)
		formatted := ToJSON(c.typ, data, order)
		if back, err := parse(string(formatted), c.typ, len(data), order); err != nil || !bytes.Equal(back, data) {
			t.Errorf("%x became %s, then %x, %v", data, formatted, back, err)
		}
	})
}

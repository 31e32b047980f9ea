package isa

import (
	"bytes"
	"errors"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

var exit = Instruction{Opcode: 0x95}

func TestEncodingInBothOrders(t *testing.T) {
	// RFC 9669 section 3.1 gives r1 += 0x11223344. The second slot covers the other fields.
	code := []Instruction{{Opcode: 0x07, Dst: R1, Imm: 0x11223344}, {Opcode: 0x79, Dst: R2, Src: R10, Offset: -8}}
	for order, want := range map[ByteOrder]string{
		LittleEndian: "\x07\x01\x00\x00\x44\x33\x22\x11\x79\xa2\xf8\xff\x00\x00\x00\x00",
		BigEndian:    "\x07\x10\x00\x00\x11\x22\x33\x44\x79\x2a\xff\xf8\x00\x00\x00\x00",
	} {
		if got := Encode(code, order); string(got) != want {
			t.Errorf("%v: encoded as %x, want %x", order, got, want)
		}
		if got, err := Decode([]byte(want), order); err != nil || !slices.Equal(got, code) {
			t.Errorf("%v: decoded as %v, %v", order, got, err)
		}
	}
	if _, err := Decode(make([]byte, 9), LittleEndian); err == nil {
		t.Error("a partial slot was decoded")
	}
}

func TestNoRowHidesAnother(t *testing.T) {
	for form := range Forms() {
		ins := form.Fixed
		if form.Has(OperandImm) {
			ins.Imm = 1
		}
		if got := ins.Form(); got != form {
			t.Errorf("%q decodes as %+v", form.Mnemonic, got)
		}
		for placeholder := range placeholders {
			if strings.Contains(form.Mnemonic, placeholder) != strings.Contains(form.LLVM, placeholder) {
				t.Errorf("only one of %q and %q has %s", form.Mnemonic, form.LLVM, placeholder)
			}
		}
	}
}

// TestAgainstTheRegistry compares the table, both ways, with Appendix A of the RFC.
func TestAgainstTheRegistry(t *testing.T) {
	rfc, err := os.ReadFile(testenv.Shared(t, "spec", "rfc9669.txt"))
	if err != nil {
		t.Fatal(err)
	}
	row := regexp.MustCompile(`(?m)^(0x\w\w)\t(\w+)\t(\w+)\t(\w+)\t.*\t(base\d\d|atomic\d\d|divmul\d\d|packet)\t`)
	field := func(s string) int64 {
		if s == "any" {
			return 3
		}
		n, err := strconv.ParseInt(s, 0, 32)
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	listed := map[*Form]bool{}
	for _, m := range row.FindAllStringSubmatch(string(rfc), -1) {
		ins := Instruction{Opcode: uint8(field(m[1])), Src: Register(field(m[2])), Offset: int16(field(m[3])), Imm: int32(field(m[4]))}
		if ins.Opcode == 0 {
			continue // the second slot of a wide instruction
		}
		form := ins.Form()
		if listed[form] = true; form == nil || form.Group.String() != m[5] {
			t.Errorf("the RFC has %q, and the table %+v", m[0], form)
		}
	}
	for form := range Forms() {
		// The appendix omits the sign-extending loads of section 5.2.
		if !listed[form] && form.Group <= Packet && form.Op != LoadSX {
			t.Errorf("%q is not in the RFC", form.Mnemonic)
		}
	}
}

func TestValidate(t *testing.T) {
	wide := Instruction{Opcode: 0x18}
	for want, code := range map[string][]Instruction{
		"instruction 0: unknown opcode 0xff":           {{Opcode: 0xff}, exit},
		"does not use its src field":                   {{Opcode: 0x07, Src: R1}, exit},
		"does not use its imm field":                   {{Opcode: 0x95, Imm: 1}},
		"has no meaning with offset 2":                 {{Opcode: 0x3f, Offset: 2}, exit},
		"has no meaning with offset 32":                {{Opcode: 0xbc, Offset: 32}, exit},
		"has no meaning with imm 8":                    {{Opcode: 0xd4, Imm: 8}, exit},
		"has no meaning with src 7":                    {{Opcode: 0x18, Src: 7}, {}, exit},
		"addr_space_cast is not yet supported":         {{Opcode: 0xbf, Offset: 1, Imm: 1}, exit},
		"gotox is not yet supported":                   {{Opcode: 0x0d}, exit},
		"there is no register r11":                     {{Opcode: 0xb7, Dst: 11}, exit},
		"there is no register r15":                     {{Opcode: 0xbf, Src: 15}, exit},
		"there is no register r-1":                     {{Opcode: 0x8d, Imm: -1}, exit},
		"instruction 0: r10 is the frame pointer":      {{Opcode: 0x79, Dst: R10}, exit},
		"instruction 1: r10 is the frame pointer":      {exit, {Opcode: 0xdb, Src: R10, Imm: 0x01}, exit},
		"ends in the middle of a wide instruction":     {exit, wide},
		"reserved fields in the second half":           {wide, exit, exit},
		"next_imm is unused":                           {{Opcode: 0x18, Src: 1}, {Imm: 1}, exit},
		"instruction 2, is outside the program":        {{Opcode: 0x05, Offset: 1}, exit},
		"instruction -1, is outside the program":       {{Opcode: 0x85, Src: 1, Imm: -2}, exit},
		"is the second half of a wide instruction":     {{Opcode: 0x05, Offset: 1}, wide, {}, exit},
		"instruction 1: execution runs off the end of": {exit, {Opcode: 0x15, Offset: -2}},
	} {
		err := Validate(code)
		if _, ok := errors.AsType[*Error](err); !ok || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an *Error with %q", err, want)
		}
	}
	if Validate(nil) == nil {
		t.Error("an empty program is valid")
	}
	// r10 may be stored to, stored, and compared in an exchange. A jump may come last.
	if err := Validate([]Instruction{{Opcode: 0x7b, Dst: R10, Src: R10}, {Opcode: 0xdb, Src: R10, Imm: 0xf1}, {Opcode: 0x06, Imm: -3}}); err != nil {
		t.Error(err)
	}
}

func TestReadsAndWrites(t *testing.T) {
	const r0, r1, r2 Registers = 1, 2, 4
	for _, c := range []struct {
		ins           Instruction
		reads, writes Registers
	}{
		{Instruction{Opcode: 0x0f, Dst: R1, Src: R2}, r1 | r2, r1},
		{Instruction{Opcode: 0xbf, Dst: R1, Src: R2}, r2, r1},
		{Instruction{Opcode: 0x7b, Dst: R1, Src: R2}, r1 | r2, 0},
		{Instruction{Opcode: 0xdb, Dst: R1, Src: R2, Imm: 0x01}, r1 | r2, r2},
		{Instruction{Opcode: 0xdb, Dst: R1, Src: R2, Imm: 0xf1}, r0 | r1 | r2, r0},
		{Instruction{Opcode: 0xdb, Dst: R1, Src: R2, Imm: 0x100}, r2, r1},
		{Instruction{Opcode: 0x18, Dst: R1, Src: 2}, 0, r1},
		{Instruction{Opcode: 0x50, Src: R2}, r2, r0},
		{Instruction{Opcode: 0x8d, Imm: 2}, r2, 0},
	} {
		if reads, writes := c.ins.Reads(), c.ins.Writes(); reads != c.reads || writes != c.writes {
			t.Errorf("%+v reads %b and writes %b, want %b and %b", c.ins, reads, writes, c.reads, c.writes)
		}
	}
}

func TestGroups(t *testing.T) {
	if got, err := ParseGroups(" Base64, atomic64\tpacket,"); err != nil || got.Expand() != Base32|Base64|Atomic32|Atomic64|Packet {
		t.Errorf("got %v, %v", got.Expand(), err)
	}
	if got, err := ParseGroups(AllGroups.String()); err != nil || got != AllGroups {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := ParseGroups("base32,base16"); err == nil || !strings.Contains(err.Error(), `"base16"`) {
		t.Errorf("got %v", err)
	}
	var used Groups
	for form := range Forms() {
		used |= form.Group
	}
	if used != AllGroups {
		t.Errorf("the table uses %v, want %v", used, AllGroups)
	}

	code := []Instruction{{Opcode: 0x04}, {Opcode: 0x18}, {Imm: 1}, {Opcode: 0x24}, exit}
	if err := CheckGroups(code, Base64|DivMul64); err != nil {
		t.Error(err)
	}
	if refusal, ok := errors.AsType[*Error](CheckGroups(code, Base32|DivMul64)); !ok || refusal.Index != 1 {
		t.Errorf("got %v, want a refusal of instruction 1", refusal)
	}
}

// No group excludes another yet, so this follows the example of RFC 9669 section 7.4.
func TestExcludes(t *testing.T) {
	const example, legacy, v2 Groups = 1, 2, 4
	registry := []GroupInfo{{Group: example, Includes: legacy}, {Group: legacy}, {Group: v2, Includes: example, Excludes: legacy}}
	for given, want := range map[Groups]Groups{example: example | legacy, v2: v2 | example, v2 | legacy: v2 | example | legacy} {
		if got := expand(given, registry); got != want {
			t.Errorf("%b expands to %b, want %b", given, got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Encode([]Instruction{{Opcode: 0x18, Src: 2}, {Imm: -1}, {Opcode: 0x15, Offset: -3}, exit}, LittleEndian))
	f.Fuzz(func(t *testing.T, bytecode []byte) {
		code, err := Decode(bytecode, LittleEndian)
		if err != nil {
			return
		}
		if again := Encode(code, LittleEndian); !bytes.Equal(again, bytecode) {
			t.Errorf("%x came back as %x", bytecode, again)
		}
		valid := Validate(code) == nil
		for at, ins := range code {
			if text := Format(code, at); valid && ins.Opcode != 0 && strings.HasPrefix(text, ".quad") {
				t.Errorf("instruction %d is valid, but printed as data", at)
			}
		}
	})
}

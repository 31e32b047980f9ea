package isa

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite docs/instructions.md")

func TestReferenceIsFresh(t *testing.T) {
	const path = "../docs/instructions.md"
	if *update {
		if err := os.WriteFile(path, []byte(reference()), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	if page, err := os.ReadFile(path); err != nil || string(page) != reference() {
		t.Errorf("%s is not what the table gives (%v): run go generate ./isa", path, err)
	}
}

const introduction = `<!-- Generated from the table in package isa. Do not edit: run go generate ./isa. -->

# Instructions

These are all the encodings that bpfvm accepts: those of RFC 9669, and three extensions. A field that a row does not use
must be 0. ~addr_space_cast~ and ~gotox~ are refused as not yet supported.

In the two syntaxes, ~D~ and ~S~ are the registers in the dst and src fields, ~imm~ and ~off~ are the other two fields, and
~next~ is the imm of a second slot. A ~label~ is stored as a distance in slots from the next instruction: in off, or
in imm for a ~far_label~.

## Conformance groups

Both engines support every group. ~bpfvm inspect~ and ~isa.Needs~ tell which groups a program needs. ~--groups~ and
~Options.Groups~ refuse a program that needs any beyond a set and what that includes.

| Group | Instructions | Includes | Excludes | Status |
|---|---|---|---|---|
`

// chapters are in the order of the operations, each with the last that it covers.
var chapters = []struct {
	last         Op
	title, notes string
}{
	{ByteSwap, "Arithmetic", `A 32-bit operation clears the upper half of its result. A 64-bit one extends the sign of imm, even where it is unsigned.
Division by zero gives 0, and modulo by zero leaves dst. The minimum signed value divided by -1 is itself, with a modulo of 0.
A signed modulo takes the sign of dst. Shifts mask their count to the width. A byte swap clears the bits above its width.`},
	{MayGoto, "Jumps", "An ~s~ marks a signed comparison. ~may_goto~ falls through until a hidden allowance is spent, and then jumps."},
	{Exit, "Calls", `Arguments are in r1 to r5, the result is in r0, and r6 to r9 are preserved. A local function has its own 512-byte frame below r10.
The register of ~callx~ holds a code address or a helper's number. LLVM encodes it in dst since version 19, and in imm before.`},
	{LoadPacket, "Loads and stores", `The legacy packet loads put a big-endian value from the input in r0, and clobber r1 to r5. One that is past the end finishes the
program with 0.`},
	{StoreRelease, "Atomics", `The address must be a multiple of the size. A fetch or an exchange puts the old value in src. ~cmpxchg~ stores src if the old value
equals r0, and puts the old value in r0.`},
	{LoadMapValueByIndex, "64-bit immediates", "These take two slots. LLVM writes all but the first as ~ld_pseudo rD, SRC, imm~."},
}

func reference() string {
	var page strings.Builder
	page.WriteString(introduction)
	for info := range AllGroups.All() {
		fmt.Fprintf(&page, "| ~%s~ | %s | %s | %s | %s |\n", info.Name, info.Description, cmp.Or(info.Includes.String(), "none"), cmp.Or(info.Excludes.String(), "none"), info.Status)
	}
	names := strings.NewReplacer("{dst}", "D", "{src}", "S", "{imm}", "imm", "{imm64}", "imm64", " {+off}", " + off", "{+off}", "+off",
		" {+next}", " + next", "{+next}", "+next", "{jump}", "label", "pc{far}", "far_label", "{far}", "far_label", "|", `\|`)
	var done Op
	for _, chapter := range chapters {
		fmt.Fprintf(&page, "\n## %s\n\n%s\n\n| Opcode | Fixed field | LLVM | Mnemonic | Group |\n|---|---|---|---|---|\n", chapter.title, chapter.notes)
		for ; done < chapter.last; done++ {
			for form := range Forms() {
				if form.Op == done+1 {
					fmt.Fprintf(&page, "| %#02x | %s | ~%s~ | ~%s~ | %s |\n", form.Fixed.Opcode, fixedField(form.Fixed), names.Replace(form.LLVM), names.Replace(form.Mnemonic), form.Group)
				}
			}
		}
	}
	return strings.ReplaceAll(page.String(), "~", "`")
}

func fixedField(fixed Instruction) string {
	switch {
	case fixed.Src != 0:
		return fmt.Sprint("src ", fixed.Src)
	case fixed.Offset != 0:
		return fmt.Sprint("off ", fixed.Offset)
	case fixed.Imm != 0:
		return fmt.Sprintf("imm %#x", fixed.Imm)
	}
	return ""
}

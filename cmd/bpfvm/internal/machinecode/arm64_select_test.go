//go:build arm64 && (linux || darwin || windows)

package machinecode

import (
	"regexp"
	"testing"

	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/syntax/disasm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func listText(t *testing.T, text string) string {
	t.Helper()
	unit, err := assembler.Assemble(text)
	if err != nil {
		t.Fatal(err)
	}
	return list(t, unit.ELF(), disasm.Options{})
}

func TestARM64Selection(t *testing.T) {
	const store = " goto +1; *(u8 *)(r1 + 0) = 0"
	for text, want := range map[string]string{
		"r3 <<= 5; r0 += r3":                               `add x.*, lsl #5`,
		"w3 s>>= 5; w0 -= w3":                              `sub w.*, asr #5`,
		"r3 = (s16)r3; r3 <<= 2; r0 += r3":                 `add x.*, w\d+, sxth #2`,
		"r3 ^= -1; r0 &= r3":                               `bic x`,
		"r0 &= 0x7ff0":                                     `and x.*, #0x7ff0`,
		"r0 -= 0x5000":                                     `sub x.*, #0x5, lsl #12`,
		"r0 >>= 9; r0 &= 31":                               `ubfx w.*, #9, #5`,
		"r0 >>= 29; r0 &= 31":                              `ubfx x.*, #29, #5`,
		"r0 <<= 20; r0 s>>= 50":                            `sbfx x.*, #30, #14`,
		"r0 &= 31; r0 <<= 9":                               `ubfiz x.*, #9, #5`,
		"r3 *= r2; r0 += r3":                               `madd x`,
		"w3 *= w2; w0 -= w3":                               `msub w`,
		"r0 *= 33":                                         `add x.*, lsl #5`,
		"r3 = r0; r0 <<= 8; r3 >>= 56; r0 |= r3":           `ror x.*, #56`,
		"r4 = r3; w3 <<= 8; w4 >>= 24; w3 |= w4; w0 ^= w3": `eor w.*, ror #24`,
		"r0 = be32 r0":                                     `rev w`,
		"r0 = *(u16 *)(r1 + 2); r0 = be16 r0":              `rev16 w`,
		"r0 = *(s8 *)(r1 + 3)":                             `ldrsb x\d+, \[x\d+,#3\]`,
		"r0 = *(u32 *)(r1 + 3)":                            `ldur w\d+, \[x\d+,#3\]`,
		"if r2 < 64 goto +5; r3 &= 7; r3 <<= 3; r1 += r3; r0 = *(u64 *)(r1 + 0); exit": `ldr x\d+, \[x\d+,x\d+,lsl #3\]`,
		"if r0 > r3 goto +1; r0 = r3":                 `csel x`,
		"r4 = r0; r0 = 1; if r4 > r3 goto +1; r0 = 0": `cset x`,
		"if r2 > r3 goto +1; r0 += 1":                 `cinc x`,
		"if r0 s>= 0 goto +1; r0 = -r0":               `cneg x`,
		"if w3 == 0" + store:                          `cbn?z w`,
		"r3 &= 64; if r3 == 0" + store:                `tbn?z w\d+, #6`,
		"if r3 s< 0" + store:                          `tbn?z x\d+, #63`,
	} {
		listing := listText(t, "r0 = *(u64 *)(r1 + 0); r3 = *(u64 *)(r1 + 8)\n"+text+"; exit")
		if !regexp.MustCompile(`:  ` + want).MatchString(listing) {
			t.Errorf("%s has no %s:\n%s", text, want, listing)
		}
	}
}

func TestARM64LeavesGoItsRegisters(t *testing.T) {
	reserved := regexp.MustCompile(`(?m)^\t\t.*\b([xw](18|28|29)|w?sp)\b.*`)
	for _, w := range workloads.All() {
		if line := reserved.FindString(list(t, w.ELF, disasm.Options{})); line != "" {
			t.Errorf("%s has %s", w.Name, line)
		}
	}
}

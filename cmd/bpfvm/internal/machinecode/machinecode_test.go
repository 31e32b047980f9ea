package machinecode

import (
	"errors"
	"regexp"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/syntax/disasm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func list(t *testing.T, file []byte, options disasm.Options) string {
	t.Helper()
	o, err := object.ParseELF(file)
	if err != nil {
		t.Fatal(err)
	}
	listing, err := Listing(o, options, false, false)
	if errors.Is(err, errors.ErrUnsupported) {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
	return listing
}

// A decoder that lost its place would meet bytes that it does not know, or miss the targets of jumps.
func TestEveryInstructionDecodes(t *testing.T) {
	jump := regexp.MustCompile(`(?m)(?::  (?:j\w+|call)|  #) 0x(\w+)$`)
	for _, w := range workloads.All() {
		listing := list(t, w.ELF, disasm.Options{})
		if strings.Contains(listing, ".byte") {
			t.Errorf("%s has undecoded bytes:\n%s", w.Name, listing)
		}
		offsets := map[string]bool{}
		for line := range strings.Lines(listing) {
			offset, _, _ := strings.Cut(strings.TrimSpace(line), ":")
			offsets[offset] = true
		}
		for _, m := range jump.FindAllStringSubmatch(listing, -1) {
			if !offsets[m[1]] {
				t.Errorf("%s jumps to %s, where no instruction is listed", w.Name, m[1])
			}
		}
	}
}

func TestNeedsNothingOfAHost(t *testing.T) {
	unit, err := assembler.Assemble(`
		.globl first, second
	first:	exit
	second:	r1 = counts ll
		call 12345
		call missing
		r1 = variable ll
		r0 = *(u8 *)(r1 + 0)
		r0 ^= 0x3ff0
		exit
		.section maps
	counts:	.zero 20`)
	if err != nil {
		t.Fatal(err)
	}
	listing := list(t, unit.ELF(), disasm.Options{Program: "second", Mnemonic: true})
	if !regexp.MustCompile(`(?s)^second:.*call missing.*xor %r0, 16368 +# 8\n\t\t[^\n]*0x3ff0`).MatchString(listing) || strings.Contains(listing, "first:") {
		t.Errorf("got\n%s", listing)
	}
}

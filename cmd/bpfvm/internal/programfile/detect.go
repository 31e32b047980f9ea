package programfile

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"regexp"
	"strings"

	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/conformance"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// detect goes by how a file starts, so that a mistake further on is reported by
// the right parser.
func detect(data []byte) (Format, error) {
	switch {
	case object.IsELF(data):
		return ELF, nil
	case usertext.Is(data):
		return detectText(usertext.Decode(data))
	}
	for _, known := range foreign {
		if bytes.HasPrefix(data, []byte(known.magic)) {
			return "", errors.New("this is " + known.what)
		}
	}
	if len(data)%isa.SlotSize != 0 {
		return "", fmt.Errorf("this is not an ELF object or text, and its %d bytes are not a multiple of %d, as bytecode's are: it may be cut short", len(data), isa.SlotSize)
	}
	if len(data) <= classic.MaxInstructions*isa.SlotSize && !isValid(data, isa.LittleEndian) {
		if filter, _ := classic.Decode(data, isa.LittleEndian); filter.Validate() == nil {
			return "", errors.New("the format is ambiguous: this is valid as a classic filter (--format classic-raw), and not as bytecode (--format raw)")
		}
	}
	return Raw, nil
}

const aCapture = "a capture, not a program: give it with --pcap"

// foreign holds the files that get mistaken for programs. None starts with a valid instruction.
var foreign = []struct{ magic, what string }{
	{"\xd4\xc3\xb2\xa1", aCapture}, {"\xa1\xb2\xc3\xd4", aCapture}, {"\x4d\x3c\xb2\xa1", aCapture},
	{"\xa1\xb2\x3c\x4d", aCapture}, {"\n\r\r\n", aCapture},
	{"BC\xc0\xde", "LLVM bitcode: compile it with llc -march=bpf -filetype=obj"},
	{"!<arch>\n", "an archive: extract its objects with ar x"},
	{"\x1f\x8b\x08", "compressed: unpack it with gunzip"},
}

// How each text format starts, once comments are gone.
var (
	classicStart = regexp.MustCompile(`(?i)^(\(\s*\d+\s*\)|\{|(static\s+)?(const\s+)?struct\s+(sock_filter|bpf_insn)\b|["']?\d+[ \t]*[,\n]\s*\d+[ \t]+\d+[ \t]+\d+([ \t]+-?\w+)?[ \t"']*[,\n])`)
	hexStart     = regexp.MustCompile(`(?i)^(0x[[:xdigit:]]|"?\\x[[:xdigit:]]|([[:xdigit:]]{2})+[\s,]+[[:xdigit:]]{2}|[[:xdigit:]]{2}([:-][[:xdigit:]]{2}){2}|[[:xdigit:]]+\s*$|\d[[:xdigit:]]*[ \t]*\n|[[:xdigit:]]{8,}([^:\w\s]|\s+[^<\s])|[[:xdigit:]]{17})`)
	cStart       = regexp.MustCompile(`(?m)^[ \t]*#[ \t]*include[ \t]*[<"]`)
	chatter      = regexp.MustCompile(`(?i)^(warning: |reading from file )`)
)

func detectText(source string) (Format, error) {
	start := opening(source)
	switch {
	case start == "":
		return "", errors.New("there are no instructions")
	case conformance.IsTest(source):
		return DataFile, nil
	case classicStart.MatchString(start):
		return Classic, nil
	case hexStart.MatchString(start):
		return Hex, nil
	case strings.Contains(source, "include") && cStart.MatchString(source):
		return "", errors.New("this is C: compile it first, with clang -target bpf -O2 -c")
	}
	return Assembly, nil
}

// opening returns the first two lines that are more than comments.
func opening(source string) string {
	var lines []string
	inComment := false
	for line := range usertext.Lines(source) {
		rest := strings.TrimSpace(line.Text)
		if inComment || strings.HasPrefix(rest, "/*") {
			var closed bool
			_, rest, closed = strings.Cut(rest, "*/")
			inComment = !closed
		}
		code, _, _ := strings.Cut(usertext.Line{Text: rest}.Uncommented(), "/*")
		if code = strings.Join(strings.Fields(code), " "); code != "" && !chatter.MatchString(code) {
			if lines = append(lines, code+"\n"); len(lines) == 2 {
				break
			}
		}
	}
	return strings.Join(lines, "")
}

func isValid(bytecode []byte, order isa.ByteOrder) bool {
	code, err := isa.Decode(bytecode, order)
	return err == nil && isa.Validate(code) == nil
}

// looksBigEndian reports whether the offsets and constants are smaller when read
// that way. Without it, a little-endian program with a flaw could pass for a
// valid big-endian one.
func looksBigEndian(bytecode []byte) bool {
	size := func(order isa.ByteOrder) (total int) {
		code, _ := isa.Decode(bytecode, order)
		for _, ins := range code {
			total += bits.Len16(uint16(ins.Offset^ins.Offset>>15)) + bits.Len32(uint32(ins.Imm^ins.Imm>>31))
		}
		return total
	}
	return size(isa.BigEndian) < size(isa.LittleEndian)
}

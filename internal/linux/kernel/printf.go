package kernel

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// Linux's limits on formatting.
const (
	maxFormatArgs = 12
	// maxPacked is the room for the arguments, with the strings that they point to.
	maxPacked  = 512
	maxMessage = 1023
	// These two are ours. Linux would pad to a greater width, and cut the result short.
	maxWidth, maxFormat = 1 << 12, 1 << 16
)

// printCost is what it costs to hand the host a message.
const printCost = 256

func tracePrintk(c call, format []byte) (uint64, error) {
	var packed [3 * 8]byte
	c.run.putWords(packed[:], c.Arg(2), c.Arg(3), c.Arg(4))
	return traceVprintk(c, format, packed[:])
}

func traceVprintk(c call, format, packed []byte) (uint64, error) {
	message, e := formatTerminated(c, format, packed)
	if e != abi.OK {
		return errno(e)
	}
	return uint64(len(message)), c.print(message)
}

func (c call) print(message []byte) error {
	if c.run.Printk == nil {
		return nil
	}
	if err := c.Charge(printCost); err != nil {
		return err
	}
	c.run.Printk(strings.TrimSuffix(string(untilNUL(message[:min(len(message), maxMessage)])), "\n"))
	return nil
}

// formatTerminated is sprintf for a format that must end within its buffer.
func formatTerminated(c call, buffer, packed []byte) ([]byte, abi.Errno) {
	if format := untilNUL(buffer); len(format) < len(buffer) {
		return sprintf(c, format, packed)
	}
	return nil, abi.EINVAL
}

// formatAt is sprintf for the format that an argument points to.
func formatAt(c call, arg int, packed []byte) ([]byte, abi.Errno, error) {
	format, err := c.paid(c.CString(c.Arg(arg), maxFormat))
	if err != nil {
		return nil, abi.EFAULT, err
	}
	message, e := sprintf(c, format, packed)
	return message, e, nil
}

func snprintf(c call, out, packed []byte) (uint64, error) {
	message, e, err := formatAt(c, 2, packed)
	if e != abi.OK {
		return e.R0(), err
	}
	if len(out) > 0 {
		terminate(out, message)
	}
	return uint64(len(message) + 1), nil
}

func streamVprintk(c call, packed []byte) (uint64, error) {
	const standardOutput, standardError = 1, 2
	if stream := c.int32(0); stream != standardOutput && stream != standardError {
		return errno(abi.ENOENT)
	}
	message, e, err := formatAt(c, 1, packed)
	if e != abi.OK {
		return e.R0(), err
	}
	return 0, c.print(message)
}

// sprintf formats as Linux does for programs. The result is good until the next helper.
func sprintf(c call, format, packed []byte) (out []byte, e abi.Errno) {
	if len(format) > maxFormat || len(packed)%8 != 0 || len(packed) > 8*maxFormatArgs {
		return nil, abi.EINVAL
	}
	r := c.run
	r.scratch, e = appendFormat(r.scratch[:0], c, format, packed)
	// A format that turns out to be bad has cost as much as a good one.
	if c.Charge(uint64(len(format)+len(r.scratch))) != nil {
		return nil, abi.EINVAL
	}
	return r.scratch, e
}

func appendFormat(out []byte, c call, format, args []byte) ([]byte, abi.Errno) {
	for room := maxPacked; len(format) > 0; {
		switch b := format[0]; {
		case isControl(b):
			return out, abi.EINVAL
		case b != '%':
			out, format = append(out, b), format[1:]
		case len(format) > 1 && format[1] == '%':
			out, format = append(out, b), format[2:]
		default:
			v := verb{room: room}
			if format = v.parse(format[1:]); v.name == "" || len(args) == 0 {
				return out, abi.EINVAL
			}
			if out, args = v.append(out, c, c.run.Order.Binary().Uint64(args)), args[8:]; v.room < 0 {
				return out, abi.ENOSPC
			}
			room = v.room
		}
	}
	return out, abi.OK
}

func isControl(b byte) bool { return b == 0x7f || b < ' ' && (b < '\t' || b > '\r') }

// endsWord reports whether a format starts with what may follow a string or a plain pointer. Linux's letters are Latin-1's.
func endsWord(rest []byte) bool {
	if len(rest) == 0 {
		return true
	}
	b := rest[0]
	return b < 0x80 && digit(b) == noDigit && !isControl(b) || 0xa0 <= b && b < 0xc0 || b == 0xd7 || b == 0xf7
}

// A verb is one conversion of a format.
type verb struct {
	left, zeros, plus, space, long bool
	width                          int
	name                           string // empty if Linux has no such verb
	room                           int    // that is left of maxPacked, or less than none
}

var verbNames = []string{"d", "i", "u", "x", "X", "c", "s", "pks", "pus", "pI4", "pi4", "pI6", "pi6", "pK", "px", "pS", "ps", "pB", "p"}

// parse reads the verb that format starts with, after its percent sign, and returns the rest.
func (v *verb) parse(format []byte) []byte {
	rest := bytes.TrimLeft(format, "0+- ")
	flags := format[:len(format)-len(rest)]
	has := func(flag byte) bool { return bytes.IndexByte(flags, flag) >= 0 }
	v.left, v.zeros, v.plus, v.space = has('-'), has('0'), has('+'), has(' ')
	for ; len(rest) > 0 && '0' <= rest[0] && rest[0] <= '9'; rest = rest[1:] {
		v.width = min(10*v.width+int(rest[0]-'0'), maxWidth)
	}
	names := verbNames
	if rest, v.long = bytes.CutPrefix(rest, []byte("l")); v.long {
		rest, names = bytes.TrimPrefix(rest, []byte("l")), names[:5]
	}
	for _, name := range names {
		after, ok := bytes.CutPrefix(rest, []byte(name))
		if isWord := name == "s" || name == "p" || name == "pks" || name == "pus"; !ok || isWord && !endsWord(after) {
			continue
		}
		// Letters and digits straight after a pointer are taken for extensions of it, which programs do not get.
		for v.name = name; name[0] == 'p' && len(after) > 0 && digit(after[0]) != noDigit; {
			after = after[1:]
		}
		return after
	}
	return nil
}

// take uses up the room for a number.
func (v *verb) take(size int) { v.room = v.room&^3 - size }

func (v *verb) append(out []byte, c call, arg uint64) []byte {
	var text []byte
	switch v.name {
	case "d", "i", "u", "x", "X":
		return v.appendNumber(out, arg)
	case "p", "pK", "px":
		if v.width == 0 {
			v.width, v.zeros = 16, true
		}
		v.name, v.long = "x", true
		return v.appendNumber(out, arg)
	case "pS", "ps":
		v.take(8)
		return v.pad(out, c.run.appendSymbol(nil, arg, v.name))
	case "c":
		v.room--
		return v.pad(out, []byte{byte(arg)})
	case "pB":
		text = c.run.appendSymbol(nil, arg, v.name)
	case "s", "pks", "pus":
		space := map[string]addressSpace{"s": eitherSpace, "pks": kernelSpace, "pus": userSpace}[v.name]
		text, _ = space.probeString(c, arg, max(v.room-1, 0))
	default:
		text = appendAddress(nil, c, arg, v.name)
	}
	// Linux has made these into text before it looks at the width, which only a string then gets.
	if v.room -= len(text) + 1; v.name != "s" {
		v.width = 0
	}
	return v.pad(out, text)
}

func (s *System) appendSymbol(text []byte, address uint64, verb string) []byte {
	within := address
	if verb == "pB" { // A return address may be just past the end of the function that made the call.
		within--
	}
	switch found, size, ok := s.symbolAt(within); {
	case !ok:
		return fmt.Appendf(text, "%#x", address)
	case verb == "ps":
		return append(text, found.name...)
	default:
		return fmt.Appendf(text, "%s+%#x/%#x", found.name, address-found.address, size)
	}
}

// appendAddress formats an IP address. One that cannot be read is zero.
func appendAddress(text []byte, c call, at uint64, name string) []byte {
	var ip [16]byte
	size := len(ip)
	if name[2] == '4' {
		size = 4
	}
	data, _ := kernelSpace.probe(c, at, size)
	copy(ip[:], data)
	switch name {
	case "pI4":
		return fmt.Appendf(text, "%d.%d.%d.%d", ip[0], ip[1], ip[2], ip[3])
	case "pi4":
		return fmt.Appendf(text, "%03d.%03d.%03d.%03d", ip[0], ip[1], ip[2], ip[3])
	}
	for i := 0; i < len(ip); i += 2 {
		if i > 0 && name == "pI6" {
			text = append(text, ':')
		}
		text = fmt.Appendf(text, "%04x", binary.BigEndian.Uint16(ip[i:]))
	}
	return text
}

func (v *verb) appendNumber(out []byte, n uint64) []byte {
	var room [24]byte
	text, base, signed := room[:0], 10, v.name == "d" || v.name == "i"
	if v.take(4); v.long {
		v.take(4)
	}
	switch {
	case !v.long && signed:
		n = uint64(int32(n))
	case !v.long:
		n = uint64(uint32(n))
	}
	switch {
	case v.name == "x" || v.name == "X":
		base = 16
	case signed && int64(n) < 0:
		text, n = append(text, '-'), -n
	case signed && v.plus:
		text = append(text, '+')
	case signed && v.space:
		text = append(text, ' ')
	}
	sign := len(text)
	text = strconv.AppendUint(text, n, base)
	for i, c := range text {
		if v.name == "X" && c >= 'a' {
			text[i] -= 'a' - 'A'
		}
	}
	if !v.zeros || v.left {
		return v.pad(out, text)
	}
	return append(repeat(append(out, text[:sign]...), '0', v.width-len(text)), text[sign:]...)
}

func (v *verb) pad(out, text []byte) []byte {
	if v.left {
		return repeat(append(out, text...), ' ', v.width-len(text))
	}
	return append(repeat(out, ' ', v.width-len(text)), text...)
}

func repeat(out []byte, c byte, n int) []byte {
	for range n {
		out = append(out, c)
	}
	return out
}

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
	maxString     = 511
	maxMessage    = 1023
	// These two are ours. Linux would pad to a greater width, and cut the result short.
	maxWidth, maxFormat = 1 << 12, 1 << 16
)

// printCost is what it costs to hand the host a message.
const printCost = 256

func tracePrintk(c call, format []byte) (uint64, error) {
	return printk(c, format, []uint64{c.Arg(2), c.Arg(3), c.Arg(4)})
}

func traceVprintk(c call, format, packed []byte) (uint64, error) {
	args, ok := formatArgs(c, packed, new([maxFormatArgs]uint64))
	if !ok {
		return errno(abi.EINVAL)
	}
	return printk(c, format, args)
}

func printk(c call, format []byte, args []uint64) (uint64, error) {
	format, _, terminated := bytes.Cut(format, []byte{0})
	message, ok := sprintf(c, format, args)
	if !terminated || !ok {
		return errno(abi.EINVAL)
	}
	if r := c.run; r.Printk != nil {
		if err := c.Charge(printCost); err != nil {
			return 0, err
		}
		r.Printk(strings.TrimSuffix(string(message[:min(len(message), maxMessage)]), "\n"))
	}
	return uint64(len(message)), nil
}

func snprintf(c call, out, packed []byte) (uint64, error) {
	format, err := c.CString(c.Arg(2), maxFormat)
	if err == nil {
		err = c.charge(len(format))
	}
	if err != nil {
		return 0, err
	}
	args, ok := formatArgs(c, packed, new([maxFormatArgs]uint64))
	if !ok {
		return errno(abi.EINVAL)
	}
	message, ok := sprintf(c, format, args)
	if !ok {
		return errno(abi.EINVAL)
	}
	if len(out) > 0 {
		out[copy(out[:len(out)-1], message)] = 0
	}
	return uint64(len(message) + 1), nil
}

// formatArgs decodes an array of arguments.
func formatArgs(c call, data []byte, room *[maxFormatArgs]uint64) (args []uint64, ok bool) {
	if len(data)%8 != 0 || len(data) > 8*len(room) {
		return nil, false
	}
	for i := range len(data) / 8 {
		room[i] = c.run.Order.Binary().Uint64(data[8*i:])
	}
	return room[:len(data)/8], true
}

// sprintf formats as Linux does for programs. The result is good until the next helper.
func sprintf(c call, format []byte, args []uint64) (out []byte, ok bool) {
	if len(format) > maxFormat {
		return nil, false
	}
	r := c.run
	r.scratch, ok = appendFormat(r.scratch[:0], c, format, args)
	// A format that turns out to be bad has cost as much as a good one.
	return r.scratch, c.Charge(uint64(len(format)+len(r.scratch))) == nil && ok
}

func appendFormat(out []byte, c call, format []byte, args []uint64) ([]byte, bool) {
	for len(format) > 0 {
		switch b := format[0]; {
		case b > '~' || b < ' ' && (b < '\t' || b > '\r'):
			return out, false
		case b != '%':
			out, format = append(out, b), format[1:]
		case len(format) > 1 && format[1] == '%':
			out, format = append(out, b), format[2:]
		default:
			var v verb
			if format = v.parse(format[1:]); v.name == "" || len(args) == 0 {
				return out, false
			}
			out, args = v.append(out, c, args[0]), args[1:]
		}
	}
	return out, true
}

// A verb is one conversion of a format.
type verb struct {
	left, zeros, plus, space, long bool
	width                          int
	name                           string // empty if Linux has no such verb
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
		// A letter or digit straight after a string or a pointer would be an extension of it.
		if isWord := name == "s" || name == "p" || name == "pks" || name == "pus"; ok && (!isWord || len(after) == 0 || digit(after[0]) == noDigit) {
			v.name = name
			return after
		}
	}
	return nil
}

func (v *verb) append(out []byte, c call, arg uint64) []byte {
	var room [48]byte
	text := room[:0]
	switch v.name {
	case "d", "i", "u", "x", "X":
		return v.appendNumber(out, arg)
	case "p", "pK", "px":
		if v.width == 0 {
			v.width, v.zeros = 16, true
		}
		v.name, v.long = "x", true
		return v.appendNumber(out, arg)
	case "pS", "ps", "pB":
		text = strconv.AppendUint(append(text, "0x"...), arg, 16)
	case "c":
		text = append(text, byte(arg))
	case "s", "pks", "pus":
		text, _ = probeString(c, arg, maxString)
	default:
		text = appendAddress(nil, c, arg, v.name)
	}
	return v.pad(out, text)
}

// appendAddress formats an IP address. One that cannot be read is zero.
func appendAddress(text []byte, c call, at uint64, name string) []byte {
	var ip [16]byte
	size := len(ip)
	if name[2] == '4' {
		size = 4
	}
	data, _ := probe(c, at, size)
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

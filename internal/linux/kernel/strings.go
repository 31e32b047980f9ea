package kernel

import (
	"bytes"
	"math"
	"math/bits"
	"strings"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

func strncmp(c call, a []byte) (uint64, error) {
	b, err := c.CString(c.Arg(2), uint64(len(a)))
	a, _, _ = bytes.Cut(a, []byte{0})
	return uint64(int64(bytes.Compare(a, b))), err
}

func strtol(c call, text, out []byte) (uint64, error)  { return parseInteger(c, text, out, true) }
func strtoul(c call, text, out []byte) (uint64, error) { return parseInteger(c, text, out, false) }

// parseInteger stores the number that a text starts with, and returns how many bytes it took.
func parseInteger(c call, text, out []byte, signed bool) (uint64, error) {
	const longest = 63
	rest := text
	for len(rest) > 0 && strings.IndexByte(" \t\n\v\f\r\xa0", rest[0]) >= 0 { // Linux's spaces are Latin-1's.
		rest = rest[1:]
	}
	rest, negative := bytes.CutPrefix(rest, []byte("-"))
	n, used, e := parseDigits(rest[:min(len(rest), longest)], c.Arg(2))
	switch {
	case e != abi.OK:
		return failZeroed(e, out)
	case negative && !signed:
		return failZeroed(abi.EINVAL, out)
	case negative && n > -math.MinInt64, signed && !negative && n > math.MaxInt64:
		return failZeroed(abi.ERANGE, out)
	case negative:
		n = -n
	}
	c.run.Order.Binary().PutUint64(out, n)
	return uint64(len(text) - len(rest) + used), nil
}

func parseDigits(text []byte, base uint64) (n uint64, used int, e abi.Errno) {
	prefixed := len(text) >= 2 && text[0] == '0' && text[1]|0x20 == 'x'
	switch {
	case base == 0 && prefixed && len(text) > 2 && digit(text[2]) < 16, base == 16 && prefixed:
		base, used = 16, 2
	case base == 0 && len(text) > 0 && text[0] == '0':
		base = 8
	case base == 0:
		base = 10
	case base != 8 && base != 10 && base != 16:
		return 0, 0, abi.EINVAL
	}
	first := used
	for ; used < len(text) && digit(text[used]) < base; used++ {
		high, low := bits.Mul64(n, base)
		if n = low + digit(text[used]); high != 0 || n < low {
			return 0, 0, abi.ERANGE
		}
	}
	if used == first {
		return 0, 0, abi.EINVAL
	}
	return n, used, abi.OK
}

const noDigit = 36

// digit returns the value of a digit or a letter, or noDigit.
func digit(c byte) uint64 {
	switch lower := c | 0x20; {
	case '0' <= c && c <= '9':
		return uint64(c - '0')
	case 'a' <= lower && lower <= 'z':
		return uint64(lower-'a') + 10
	}
	return noDigit
}

// Compilers call the next three when they do not inline them.

func memmove(c call, from []byte) (uint64, error) {
	to, err := c.Writable(c.Arg(0), c.Arg(2))
	copy(to, from)
	return c.Arg(0), err
}

func memset(c call) (uint64, error) {
	to, err := c.writable(0, c.Arg(2))
	for i := range to {
		to[i] = byte(c.Arg(1))
	}
	return c.Arg(0), err
}

func memcmp(c call, b []byte) (uint64, error) {
	a, err := c.Readable(c.Arg(0), c.Arg(2))
	return uint64(int64(bytes.Compare(a, b))), err
}

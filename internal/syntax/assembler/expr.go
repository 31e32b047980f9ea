package assembler

import (
	"fmt"
	"math/big"
	"strings"
)

// A value is the result of an expression: plus - minus + n, where either symbol
// may be absent. The number is exact, so that nothing is truncated unseen.
type value struct {
	plus, minus string
	n           *big.Int
	decimal     bool // written as one decimal number, so not meant as a bit pattern
	offset      int  // of the expression in its line
}

func (v value) isNumber() bool { return v.plus == "" && v.minus == "" }

// A cursor reads the tokens of one line.
type cursor struct {
	tokens []token // the last is a tokenEnd
	at     int
	scope  scope
	depth  int

	// problem is set when the tokens have the right shape but make no sense.
	problem string
}

// A scope gives meaning to the names in expressions.
type scope interface {
	// lookup returns what a word, a quoted name or a reference such as "1f" stands for.
	lookup(name string) value
}

func (c *cursor) peek() token { return c.tokens[c.at] }

// accept consumes the next token if it is the given word or sign.
func (c *cursor) accept(folded string) bool {
	if c.peek().is(folded) {
		c.at++
		return true
	}
	return false
}

// atEnd reports whether the statement is over.
func (c *cursor) atEnd() bool { return c.peek().kind == tokenEnd || c.peek().is(";") }

func (c *cursor) fail(format string, args ...any) (value, bool) {
	c.problem = fmt.Sprintf(format, args...)
	return value{}, false
}

// expression reads an expression with C's operators and precedence.
func (c *cursor) expression() (value, bool) {
	offset := c.peek().offset
	v, ok := c.binary(1)
	v.offset = offset
	return v, ok
}

var precedence = map[string]int{"|": 1, "^": 2, "&": 3, "<": 4, ">": 4, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6}

func (c *cursor) binary(loosest int) (value, bool) {
	left, ok := c.unary()
	for ok && precedence[c.peek().folded] >= loosest {
		operator := c.peek().folded
		c.at++
		if (operator == "<" || operator == ">") && !c.accept(operator) {
			return value{}, false
		}
		var right value
		if right, ok = c.binary(precedence[operator] + 1); ok {
			left, ok = c.apply(operator, left, right)
		}
	}
	return left, ok
}

func (c *cursor) unary() (value, bool) {
	const deepest = 100 // far more than anyone writes, and far less than the stack holds
	if c.depth++; c.depth > deepest {
		return c.fail("the expression is nested too deeply")
	}
	defer func() { c.depth-- }()
	switch t := c.peek(); {
	case c.accept("+"):
		return c.unary()
	case c.accept("-"), c.accept("~"):
		v, ok := c.unary()
		if !ok {
			return v, false
		}
		from := big.NewInt(0)
		if t.is("~") {
			from.SetInt64(-1)
		}
		return c.apply("-", value{n: from}, v)
	case c.accept("("):
		v, ok := c.binary(1)
		return v, ok && c.accept(")")
	}
	return c.atom()
}

func (c *cursor) atom() (value, bool) {
	var v value
	switch t := c.peek(); {
	case t.kind == tokenWord, t.kind == tokenNumber && isNumberedLabel(t.folded):
		v = c.scope.lookup(t.text)
	case t.kind == tokenString, t.kind == tokenRegister && c.tokens[c.at+1].is("ll"):
		name, ok := t.name()
		if !ok {
			return c.fail("%s is not a well-formed name", t.text)
		}
		v = c.scope.lookup(name)
	case t.kind == tokenNumber:
		const longest = 80 // 64 binary digits, with separators
		n, ok := new(big.Int).SetString(t.text[:min(len(t.text), longest)], 0)
		switch {
		case !ok && isDigits(t.text):
			return c.fail("%s starts with 0, which means octal: drop the 0", t.text)
		case !ok:
			return c.fail("%s is not a number", t)
		case n.BitLen() > 64 || len(t.text) > longest:
			return c.fail("%s does not fit in 64 bits", t.text)
		}
		v = value{n: n, decimal: t.text[0] != '0'}
	default:
		return value{}, false
	}
	c.at++
	return v, true
}

// isNumberedLabel reports whether s is like "1f" or "1b": the next or the last label "1".
func isNumberedLabel(s string) bool {
	return len(s) > 1 && strings.IndexByte("fbFB", s[len(s)-1]) >= 0 && isDigits(s[:len(s)-1])
}

func (c *cursor) apply(operator string, a, b value) (value, bool) {
	n := new(big.Int)
	if operator == "-" {
		operator, b = "+", value{plus: b.minus, minus: b.plus, n: new(big.Int).Neg(b.n)}
	}
	switch {
	case operator == "+" && (a.plus != "" && b.plus != "" || a.minus != "" && b.minus != ""):
		return c.fail("an expression may add one label and subtract one")
	case operator == "+":
		n.Add(a.n, b.n)
	case !a.isNumber() || !b.isNumber():
		return c.fail("labels can only be added and subtracted, and constants must be defined before they are used")
	case operator == "*":
		n.Mul(a.n, b.n)
	case operator == "|":
		n.Or(a.n, b.n)
	case operator == "&":
		n.And(a.n, b.n)
	case operator == "^":
		n.Xor(a.n, b.n)
	case (operator == "/" || operator == "%") && b.n.Sign() == 0:
		return c.fail("division by zero")
	case operator == "/":
		n.Quo(a.n, b.n)
	case operator == "%":
		n.Rem(a.n, b.n)
	case !b.n.IsUint64() || b.n.Uint64() > 64:
		return c.fail("cannot shift by %v bits", b.n)
	case operator == "<":
		n.Lsh(a.n, uint(b.n.Uint64()))
	default:
		n.Rsh(a.n, uint(b.n.Uint64()))
	}
	if n.BitLen() > 64 {
		return c.fail("%v does not fit in 64 bits", n)
	}
	return value{plus: a.plus + b.plus, minus: a.minus + b.minus, n: n}, true
}

// fitsSigned reports whether n is a two's complement number of the given width.
func fitsSigned(n *big.Int, bits int) bool {
	return n.IsInt64() && n.Int64()<<(64-bits)>>(64-bits) == n.Int64()
}

// fits reports whether n is a signed or an unsigned number of the given width.
func fits(n *big.Int, bits int) bool {
	return fitsSigned(n, bits) || n.Sign() > 0 && n.BitLen() <= bits
}

// bitsOf returns n, which fits in 64 bits, in two's complement.
func bitsOf(n *big.Int) uint64 {
	if n.Sign() < 0 {
		return uint64(n.Int64())
	}
	return n.Uint64()
}

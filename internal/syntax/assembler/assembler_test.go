package assembler

import (
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/isa"
)

// spelt returns the instructions that source assembles to, in the table's own spelling.
func spelt(source string) (string, error) {
	unit, err := Assemble(source)
	if err != nil {
		return "", err
	}
	code, err := unit.Code()
	var lines []string
	for at := range code {
		if at == 0 || code[at-1].Opcode != 0x18 {
			lines = append(lines, isa.Format(code, at))
		}
	}
	return strings.Join(lines, "; "), err
}

var accepted = map[string]string{
	// Other tools' spellings.
	"mov64 r1, 0X10\nSWAP16 %R1\nendbe %r1,32":              "r1 = 16; r1 = bswap16 r1; r1 = be32 r1",
	"ldxdw %r0,[%fp+-8]\nxaddw [%r1],%r2":                   "r0 = *(u64 *)(r10 - 8); lock *(u32 *)(r1 + 0) += w2",
	"w1=*(u8*)(r2-1)\n*(u16 *)(r1) = w2\nr1 s>>=1":          "r1 = *(u8 *)(r2 - 1); *(u16 *)(r1 + 0) = r2; r1 s>>= 1",
	"r0 = *(u8 *)skb[r1]\nr0 = *(u8 *)skb[r1 - 4]":          "r0 = *(u8 *)skb[r1 + 0]; r0 = *(u8 *)skb[r1 + -4]",
	"ld_pseudo r1, 0x2, 0xfffffffb\ncall r3\ncall local -1": "r1 = map_val(map_by_fd(-5)) + 0; callx r3; call pc-1",

	// Numbers.
	"r0 = 0xffffffff\nr0 = 0xfffffffffffffffe\nw0 = 4294967295": "r0 = -1; r0 = -2; w0 = -1",
	"r0 = 010\nr0 = 0b11\nr0 = 1_000\nr0 = \u22121":             "r0 = 8; r0 = 3; r0 = 1000; r0 = -1",
	"r0 = 1 + 2 * 3 << 1 | 1\nr0 = ~(7 / 2 % 2)":                "r0 = 15; r0 = -2",
	"lddw %r0, -1\nr0 = 18446744073709551615 ll":                "r0 = 0xffffffffffffffff ll; r0 = 0xffffffffffffffff ll",
	".equ N, 4\nr0 = *(u8 *)(r1 - N * 2)\ncall M\n.set M, N":    "r0 = *(u8 *)(r1 - 8); call 4",
	"a: r0 = b - a\nb: .quad 0x95":                              "r0 = 8; exit",

	// Labels.
	"ja exit\nexit\nja exit\nexit\nja exit":             "goto +0; exit; goto +0; exit; goto -2",
	"goto exit\nexit\nexit: exit":                       "goto +1; exit; exit",
	"1: goto 1f\n1: goto 1b\ngoto .":                    "goto +0; goto -1; goto -1",
	"pc: goto pc+1\ngoto pc\n\"a b\": gotol \"a b\"":    "goto +1; goto -2; gotol -1",
	"r1 = code_addr(f)\ncall f\ncall bpf_loop\nf: exit": "r1 = code_addr(+3); call pc+1; call 181; exit",
	".globl f\ncall f\nexit\nf: exit":                   "call pc+1; exit; exit",
	"exit\n.p2align 4\nexit":                            "exit; goto +0; exit",

	// A semicolon separates instructions, or starts a comment.
	"r0 = 1; r0 += 2; exit;":                             "r0 = 1; r0 += 2; exit",
	"r0 = 1 ; r0 is the result\n; exit":                  "r0 = 1",
	"mov %r0, 1 ; r0 = 1\nmov %r0, 2 ; add one":          "r0 = 1; r0 = 2",
	"mov %r0, 1; r0 += 2\nneg %r0\nexit ; r0 = 1":        "r0 = 1; r0 += 2; r0 = -r0; exit",
	"call f; exit; f: r0 = 2; g:\nexit; .quad 0x95":      "call pc+1; exit; r0 = 2; exit; exit",
	"exit ; note: the end\nexit ; note:\na: ; the start": "exit; exit",
	"exit ; r0 = 1\nmov %r0, 1; exit":                    "exit; r0 = 1; r0 = 1; exit",
	"r0 = /* one */ 1 /* and\nso on */ exit // \"x":      "r0 = 1; exit",

	`int prog(struct xdp_md * ctx):
; return f(&map); [file:a.c line_num:3]
   0: (18) r1 = map[id:5]
   2: (18) r2 = map[id:6][0]+8
   4: (18) r3 = 0xffff888000000010
   6: (18) r4 = 0x1
       18 04 00 00 01 00 00 00 00 00 00 00 00 00 00 00
   8: (85) call bpf_map_lookup_elem#123456
   9: (85) call htab_map_update_elem#-7
  10: (85) call pc+2#bpf_prog_0123456789abcdef_f
  11: (16) if w0 == 0xffffffff goto pc+1
  12: (61) r0 = *(u32 *)(r10 -4)     ; R0=scalar() R10=fp0
long f(void * arg):
  13: (db) r0 = atomic64_cmpxchg((u64 *)(r1 +0), r0, r2)
  14: (c3) r2 = atomic_xchg((u32 *)(r1 +4), r2)
  15: (db) r2 = atomic64_fetch_or((u64 *)(r1 +0), r2)
  16: (18) r2 = subprog[-4]`: "r1 = map_by_fd(5); r2 = map_val(map_by_fd(6)) + 8; r3 = 0xffff888000000010 ll; r4 = 0x1 ll; " +
		"call 1; call -7; call pc+2; if w0 == -1 goto +1; r0 = *(u32 *)(r10 - 4); r0 = cmpxchg_64(r1 + 0, r0, r2); " +
		"w2 = xchg32_32(r1 + 4, w2); r2 = atomic_fetch_or((u64 *)(r1 + 0), r2); r2 = code_addr(-4)",

	// The text of a listing wins, and its bytes fill in what the text leaves out.
	`       0:	b7 00 00 00 01 00 00 00	r0 = 0x2
		0000000000000000:  CO-RE <byte_off> [17] struct xdp_buff::data (0:0)
       1:	85 10 00 00 01 00 00 00	call 0x1
       2:	50 10 00 00 07 00 00 00	r0 = *(u8 *)skb[r1]
       3:	c3 21 00 00 40 00 00 00	<unknown>
       4:	c3 21 00 00 01 00 00 00	lock *(u32 *)(r1 + 0x0) += r2
       5:	18 21 00 00 05 00 00 00 00 00 00 00 09 00 00 00	ld_pseudo	r1, 0x2, 0x5
       7:	05 00 f8 ff 00 00 00 00	goto -0x8 <.text>`: "r0 = 2; call pc+1; r0 = *(u8 *)skb[r1 + 7]; lock *(u32 *)(r1 + 0) |= w2; " +
		"w2 = atomic_fetch_add((u32 *)(r1 + 0), w2); r1 = map_val(map_by_fd(5)) + 9; goto -8",

	"0000000000000000 <a>:\n0: call 0x1\n1: exit\n0000000000000010 <b>:\n2: exit": "call pc+1; exit; exit",
}

func TestAccepted(t *testing.T) {
	for source, want := range accepted {
		if got, err := spelt(source); err != nil || got != want {
			t.Errorf("%s\ngot  %s, %v\nwant %s", source, got, err, want)
		}
	}
}

// refused gives the start of each error, after "line ".
var refused = map[string]string{
	"exit\n  mvo %r0, 1":               `2, column 3: unknown instruction "mvo" (did you mean "mov"?)`,
	"mov %r0 1":                        `1, column 9: expected ",", found "1"`,
	"mov %r0,":                         `1, column 9: expected a number or a register (r0 to r10), found the end of the line`,
	"mov %r11, 1":                      `1, column 5: there is no register %r11`,
	"r1 += w2":                         `1, column 7: expected a number or a register (r0 to r10), found "w2"`,
	"r1 = -r2":                         `1, column 7: this instruction works in place, so both registers must be r1`,
	"r1 = bswap17 r1":                  `1, column 14: expected "ll" or the end of the line, found "r1" (did you mean "bswap16"?)`,
	"if r1 > 2 got +1":                 `1, column 11: expected "goto", found "got" (did you mean "goto"?)`,
	"lock fetch ad [%r1], %r2":         `1, column 12: did not expect "ad" here (did you mean "add"?)`,
	"r0 = 1; r0 +== 2":                 `1, column 14: expected a number`,
	"mov %r0, 1; add %r0 2":            `1, column 21: expected ","`,
	"r0 = 1; cal 5; exit":              `1, column 9: unknown instruction "cal"`,
	"exit 1":                           `1, column 6: expected the end of the line, found "1"`,
	"r0 = 0x100000000":                 `1, column 6: 4294967296 does not fit in the 32-bit immediate: load it into a register with "rN = 4294967296 ll"`,
	"mov %r0, 2147483648":              `1, column 10: 2147483648 does not fit`,
	"w0 = -2147483649":                 `1, column 6: -2147483649 does not fit`,
	"w0 = 0xffffffffffffffff":          `1, column 6: 18446744073709551615 does not fit`,
	"lddw %r0, 0x10000000000000000":    `1, column 11: 0x10000000000000000 does not fit in 64 bits`,
	"lddw %r0, -0xffffffffffffffff":    `1, column 11: -18446744073709551615 does not fit in 64 bits`,
	"ldxb %r0, [%r1+32768]":            `1, column 15: the offset 32768 does not fit in 16 bits`,
	"goto -32769":                      `1, column 6: a distance of -32769 does not fit in 16 bits`,
	"ja far\n.zero 262144\nfar: exit":  `1, column 4: a distance of 32768 does not fit in 16 bits`,
	"gotol +0x80000000":                `1, column 7: a distance of 2147483648 does not fit in 32 bits`,
	"r0 = 09":                          `1, column 6: 09 starts with 0, which means octal`,
	"r0 = 12ab":                        `1, column 6: "12ab" is not a number`,
	"r0 = 1 / 0":                       `1, column 11: division by zero`,
	"done: goto dnoe":                  `1, column 12: "dnoe" is not defined (did you mean "done"?)`,
	"call bpf_ktime_get":               `1, column 6: "bpf_ktime_get" is not defined (did you mean "bpf_ktime_get_ns"?)`,
	"goto 1f":                          `1, column 6: there is no such numbered label`,
	"a: exit\n a: exit":                `2, column 2: "a" is already defined on line 1`,
	"a: r0 = a":                        `1, column 9: "a" is an address, which needs a 64-bit load`,
	"a: goto a + 1":                    `1, column 9: this is not the start of an instruction`,
	"goto a\n.section xdp\na: exit":    `1, column 6: "a" is in another section`,
	"call a\n.data\na: .byte 1":        `1, column 6: "a" is data`,
	".set a, b\n.set b, a\nr0 = a":     `3, column 6: "b" must be defined before`,
	".globel a":                        `1, column 1: unknown directive ".globel" (did you mean ".global"?)`,
	".byte 1, 256":                     `1, column 10: 256 does not fit in 8 bits`,
	".byte 1\nexit":                    `2, column 1: the data before this instruction`,
	".data\nexit":                      `2, column 1: .data is a data section`,
	`.ascii "a\q"`:                     `1, column 8: this string is not closed, or has an unknown escape`,
	".zero 1 << 40":                    `1, column 7: expected a number from 0 to`,
	".balign 3":                        `1, column 1: an alignment must be a power of two`,
	"exit /* open\nexit":               `1, column 6: this comment is never closed`,
	"r0 = " + strings.Repeat("(", 1e5): `1, column 106: the expression is nested too deeply`,

	"<a>:\n0: call 0x5\n1: call 0x1\n2: exit\n<b>:\n3: exit": `3, column 1: this may call b or bpf_map_lookup_elem`,
}

func TestRefused(t *testing.T) {
	for source, want := range refused {
		_, err := spelt(source)
		if _, ok := errors.AsType[*usertext.Error](err); !ok || !strings.HasPrefix(err.Error(), "line "+want) {
			t.Errorf("%.80s\ngot  %v\nwant line %s", source, err, want)
		}
	}
}

func TestDataInBothOrders(t *testing.T) {
	const source = `exit
		.data
	a:	.byte 1, -1
		.short 0x0203
		.long b - a
		.ascii "\t\0\101\x42", "#"
		.balign 4
		.zero 2, 7
	b:	.asciz ""
		.quad -2`
	for order, want := range map[isa.ByteOrder]string{
		isa.LittleEndian: "01ff030212000000090041422300000007" + "0700feffffffffffffff",
		isa.BigEndian:    "01ff020300000012090041422300000007" + "0700fffffffffffffffe",
	} {
		unit, err := AssembleAs(source, order)
		if err != nil {
			t.Fatal(err)
		}
		o, err := unit.Link("a.s")
		if err != nil {
			t.Fatal(err)
		}
		if got := hex.EncodeToString(o.Refs[0].Contents); got != want || o.ByteOrder != order || o.Globals[1].Offset != 18 {
			t.Errorf("%v: got %s with %+v, want %s", order, got, o.Globals, want)
		}
	}
}

func TestUnresolvedCallCannotRun(t *testing.T) {
	unit, err := Assemble("0: 85 10 00 00 ff ff ff ff call -0x1\n1: 95 00 00 00 00 00 00 00 exit")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := unit.Link("a.s"); err == nil || !strings.Contains(err.Error(), "objdump -dr") {
		t.Errorf("got %v", err)
	}
}

func FuzzAssemble(f *testing.F) {
	for _, cases := range []map[string]string{accepted, refused} {
		for source := range cases {
			f.Add(source[:min(len(source), 1000)])
		}
	}
	f.Add(".section x,\"ax\"\n.globl f\n.type f,@function\nf: r1 = v ll\ncall g\nexit\n.size f, .-f\n.comm v,8,8\n.data\n.quad f")
	f.Fuzz(func(t *testing.T, source string) {
		unit, err := Assemble(source)
		if err != nil {
			if mistake, ok := errors.AsType[*usertext.Error](err); !errors.Is(err, errNoInstructions) && (!ok || mistake.Line < 1 || mistake.Column < 1) {
				t.Errorf("the error has no place: %v", err)
			}
			return
		}
		code, codeErr := unit.Code()
		if o, err := unit.Link("a.s"); err == nil && unit.isBare() && (codeErr != nil || !slices.Equal(o.Code, code)) {
			t.Errorf("linking changed bare code: %v", codeErr)
		}
	})
}

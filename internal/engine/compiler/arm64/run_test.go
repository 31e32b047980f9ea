//go:build arm64 && (linux || darwin || windows)

package arm64_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

func load(t *testing.T, code []isa.Instruction, engine bpfvm.Engine, settings compiler.Settings) *bpfvm.Program {
	t.Helper()
	compiler.Override = &settings
	defer func() { compiler.Override = nil }()
	module, err := bpfvm.Load(bpfvm.NewSpec(code, isa.LittleEndian), &bpfvm.Options{
		Engine:  engine,
		Helpers: map[int32]bpfvm.Helper{1: {Func: func(c *bpfvm.Call) (uint64, error) { return c.Arg(0)*3 + 1, nil }}},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { module.Close() })
	p, err := module.Program("")
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// compare runs text on both engines, with each pair of words at the start of an input of some size.
func compare(t *testing.T, text string, size int, settings compiler.Settings, words ...uint64) {
	t.Helper()
	code := asm.MustAssemble(text)
	interpreted, compiled := load(t, code, bpfvm.Interpreter, settings), load(t, code, bpfvm.Compiler, settings)
	for _, x := range words {
		for _, y := range words {
			input := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, x), y)
			for i := len(input); i < size; i++ {
				input = append(input, byte(i*i>>3+i))
			}
			other := []byte(string(input))
			want, wantErr := interpreted.Run(input)
			if got, err := compiled.Run(other); got != want || fmt.Sprint(err) != fmt.Sprint(wantErr) || string(input) != string(other) {
				t.Fatalf("on %#x and %#x, got %#x, %v, want %#x, %v, and the same memory:\n%.3000s", x, y, got, err, want, wantErr, text)
			}
		}
	}
}

var edges = []uint64{0, 1, 0x80, 0xffff_ffff, 0x1_0000_0000, 0x8000_0000_8000_8000, 0x7edc_ba98_f654_3281, 1<<64 - 1}

// inBothWidths expands each snippet, in which $ starts the name of a register of either width.
func inBothWidths(snippets ...string) (all []string) {
	for _, snippet := range snippets {
		if all = append(all, strings.ReplaceAll(snippet, "$", "r")); strings.Contains(snippet, "$") {
			all = append(all, strings.ReplaceAll(snippet, "$", "w"))
		}
	}
	return all
}

// Whatever selection can fold meets whatever it can be folded into, at every mixture of widths.
func TestFolding(t *testing.T) {
	parts := inBothWidths(
		"$4 <<= 3", "$4 <<= 31", "r4 <<= 32", "$4 >>= 5", "r4 >>= 40", "$4 s>>= 28", "r4 s>>= 60",
		"r5 = r4; $4 <<= 9; $5 >>= 23; $4 |= $5", "r5 = r4; r4 <<= 9; r5 >>= 55; r4 |= r5",
		"$4 &= 0xff", "$4 &= 0xffff", "$4 &= 0xff0", "$4 &= -1", "w4 = w4", "$4 = (s8)$4", "$4 = (s16)$4", "r4 = (s32)r4",
		"r4 &= 0xff; $4 <<= 4", "w4 = w4; $4 <<= 2", "w4 = (s16)w4; $4 <<= 1", "r4 = (s32)r4; $4 <<= 5",
		"$4 ^= -1", "r4 >>= 7; $4 ^= -1", "w4 <<= 7; $4 ^= -1", "r0 += r4; $4 ^= -1", "$4 = -$4", "$4 += 1",
		"$4 *= $3", "$4 *= 9", "$4 *= 24", "$4 *= -0x7fffffff", "r4 = 1", "r4 = -1", "r4 = be16 r4",
	)
	users := inBothWidths(
		"$3 += $4", "$3 -= $4", "$3 &= $4", "$3 |= $4", "$3 ^= $4", "$4 += $3; r3 = r4", "$4 -= $3; r3 = r4", "$4 ^= 0x12345; r3 = r4",
		"$4 &= 0x3f; r3 = r4", "$4 <<= 6; r3 = r4", "$4 >>= 4; r3 = r4", "$4 s>>= 31; r3 = r4", "$4 s>>= 2; r3 = r4",
		"if $3 s> $4 goto +1; *(u64 *)(r1 + 16) = r0", "if $4 < $3 goto +1; *(u64 *)(r1 + 24) = r0", "if $3 & $4 goto +1; *(u64 *)(r1 + 32) = r0",
		"$4 &= $3; if r4 == 0 goto +1; *(u64 *)(r1 + 40) = r0", "if $4 s< 0 goto +1; *(u64 *)(r1 + 48) = r0",
		"if r3 > 1 goto +1; $3 = $4", "$3 += 5; if r3 s> 9 goto +1; r4 = r3; r3 = r4",
	)
	for _, part := range parts {
		var text strings.Builder
		for _, user := range users {
			// Loading afresh leaves each part with one use.
			fmt.Fprintf(&text, "r3 = *(u64 *)(r1 + 0); r4 = *(u64 *)(r1 + 8)\n%s; %s\nr0 *= 1000003; r0 ^= r3; r3 = *(u64 *)(r1 + 56); r3 += r0; *(u64 *)(r1 + 56) = r3\n", part, user)
		}
		for _, passes := range [][]string{nil, {"select"}} {
			compare(t, text.String()+"exit", 64, compiler.Settings{Passes: passes}, edges...)
		}
	}
}

func TestAddressModes(t *testing.T) {
	indexes := []string{"", "w4 = w4", "r4 = (s32)r4", "r4 <<= 1", "w4 <<= 2", "w4 = w4; r4 <<= 2", "r4 = (s32)r4; r4 <<= 3", "r5 = r3; r3 = (s32)r4; r4 = r5"}
	for _, index := range indexes {
		for _, start := range []int{0, 0x8000} {
			var text strings.Builder
			for _, size := range []string{"8", "16", "32", "64"} {
				for _, offset := range []int{0, 1, 256, 257, 4096, 32760, -256, -257} {
					if start+offset >= 0 {
						fmt.Fprintf(&text, "r4 = *(u64 *)(r1 + 0); r3 = r1; r3 += %d\n%s\nr3 += r4; r5 = *(%s *)(r3 %+d); r0 += r5; *(u%s *)(r3 %+[4]d) = r0\n",
							start, index, strings.Replace("s"+size, "s64", "u64", 1), offset, size)
					}
				}
			}
			for _, passes := range [][]string{nil, {}} {
				compare(t, text.String()+"exit", 0x10100, compiler.Settings{Passes: passes}, 3, 1<<32|5, 1<<64-2)
			}
		}
	}
}

// A bit test reaches 32 KiB and other branches 1 MiB. Each kind here has further to go, forward and back.
func TestFarBranches(t *testing.T) {
	const calls = 28_000
	text := `
		r6 = *(u64 *)(r1 + 0); r7 = *(u64 *)(r1 + 8); r8 = r1; r9 = 2
	top:
		if r6 & 1 goto middle
		if r6 == 0 goto bottom
		if r6 s> r7 goto bottom
		r1 = r8; r1 += r7; r0 = *(u8 *)(r1 + 0)
		call recurse
	` + strings.Repeat("r1 = r0; call 1\n", 1000) + "middle:\n" + strings.Repeat("call 1\n", calls) + `
	bottom:
		r9 -= 1
		if r9 != 0 goto top
		exit
	recurse:
		r1 &= 3; if r1 == 0 goto +2; r1 -= 1; call recurse; r0 += 1; exit`
	compare(t, text, 16, compiler.Settings{}, 0, 1, 2, 100)

	const skip, toJump = 2 << 5, 0x14000000
	code := image(t, text).Code
	for kind, branch := range map[string]struct{ mask, bits uint32 }{
		"b.cond": {0xffffffe0, 0x54000000 | skip}, "cbz": {0x7effffe0, 0x34000000 | skip}, "tbz": {0x7e07ffe0, 0x36000000 | skip},
	} {
		found := false
		for at := 0; at+8 <= len(code) && !found; at += 4 {
			jump := binary.LittleEndian.Uint32(code[at+4:])
			found = binary.LittleEndian.Uint32(code[at:])&branch.mask == branch.bits && jump&0xfc000000 == toJump && jump&0x3ffffff >= 1<<13
		}
		if !found {
			t.Errorf("no %s skips over a long jump", kind)
		}
	}
}

// oneHelper is a host that has a single helper and no memory.
type oneHelper struct{ link.Host }

func (oneHelper) Helper(isa.Op, int32) (int, error) { return 0, nil }

func image(t *testing.T, text string) *native.Image {
	t.Helper()
	layout := &sandbox.Layout{Object: object.FromCode(asm.MustAssemble(text), isa.LittleEndian), Helpers: []*sandbox.Helper{{}}}
	linked, err := link.Link(layout, []int{0}, oneHelper{})
	if err != nil {
		t.Fatal(err)
	}
	image, err := compiler.Image(linked)
	if err != nil {
		t.Fatal(err)
	}
	return image
}

// A loop that rotates more values than there are registers needs moves between
// slots, and a place to break their cycle.
func TestEveryRegisterInUse(t *testing.T) {
	for _, values := range []int{19, 20, 21, 22, 23, 24, 40} {
		each := func(format string) (text string) {
			for i := 1; i < values; i++ {
				text += fmt.Sprintf(format+"\n", 8*i, 8*i+8)
			}
			return text
		}
		body := "r6 = *(u64 *)(r1 + 0); r0 = *(u64 *)(r1 + 8)\n" + each("r0 *= 77; r0 += %d; *(u64 *)(r10 - %d) = r0") +
			"turn: if r6 & 2 goto skip; r4 = *(u64 *)(r10 - 8)\n" + each("r3 = *(u64 *)(r10 - %[2]d); *(u64 *)(r10 - %[1]d) = r3") +
			fmt.Sprintf("*(u64 *)(r10 - %d) = r4\nskip: r6 -= 1; if r6 != 0 goto turn\n", 8*values) +
			each("r0 *= 31; r3 = *(u64 *)(r10 - %[1]d); r0 += r3") + "exit"
		// The longest run is suspended for fuel with its registers full.
		compare(t, body, 16, compiler.Settings{}, 1, 7, 2000)
		compare(t, "call f; exit\nf:\n"+body, 16, compiler.Settings{Passes: []string{"promote"}}, 1, 7, 2000)
	}
}

// Every form of atomic keeps a counter exact while other goroutines use it.
func TestAtomicsUnderContention(t *testing.T) {
	const goroutines, iterations = 4, 5000
	code := asm.MustAssemble(fmt.Sprintf(`
		r6 = %d
	turn:
		r3 = 1; lock *(u64 *)(r1 + 0) += r3
		w3 = atomic_fetch_add((u32 *)(r1 + 8), w3)
	retry:
		r0 = *(u64 *)(r1 + 16); r4 = r0; r3 = r0; r3 += 1
		r0 = cmpxchg_64(r1 + 16, r0, r3)
		if r0 != r4 goto retry
	acquire:
		r3 = 1; r3 = atomic_fetch_or((u64 *)(r1 + 32), r3)
		if r3 != 0 goto acquire
		r3 = *(u64 *)(r1 + 24); r3 += 1; *(u64 *)(r1 + 24) = r3
		r3 = 0; r3 = xchg_64(r1 + 32, r3)
		r6 -= 1; if r6 != 0 goto turn
		exit`, iterations))
	for _, baseline := range []bool{false, true} {
		p, memory := load(t, code, bpfvm.Compiler, compiler.Settings{Baseline: baseline}), make([]byte, 64)
		var group sync.WaitGroup
		for range goroutines {
			group.Go(func() {
				if _, err := p.Run(memory); err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		for offset := 0; offset < 32; offset += 8 {
			if got := binary.LittleEndian.Uint64(memory[offset:]); got != goroutines*iterations {
				t.Errorf("baseline %v: the counter at %d is %d, want %d", baseline, offset, got, goroutines*iterations)
			}
		}
	}
}

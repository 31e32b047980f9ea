package compiler

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
	"github.com/bpfvm/bpfvm/isa"
)

// probed is the register that marks a load as one which the host may answer.
const probed = isa.R9

func image(t *testing.T, source string, hardened bool, settings Settings) []byte {
	t.Helper()
	p := compilertest.Link(t, source)
	for at := range p.Code {
		if ins := &p.Code[at]; ins.Dst == probed && ins.Op == isa.Load {
			ins.Probe = sandbox.TypedProbe
		} else if ins.Src == probed && ins.Op == isa.LoadPacket {
			ins.Probe = sandbox.PacketProbe
		}
	}
	p.Layout.Hardened, Override = hardened, &settings
	defer func() { Override = nil }()
	image, err := Image(p)
	if errors.Is(err, errors.ErrUnsupported) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	return image.Code
}

// A guest's constant may reach the code as it stands, or folded with others.
var constantUses = []string{
	"r0 = #", "r0 = # ll", "r0 = #; r0 <<= 32; r0 |= #", "r0 = r2; r0 += #", "r0 = r2; w0 += #", "r0 = r2; r0 *= #",
	"r0 = r2; r0 &= #", "r0 = r2; r0 |= #", "r0 = r2; r0 ^= #", "r0 = r2; r0 += #; r0 += 1; r0 -= 1", "r0 = r2; r0 %= #",
	"r0 = r2; r0 <<= 2; r0 += #", "if r2 == # goto +1; call 1", "if r2 & # goto +1; call 1", "r0 = r2; if r2 > 5 goto +1; r0 = #",
	"r0 = #; if r2 > 5 goto +1; call 1", "r1 = #; call 1", "*(u32 *)(r1 + 0) = #", "*(u64 *)(r10 - 8) = #; r1 = r10; call 1",
	"r1 += #; r0 = *(u8 *)(r1 + 0)", "r1 += #; r0 = *(u8 *)(r1 + 0); r3 = *(u8 *)(r1 + 1); r3 <<= 8; r0 |= r3",
	"r0 = *(u8 *)skb[#]", "r3 = #; lock *(u64 *)(r1 + 0) += r3", "r0 = #; r0 = cmpxchg_64(r1 + 0, r0, r2)",
	"top: r3 = *(u8 *)(r1 + 0); r0 ^= r3; r4 += 1; if r4 < # goto top",
}

func TestHardenedCodeHoldsNoGuestConstant(t *testing.T) {
	const constant = 0x3c909058
	// x86 holds the bytes as they are. arm64 holds 16 bits in each move, from bit 5 on.
	holds := func(code []byte) bool {
		low, high := false, false
		for at := 0; at+4 <= len(code); at += 4 {
			if word := binary.LittleEndian.Uint32(code[at:]); word>>23&0x3f == 0x25 {
				low, high = low || uint16(word>>5) == constant&0xffff, high || uint16(word>>5) == constant>>16
			}
		}
		return low && high || bytes.Contains(code, binary.LittleEndian.AppendUint32(nil, constant))
	}
	for _, use := range constantUses {
		source := string(bytes.ReplaceAll([]byte(use+"; exit"), []byte("#"), fmt.Append(nil, constant)))
		if !holds(image(t, source, false, Settings{})) {
			t.Logf("%s: even ordinary code does not hold the constant", use)
			if use == constantUses[0] {
				t.Error("the search is blind")
			}
		}
		if holds(image(t, source, true, Settings{})) {
			t.Errorf("%s: hardened code holds the constant", use)
		}
	}
}

// Each way that an access can be proved, checked or looked up.
var accesses = map[string]string{
	"confined":           "r2 &= 255; r1 += r2; r0 = *(u32 *)(r1 + 0)",
	"proved by a branch": "if r2 < 9 goto +1; r0 = *(u64 *)(r1 + 1)",
	"proved by a check":  "r0 = *(u8 *)(r1 + 9); *(u8 *)(r1 + 3) = r0",
	"in a loop":          "top: if r3 >= r2 goto out; r4 = r1; r4 += r3; *(u8 *)(r4 + 0) = r3; r3 += 1; goto top; out:",
	"in the frame":       "if r2 > 100 goto out; r3 = r10; r3 -= r2; r0 = *(u8 *)(r3 - 1); out:",
	"in a variable":      "if r2 > 63 goto out; r3 = var_addr(0); r3 += r2; r0 = *(u8 *)(r3 + 0); out:",
	"in an array":        "*(u32 *)(r10 - 4) = r2; r1 = map_by_idx(0); r2 = r10; r2 += -4; call 0; if r0 == 0 goto +1; r0 = *(u64 *)(r0 + 8)",
	"anywhere":           "r3 = *(u64 *)(r1 + 0); r0 = *(u16 *)(r3 + 2); *(u16 *)(r3 + 4) = r0",
	"probed":             "r3 = *(u64 *)(r1 + 0); r9 = *(u16 *)(r3 + 2); r0 = r9",
	"strayed":            "r3 = *(u64 *)(r1 + 0); r1 += r3; r0 = *(u8 *)(r1 + 0)",
	"byte by byte":       "r0 = *(u8 *)(r1 + 0); r3 = *(u8 *)(r1 + 1); r3 <<= 8; r0 |= r3",
	"atomic":             "r3 = *(u64 *)(r1 + 0); lock *(u64 *)(r3 + 0) += r2",
	"packet":             "r0 = *(u16 *)skb[r2]",
	"probed packet":      "r9 = r2; r0 = *(u16 *)skb[r9]",
	"recursive":          "f: *(u64 *)(r10 - 8) = r2; r1 = r10; call 1; call f; r0 = *(u64 *)(r10 - 8)",
}

// isClamp reports whether a Select falls back on the decoy, or keeps an index below a bound.
func isClamp(v *ir.Value) bool {
	// arm64 may swap the choices, to fold an increment into the second.
	return v.Args[2] == v.Args[0] && v.Args[3].Is(0) || slices.ContainsFunc(v.Args[2:], func(safe *ir.Value) bool {
		return safe.Op == ir.Add && safe.Args[0].Op == ir.State && unclamped(safe) == nil
	})
}

// unclamped returns what an address depends on that is neither fixed nor chosen without a branch.
func unclamped(v *ir.Value) *ir.Value {
	switch {
	case v.Op == ir.Const, v.Op == ir.State, v.Op == ir.Select && isClamp(v):
		return nil
	case v.Op == ir.LoadStable && v.Args[0].Op == ir.State && v.Aux == uint64(ir.TableWord):
		return nil
	case !v.Op.IsPure(), v.Op == ir.Select:
		return v
	}
	for _, arg := range v.Args {
		if found := unclamped(arg); found != nil {
			return found
		}
	}
	return nil
}

// This looks at the last form before registers are allocated. From there on, a
// Select is a conditional move and nothing is folded.
func TestHardenedCodeClampsEveryAccess(t *testing.T) {
	for name, source := range accesses {
		for _, hardened := range []bool{false, true} {
			var loose []string
			image(t, source+"; exit", hardened, Settings{Observe: func(after string, f *ir.Func) {
				for _, b := range f.Blocks {
					for _, v := range b.Values {
						var address []*ir.Value
						switch v.Op {
						case ir.Load, ir.LoadStable, ir.Store, ir.WithLoad, ir.Update:
							address = v.Args[:2]
						case ir.Atomic, ir.Clear:
							address = v.Args[:1]
						}
						for _, part := range address {
							if after == "instruction selection" && unclamped(part) != nil {
								loose = append(loose, v.Long())
							}
						}
					}
				}
			}})
			if hardened == (len(loose) > 0) {
				t.Errorf("%s, hardened %v: the unclamped accesses are %q", name, hardened, loose)
			}
		}
	}
}

package bpfvm_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
)

// Each program faults in its last instruction before the first exit, on an input of 8 bytes.
var faultMessages = []struct {
	source  string
	kind    bpfvm.FaultKind
	region  string
	message string
}{
	{"r0 = *(u16 *)(r1 + 7)", bpfvm.OutOfBounds, "input", "read of 2 bytes at input+7, but the input has 8 bytes"},
	{"r0 = *(s8 *)(r1 - 1)", bpfvm.OutOfBounds, "input", "read of 1 byte at input-1, but the input has 8 bytes"},
	{"r1 += r2; *(u64 *)(r1 + 0) = 0", bpfvm.OutOfBounds, "input", "write of 8 bytes at input+8, but the input has 8 bytes"},
	{"r0 = *(u8 *)(r0 + 4)", bpfvm.OutOfBounds, "", "read of 1 byte at 0x4, through a null pointer"},
	{"r0 = *(u64 *)(r0 - 4)", bpfvm.OutOfBounds, "", "read of 8 bytes at 0xfffffffffffffffc, through a null pointer"},
	{"r1 <<= 32; *(u8 *)(r1 + 0) = 0", bpfvm.OutOfBounds, "", "write of 1 byte at 0x1000000000000000, which is not in any region"},
	{"r0 = *(u64 *)(r10 - 4)", bpfvm.OutOfBounds, "stack", "read of 8 bytes at stack-4, but a frame spans only -512 to -1"},
	{"*(u8 *)(r10 - 513) = 0", bpfvm.OutOfBounds, "stack", "write of 1 byte at stack-513, but a frame spans only -512 to -1"},
	{"call f; r0 = *(u8 *)(r0 - 1); exit; f: r0 = r10", bpfvm.OutOfBounds, "stack", "read of 1 byte at 0x300100001ff, in a stack frame that is not in use"},
	{"r1 = map_by_idx(0); r0 = *(u8 *)(r1 + 0)", bpfvm.OutOfBounds, "", "read of 1 byte at 0x7e00000000000000, which is a map, not one of its values"},
	{"f: r1 = code_addr(f); r0 = *(u8 *)(r1 + 0)", bpfvm.OutOfBounds, "", "read of 1 byte at 0x7c00000000000000, which is a function, not memory"},
	{"r1 = var_addr(1); r0 = *(u32 *)(r1 + 1)", bpfvm.OutOfBounds, "limit", "read of 4 bytes at limit+1, but limit has 4 bytes"},
	{"call 1; r0 = *(u8 *)(r0 + 2)", bpfvm.OutOfBounds, "note", "read of 1 byte at note+2, but note has 2 bytes"},
	{"call 1; r6 = r0; r1 = r0; call 2; r0 = *(u8 *)(r6 + 1)", bpfvm.OutOfBounds, "note", "read of 1 byte at note+1, which has been released"},
	{"lock *(u64 *)(r1 + 8) += r0", bpfvm.OutOfBounds, "input", "write of 8 bytes at input+8, but the input has 8 bytes"},
	{"r2 = 9; call 3", bpfvm.OutOfBounds, "input", "helper 3: filling: write of 9 bytes at input+0, but the input has 8 bytes"},
	{"r1 += 1; r2 = -1; call 3", bpfvm.OutOfBounds, "input", "helper 3: filling: write of 18446744073709551615 bytes at input+1, but the input has 8 bytes"},

	{"r1 = var_addr(1); *(u16 *)(r1 + 2) = 0", bpfvm.ReadOnly, "limit", "write of 2 bytes at limit+2, which is read-only"},
	{"r1 = map_val(map_by_idx(0)) + 4; lock *(u32 *)(r1 + 0) |= w0", bpfvm.ReadOnly, "map 0", "write of 4 bytes at map 0+4, which is read-only"},
	{"call 1; *(u8 *)(r0 + 0) = 0", bpfvm.ReadOnly, "note", "write of 1 byte at note+0, which is read-only"},
	{"r1 = var_addr(1); r2 = 4; call 3", bpfvm.ReadOnly, "limit", "helper 3: filling: write of 4 bytes at limit+0, which is read-only"},

	{"lock *(u32 *)(r1 + 2) += w0", bpfvm.Misaligned, "input", "atomic access of 4 bytes at input+2, which is not a multiple of 4"},
	{"r0 = xchg_64(r10 - 12, r0)", bpfvm.Misaligned, "stack", "atomic access of 8 bytes at stack-12, which is not a multiple of 8"},
	{"w0 = load_acquire((u16 *)(r1 + 1))", bpfvm.Misaligned, "input", "atomic access of 2 bytes at input+1, which is not a multiple of 2"},

	{"goto -1", bpfvm.OutOfBudget, "", "the budget of 1000 instructions is spent: the program may be in an endless loop, or need a larger budget"},
	{"f: call f", bpfvm.TooDeep, "", "calls are nested more than 64 deep: the program may be recursing without end"},
	{"f: r1 = code_addr(f); callx r1", bpfvm.TooDeep, "", "calls are nested more than 64 deep: the program may be recursing without end"},

	{"r0 = 99; callx r0", bpfvm.BadCall, "", "call to 0x63, which is neither a function's address nor a helper's number"},
	{"r0 = 0x100000001 ll; callx r0", bpfvm.BadCall, "", "call to 0x100000001, which is neither a function's address nor a helper's number"},
	{"f: r0 = code_addr(f); r0 += 16; callx r0", bpfvm.BadCall, "", "call to 0x7c00000000000010, which is neither a function's address nor a helper's number"},
	{"call 4", bpfvm.BadCall, "", "helper 4: 0x10000000 is not a map"},

	{"call 5", bpfvm.HelperFailed, "", "helper 5: unexpected EOF"},
	{"r0 = 6; callx r0", bpfvm.HelperFailed, "", "helper 6: panic: unexpected EOF"},
}

func faultOptions(engine bpfvm.Engine) bpfvm.Options {
	options := withHelpers(engine,
		func(c *bpfvm.Call) (uint64, error) { return c.LendReadOnly("note", []byte("hi")) },
		func(c *bpfvm.Call) (uint64, error) { c.Release(c.Arg(0)); return 0, nil },
		func(c *bpfvm.Call) (uint64, error) {
			_, err := c.Writable(c.Arg(0), c.Arg(1))
			return 0, fmt.Errorf("filling: %w", err)
		},
		func(c *bpfvm.Call) (uint64, error) { _, err := c.Map(c.Arg(0)); return 0, err },
		func(*bpfvm.Call) (uint64, error) { return 1, io.ErrUnexpectedEOF },
		func(*bpfvm.Call) (uint64, error) { panic(io.ErrUnexpectedEOF) },
	)
	options.Budget = 1000
	options.Maps = []*bpfvm.Map{{Values: make([]byte, 8), ReadOnly: true}}
	options.Variables = []bpfvm.Variable{{Name: "limit", ID: 1, Data: make([]byte, 4), ReadOnly: true}}
	return options
}

func TestFaultMessages(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, test := range faultMessages {
			t.Run(test.source, func(t *testing.T) {
				runner := mustProgram(t, test.source+"; exit", faultOptions(engine)).NewRunner()
				at := slices.Index(assemble(test.source+"; exit"), assemble("exit")[0]) - 1
				for range 2 { // a fault leaves nothing behind
					fault := wantFault(t, runner, make([]byte, 8), test.kind, "")
					if first, _, _ := strings.Cut(fault.Error(), "\n"); first != test.message || fault.Region != test.region || fault.Instruction != at {
						t.Errorf("got region %q and\n%v\nwant %q, instruction %d and\n%s", fault.Region, &fault, test.region, at, test.message)
					}
				}
			})
		}
	})
}

func TestFaultNamesSourceAndCallers(t *testing.T) {
	spec := specWith("r0 = 0; call outer; exit; outer: call inner; exit; inner: r3 = *(u16 *)(r1 + 12); exit", func(o *object.Object) {
		o.Functions = []object.Function{{Name: "run", End: 3, Program: true}, {Name: "outer", Start: 3, End: 5}, {Name: "inner", Start: 5, End: 7}}
		o.Lines = []object.Line{{Index: 0, File: "src/main.c", Line: 7}, {Index: 5, File: "src/parse.c", Line: 41}}
	})
	const want = `parse.c:41: read of 2 bytes at input+12, but the input has 13 bytes
    instruction 5: r3 = *(u16 *)(r1 + 12)
    called from outer, instruction 3
    called from main.c:7: run, instruction 1`
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		program := mustFind(t, mustLoad(t, spec, bpfvm.Options{Engine: engine}), "run")
		fault := wantFault(t, program, make([]byte, 13), bpfvm.OutOfBounds, want)
		if fault.Location != (bpfvm.Location{Instruction: 5, Function: "inner", File: "src/parse.c", Line: 41}) ||
			!slices.Equal(fault.Callers, []bpfvm.Location{{Instruction: 3, Function: "outer"}, {Instruction: 1, Function: "run", File: "src/main.c", Line: 7}}) ||
			fault.Address != bpfvm.InputAddress+12 || fault.Size != 2 {
			t.Errorf("the fields are %+v, %+v, %#x and %d", fault.Location, fault.Callers, fault.Address, fault.Size)
		}
		wantResult(t, program, make([]byte, 14), 0)
	})
}

func TestCallDepth(t *testing.T) {
	const source = "r1 = r2; f: r0 += 1; if r1 == 0 goto done; r1 -= 1; call f; done: exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		runner := mustProgram(t, source, bpfvm.Options{Engine: engine}).NewRunner()
		if fault := wantFault(t, runner, make([]byte, 64), bpfvm.TooDeep, "\n    and 55 more"); len(fault.Callers) != 63 {
			t.Errorf("there are %d callers", len(fault.Callers))
		}
		wantResult(t, runner, make([]byte, 63), 64)
	})
}

func TestFaultWrapsTheCause(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for source, panics := range map[string]bool{"call 5; exit": false, "call 6; exit": true} {
			fault := wantFault(t, mustProgram(t, source, faultOptions(engine)), nil, bpfvm.HelperFailed, "")
			if !errors.Is(&fault, io.ErrUnexpectedEOF) || errors.Is(&fault, bpfvm.OutOfBounds) {
				t.Errorf("%v wraps the wrong errors", &fault)
			}
			if plain := fmt.Sprint(&fault); plain != fault.Error() || strings.Contains(fmt.Sprintf("%+v", &fault), "fault_test.go") != panics {
				t.Errorf("%%v prints %s\nand %%+v prints %+v", plain, &fault)
			}
		}
	})
}

func TestFaultKindNames(t *testing.T) {
	var names []string
	for kind := range bpfvm.HelperFailed + 2 {
		names = append(names, (&bpfvm.Fault{Kind: kind}).Error())
	}
	const want = "FaultKind(0), out of bounds, read-only, misaligned, out of budget, canceled, too deep, bad call, helper failed, FaultKind(9)"
	if got := strings.Join(names, ", "); got != want {
		t.Error("the names are", got)
	}
	if !errors.Is(&bpfvm.Fault{Kind: bpfvm.TooDeep}, bpfvm.TooDeep) {
		t.Error("a Fault that a host makes does not match its kind")
	}
}

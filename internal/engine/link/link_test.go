package link

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A fakeHost has helpers below 10, of which 9 moves the input, and notes what it is asked.
type fakeHost struct {
	layout *sandbox.Layout
	asked  []string
}

func (h *fakeHost) Address(_ isa.Op, imm, next int32) (uint64, error) {
	h.asked = append(h.asked, fmt.Sprint("address ", imm))
	return uint64(1000*imm + next), nil
}

func (h *fakeHost) Helper(_ isa.Op, imm int32) (int, error) {
	if imm >= 10 {
		return 0, errors.New("no such helper")
	}
	h.asked = append(h.asked, fmt.Sprint("helper ", imm))
	h.layout.Helpers = append(h.layout.Helpers, &sandbox.Helper{MovesInput: imm == 9})
	return len(h.layout.Helpers) - 1, nil
}

func (h *fakeHost) AnyHelper() { h.asked = append(h.asked, "any") }

func link(source string) (*Program, *fakeHost, error) {
	code := asm.MustAssemble(strings.ReplaceAll(source, ";", "\n"))
	host := &fakeHost{layout: &sandbox.Layout{Object: object.FromCode(code, isa.LittleEndian), Callbacks: map[int]sandbox.Frame{}}}
	p, err := Link(host.layout, []int{0}, host)
	return p, host, err
}

func mustLink(t *testing.T, source string) *Program {
	t.Helper()
	p, _, err := link(source)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// The compiler keeps a frame in registers unless it is Exposed, so each way to get at r10 must count.
func TestFrames(t *testing.T) {
	exposed := sandbox.Frame{Exposed: true, Size: sandbox.FrameSize}
	for source, want := range map[string]sandbox.Frame{
		"r0 = *(u8 *)(r1 - 8)":                            {},
		"*(u8 *)(r10 - 1) = 0":                            {Size: 1},
		"r0 = *(s16 *)(r10 - 24); *(u64 *)(r10 - 8) = r0": {Size: 24},
		"r0 = *(u64 *)(r10 - 512)":                        {Size: 512},
		"call f; exit; f: r1 = r10":                       {},
		"exit; r1 = r10":                                  {},
		"r1 = r10; *(u8 *)(r10 - 1) = 0":                  exposed,
		"w1 += w10":                                       exposed,
		"r1 = (s32)r10":                                   exposed,
		"if r10 > 0 goto +0":                              exposed,
		"if r1 == r10 goto +0":                            exposed,
		"*(u64 *)(r10 - 8) = r10":                         exposed,
		"*(u64 *)(r1 + 0) = r10":                          exposed,
		"r0 = *(u8 *)(r10 - 513)":                         exposed,
		"r0 = *(u16 *)(r10 - 1)":                          exposed,
		"lock *(u64 *)(r10 - 8) += r1":                    exposed,
		"r0 = cmpxchg_64(r1 + 0, r0, r10)":                exposed,
		"r0 = load_acquire((u64 *)(r10 - 8))":             exposed,
		"r0 = *(u8 *)skb[r10 + 0]":                        exposed,
		"callx r10":                                       exposed,
		"callx imm r10":                                   exposed,
	} {
		if got := mustLink(t, source+"; exit").Functions[0].Frame; got != want {
			t.Errorf("%s: got %+v, want %+v", source, got, want)
		}
	}
}

func TestDepth(t *testing.T) {
	for source, want := range map[string]int{
		"exit": 1,
		"call a; call b; exit; a: call b; exit; b: exit": 3,
		"call a; exit; a: call b; exit; b: call a; exit": sandbox.MaxDepth,
		"r1 = code_addr(a); exit; a: exit":               sandbox.MaxDepth,
		strings.Repeat("call pc+1; exit;", 62) + "exit":  63,
		strings.Repeat("call pc+1; exit;", 99) + "exit":  sandbox.MaxDepth,
	} {
		if got := mustLink(t, source).Layout.Depth; got != want {
			t.Errorf("%.60s: got %d, want %d", source, got, want)
		}
	}
}

func TestFunctionsShareCode(t *testing.T) {
	p := mustLink(t, "call f; call f; r1 = code_addr(g); f: r0 = 1 ll; g: *(u8 *)(r10 - 4) = 0; exit")
	for entry, want := range map[int][]int32{0: {0, 1, 2, 4, 6, 7}, 4: {4, 6, 7}, 6: {6, 7}} {
		if got := p.Functions[entry].Body; !slices.Equal(got, want) {
			t.Errorf("the function at %d holds %v, want %v", entry, got, want)
		}
	}
	if callees, callbacks := p.Functions[0].Callees, p.Layout.Callbacks; !slices.Equal(callees, []int{4, 4}) || len(callbacks) != 1 || callbacks[6].Size != 4 {
		t.Errorf("the callees are %v and the callbacks %v", callees, callbacks)
	}
}

func TestSharingIsBounded(t *testing.T) {
	if testing.Short() {
		t.Skip("walks four million instructions")
	}
	// Every instruction starts a function that runs on through all that follow.
	_, _, err := link(strings.Repeat("call pc+0;", 3000) + "exit")
	if err == nil || !strings.Contains(err.Error(), "run into each other") {
		t.Error("got", err)
	}
}

func TestOnlyReachableCodeIsBound(t *testing.T) {
	p, host, err := link("call 1; r1 = map_val(map_by_fd(2)) + 3; call btf 9; callx r1; exit; call 10; exit")
	if err != nil {
		t.Fatal(err)
	}
	if got := strings.Join(host.asked, ", "); got != "helper 1, address 2, helper 9, any" {
		t.Error("the host was asked for", got)
	}
	if wide, call := p.Code[1], p.Code[3]; wide.Op != isa.LoadImm64 || wide.Imm != 2003 || call.Op != isa.CallHelper || call.Imm != 1 || p.Code[6] != (Instruction{}) {
		t.Errorf("the code is %+v", p.Code)
	}
	if !p.MovesInput || mustLink(t, "call 1; exit").MovesInput {
		t.Error("MovesInput does not follow the helpers")
	}
	_, _, err = link("r0 = 0; call 10; exit")
	if refusal, ok := errors.AsType[*isa.Error](err); !ok || refusal.Index != 1 {
		t.Error("a missing helper gives", err)
	}
}

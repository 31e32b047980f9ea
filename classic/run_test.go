package classic_test

import (
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/net/bpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/isa"
)

// engines are the compiler, where there is one, and the interpreter.
var engines = []bpfvm.Engine{bpfvm.Auto, bpfvm.Interpreter}

// A loaded filter runs on each engine, which must agree.
type loaded struct {
	t        *testing.T
	runners  []*bpfvm.Runner
	metadata classic.Metadata
}

func load(t *testing.T, translate func() ([]isa.Instruction, error), withMetadata bool) *loaded {
	t.Helper()
	code, err := translate()
	if err != nil {
		t.Fatal(err)
	}
	l := &loaded{t: t}
	for _, engine := range engines {
		runner := loadCode(code, &bpfvm.Options{Engine: engine, ContextInR1: withMetadata}).NewRunner()
		runner.SetContextData(l.metadata[:])
		l.runners = append(l.runners, runner)
	}
	return l
}

func (l *loaded) run(packet []byte) uint32 {
	l.t.Helper()
	first, err1 := l.runners[0].Run(packet)
	second, err2 := l.runners[1].Run(packet)
	if err := errors.Join(err1, err2); err != nil || first != second || first > math.MaxUint32 {
		l.t.Fatalf("the engines gave %#x and %#x, %v", first, second, err)
	}
	return uint32(first)
}

func TestEdges(t *testing.T) {
	packet := []byte{0x45, 1, 2, 3, 4, 5, 6, 7}
	for source, want := range map[string]uint32{
		"ld [4] / ret":                                    0x04050607,
		"ld [5] / ret #1":                                 0,
		"ld #9 / ldxb 4*([0]&0xf) / add x / ret":          29,
		"ldxb 4*([8]&0xf) / ret #1":                       0,
		"ldx #pktlen / ld #pktlen / mul x / ret":          64,
		"ld #1 / neg / ret":                               math.MaxUint32,
		"ld #-1 / mod #0x80000000 / ret":                  math.MaxInt32,
		"ld #5 / div x / ret #1":                          0,
		"ld #5 / mod x / ret #1":                          0,
		"ld #5 / ldx #33 / lsh x / ret":                   0,
		"ld #5 / rsh #32 / ret":                           0,
		"ld #5 / ld M[15] / ret":                          0,
		"ldb [0x80000000] / ret #1":                       0,
		"ld [0xfffffffe] / ret #1":                        0,
		"ldx #-1 / ldb [x + 2] / ret #1":                  0,
		"ldx #2 / ldb [x + -1] / ret #1":                  0,
		"ldx #0x7fffffff / ldb [x + 0x7fffffff] / ret #1": 0,
		"ld #6 / ldx #3 / ld [xor_x] / ret":               5,
		"ld #-1 / jgt #1 jt 2 jf 3 / ret #1 / ret #2":     1,
		"add #3 / jge #10 jt 3 jf 2 / ja 0 / ret":         12,
	} {
		if got := load(t, parse(t, source).Translate, false).run(packet); got != want {
			t.Errorf("%s: got %#x, want %#x", source, got, want)
		}
	}
}

func TestJumpsOfAnyLength(t *testing.T) {
	filter := slices.Repeat(classic.Filter{{Op: 0xb1}}, 8000) // each becomes several instructions
	filter[0], filter[len(filter)-1] = bpf.RawInstruction{Op: 0x05, K: uint32(len(filter) - 2)}, bpf.RawInstruction{Op: 0x06, K: 7}
	if got := load(t, filter.Translate, false).run(nil); got != 7 {
		t.Errorf("got %d", got)
	}
}

func TestMetadata(t *testing.T) {
	// x/net numbers the ancillary loads independently.
	for extension, field := range map[bpf.Extension]classic.Field{
		bpf.ExtLen: classic.WireLength, bpf.ExtProto: classic.Protocol, bpf.ExtType: classic.PacketType,
		bpf.ExtInterfaceIndex: classic.InterfaceIndex, bpf.ExtMark: classic.Mark, bpf.ExtQueue: classic.Queue,
		bpf.ExtLinkLayerType: classic.HardwareType, bpf.ExtRXHash: classic.Hash, bpf.ExtCPUID: classic.CPU,
		bpf.ExtVLANTag: classic.VLANTag, bpf.ExtVLANTagPresent: classic.VLANPresent, bpf.ExtVLANProto: classic.VLANProtocol,
		bpf.ExtPayloadOffset: classic.PayloadOffset, bpf.ExtRand: classic.Random,
	} {
		raw, _ := bpf.Assemble([]bpf.Instruction{bpf.LoadExtension{Num: extension}, bpf.RetA{}})
		l := load(t, classic.Filter(raw).TranslateWithMetadata, true)
		l.metadata.Set(field, 0x11223344)
		if got, fields := l.run(nil), classic.Filter(raw).Fields(); got != 0x11223344 || !slices.Equal(fields, []classic.Field{field}) {
			t.Errorf("%v: got %#x from %v", field, got, fields)
		}
	}
	for source, want := range map[string]uint32{
		"ldb [-2097151] / ret":                    12, // SKF_LL_OFF + 1
		"ldx #1 / ldb [x + -1048575] / ret":       15, // SKF_NET_OFF + 1
		"ldxb 4*([-1048576]&0xf) / txa / ret":     52,
		"ldx #-1 / ldb [x + -1048576] / ret #1":   0,
		"ldb [-1048573] / ret #1":                 0,
		"ld #1 / ldx #1 / ld [x + -4096] / ret a": 0, // only an absolute load is ancillary
	} {
		l := load(t, parse(t, source).TranslateWithMetadata, true)
		l.metadata.Set(classic.LinkOffset, 1)
		l.metadata.Set(classic.NetworkOffset, 3)
		if got := l.run([]byte{10, 11, 12, 13, 14, 15}); got != want {
			t.Errorf("%s: got %d, want %d", source, got, want)
		}
	}
}

func TestNetlinkAttributes(t *testing.T) {
	attribute := func(size, kind uint16) []byte {
		return binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, size), kind)
	}
	message := slices.Concat(make([]byte, 4),
		attribute(5, 1), make([]byte, 4), // at 4, with padding
		attribute(12, 0x8002), attribute(4, 3), attribute(4, 4), // at 12, holding two
		attribute(4, 5),  // at 24
		attribute(99, 6), // at 28, longer than the message
	)
	for source, want := range map[string]uint32{
		"ld #4 / ldx #1 / ld [nla]": 4, "ld #4 / ldx #2 / ld [nla]": 12, "ld #4 / ldx #5 / ld [nla]": 24,
		"ld #4 / ldx #3 / ld [nla]": 0, "ld #4 / ldx #6 / ld [nla]": 0, "ld #0 / ldx #1 / ld [nla]": 0,
		"ld #30 / ld [nla]": 0, "ld #-1 / ld [nla]": 0,
		"ld #12 / ldx #4 / ld [nlan]": 20, "ld #12 / ldx #5 / ld [nlan]": 0, "ld #28 / ld [nlan]": 0,
	} {
		// Adding 1 shows that the filter goes on when nothing is found.
		if got := load(t, parse(t, source+" / add #1 / ret").Translate, false).run(message); got != want+1 {
			t.Errorf("%s: got %d, want %d", source, int(got)-1, want)
		}
	}
}

func TestSeccomp(t *testing.T) {
	const x86, s390 = 0xc000003e, 0x80000016
	for _, c := range []struct {
		load       string
		arch, want uint32
	}{
		{"ld [0]", x86, math.MaxUint32}, {"ld [4]", s390, s390}, {"ld #pktlen", x86, 64},
		{"ld [8]", x86, 2}, {"ld [56]", x86, 4}, {"ld [60]", x86, 3}, {"ld [8]", s390, 1}, {"ld [60]", s390, 4},
	} {
		call := classic.SeccompData{Number: -1, Arch: c.arch, InstructionPointer: 1<<32 | 2, Args: [6]uint64{5: 3<<32 | 4}}
		if got := load(t, parse(t, c.load+" / ret").TranslateSeccomp, false).run(call.Bytes()); got != c.want {
			t.Errorf("%+v: got %#x", c, got)
		}
	}
	for action, want := range map[classic.SeccompAction]string{0: "KILL_THREAD", classic.SeccompTrace | 9: "TRACE(9)", 0x12340000: "KILL_PROCESS"} {
		if action.String() != want {
			t.Errorf("%#x is %v, want %s", uint32(action), action, want)
		}
	}
}

// randomFilter returns a filter of all that x/net's VM has, which is everything but neg.
func randomFilter(r *rand.Rand) []bpf.Instruction {
	pick := func(values ...uint32) uint32 { return values[r.IntN(len(values))] }
	number := func() uint32 { return pick(r.Uint32N(4), r.Uint32N(40), r.Uint32(), 31, 32, 1<<31, math.MaxUint32) }
	n := 2 + r.IntN(40)
	filter := make([]bpf.Instruction, n)
	for at := range n - 1 {
		skip := func() uint8 { return uint8(r.IntN(min(n-at-1, 4))) }
		register, size, test := bpf.Register(r.IntN(2)), int(pick(1, 2, 4)), bpf.JumpTest(r.IntN(8))
		op := bpf.ALUOp(pick(0x00, 0x10, 0x20, 0x30, 0x40, 0x50, 0x60, 0x70, 0x90, 0xa0))
		choices := []bpf.Instruction{
			bpf.LoadConstant{Dst: register, Val: number()}, bpf.LoadExtension{Num: bpf.ExtLen}, bpf.TAX{}, bpf.TXA{},
			bpf.LoadScratch{Dst: register, N: int(pick(0, 1, 15))}, bpf.StoreScratch{Src: register, N: int(pick(0, 1, 15))},
			bpf.LoadAbsolute{Off: r.Uint32N(64), Size: size}, bpf.LoadMemShift{Off: r.Uint32N(64)},
			bpf.ALUOpConstant{Op: op, Val: max(number(), 1)}, bpf.ALUOpX{Op: op}, bpf.Jump{Skip: uint32(skip())},
			bpf.JumpIf{Cond: test, Val: number(), SkipTrue: skip(), SkipFalse: skip()}, bpf.JumpIfX{Cond: test, SkipTrue: skip(), SkipFalse: skip()},
		}
		if math.MaxInt > math.MaxInt32 { // elsewhere x/net's offsets overflow
			choices = append(choices, bpf.LoadIndirect{Off: pick(0, 1, 14, 14, 14, 1<<31-1), Size: size})
		}
		filter[at] = choices[r.IntN(len(choices))]
	}
	filter[n-1] = bpf.RetA{}
	return filter
}

func TestRandomFiltersAgainstXNet(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	accepted := 0
	const filters, packets = 1500, 8
	for range filters {
		instructions := randomFilter(r)
		vm, err := bpf.NewVM(instructions)
		if err != nil {
			t.Fatal(err)
		}
		raw, _ := bpf.Assemble(instructions)
		ours := load(t, classic.Filter(raw).Translate, false)
		for range packets {
			packet := make([]byte, 40+r.IntN(60))
			for i := range packet {
				packet[i] = byte(r.Uint32())
			}
			want, _ := vm.Run(packet)
			if got := ours.run(packet); got != uint32(want) {
				t.Fatalf("got %#x, want %#x, on %x from\n%v", got, want, packet, classic.Filter(raw))
			} else if got != 0 {
				accepted++
			}
		}
	}
	if accepted < filters*packets/4 {
		t.Errorf("only %d runs gave anything but 0", accepted)
	}
}

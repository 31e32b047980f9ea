package linux_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// encapsulate puts the first byte of the packet's payload in 20 new bytes before it, and redirects to that interface.
const encapsulate = `r6 = r1; r2 = *(u32 *)(r6 + 0); r7 = *(u8 *)(r2 + 14)
	r2 = -20; call bpf_xdp_adjust_head
	r2 = *(u32 *)(r6 + 0); *(u8 *)(r2 + 0) = r7
	r1 = r7; r2 = 0; call bpf_redirect; exit`

func TestHeadroomSavesACopy(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		_, p := assemble(t, linux.Options{Engine: engine, Type: ebpf.XDP}, encapsulate)
		want := slices.Concat(tcp4[14:15], make([]byte, 19), tcp4)
		for _, headroom := range []int{0, 19, 20, 256} {
			runner := must(p.NewRunner(&linux.RunOptions{Headroom: headroom}))(t)
			for range 3 {
				input := append(bytes.Repeat([]byte{0xee}, headroom), tcp4...)
				data := must(runner.Run(input))(t).Data
				equal(t, "the packet", data, want)
				equal(t, "whether it is in the caller's memory", &data[20] == &input[headroom], headroom >= 20)
			}
		}
	})
}

func TestHeadroomIsChecked(t *testing.T) {
	_, xdp := assemble(t, linux.Options{Type: ebpf.XDP}, "r0 = 2; exit")
	_, probe := assemble(t, linux.Options{Type: ebpf.Kprobe}, "r0 = 0; exit")
	_, err := xdp.NewRunner(&linux.RunOptions{Headroom: -1})
	wantError(t, err, "there cannot be -1 bytes of headroom")
	_, err = probe.NewRunner(&linux.RunOptions{Headroom: 1})
	wantError(t, err, "only a program that is given a packet")
	runner := must(xdp.NewRunner(&linux.RunOptions{Headroom: 16}))(t)
	must(runner.Run(tcp4))(t)
	_, err = runner.Run(tcp4[:15])
	wantError(t, err, "15 bytes, which is less than its headroom of 16")
}

func TestEachResultOfABatchIsItsOwn(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		_, p := assemble(t, linux.Options{Engine: engine, Type: ebpf.XDP}, encapsulate)
		runner, inputs := must(p.NewRunner(nil))(t), make([][]byte, 5)
		for i := range inputs {
			inputs[i] = frame(60+i, tcp4[:14], []byte{byte(1 + i)})
		}
		for range 3 {
			results := must(runner.RunBatch(inputs))(t)
			equal(t, "how many results there are", len(results), len(inputs))
			for i, input := range inputs {
				equal(t, "a result", &results[i], must(p.Run(input, nil))(t))
			}
		}
		equal(t, "allocations", testing.AllocsPerRun(10, func() { _, _ = runner.RunBatch(inputs) }), 0)

		inputs[3] = tcp4[:14]
		results, err := runner.RunBatch(inputs)
		wantError(t, err, "packet+14")
		equal(t, "how many results come before the fault", len(results), 3)
	})
}

// A Runner returns the kernel package's Result as this package's.
func TestResultsAreLaidOutAlike(t *testing.T) {
	var describe func(reflect.Type) string
	describe = func(of reflect.Type) string {
		switch of.Kind() {
		case reflect.Pointer, reflect.Slice:
			return of.Kind().String() + " " + describe(of.Elem())
		case reflect.Struct:
			var fields []string
			for field := range of.Fields() {
				fields = append(fields, field.Name+" "+describe(field.Type))
			}
			return fmt.Sprint(fields)
		default:
			return of.Kind().String()
		}
	}
	equal(t, "the layout", describe(reflect.TypeFor[linux.Result]()), describe(reflect.TypeFor[kernel.Result]()))
}

// shuffle returns code that moves a packet about, reads and writes it, and adds up what it sees.
func shuffle(random *rand.Rand, kind ebpf.ProgramType) string {
	calls := []string{"xdp_adjust_head", "xdp_adjust_meta", "xdp_adjust_tail", "xdp_load_bytes", "xdp_store_bytes"}
	data := "r2 = *(u32 *)(r6 + 8); r3 = *(u32 *)(r6 + 4)"
	if kind != ebpf.XDP {
		calls = []string{"skb_change_head", "skb_change_tail", "skb_pull_data", "skb_load_bytes", "skb_store_bytes"}
		data = "r2 = *(u32 *)(r6 + 76); r3 = *(u32 *)(r6 + 80)"
	}
	numbers := []int{0, 4, 14, 20, 46, 108, 216, 256, 260, 1500, 3000}
	code := "r6 = r1; r7 = 0\n"
	for i := range 1 + random.IntN(10) {
		code += fmt.Sprintf("r1 = r6; r2 = %d; r3 = 0; r5 = 0;", numbers[random.IntN(len(numbers))]*(1-2*random.IntN(2)))
		if random.IntN(3) == 0 {
			code += "r4 = r7; r4 &= 7; r2 += r4;"
		}
		call := calls[random.IntN(len(calls))]
		if strings.HasSuffix(call, "bytes") {
			code += fmt.Sprintf("r3 = r10; r3 += -256; r4 = %d;", numbers[random.IntN(8)])
		}
		code += fmt.Sprintf(`call bpf_%s; r7 *= 31; r7 += r0; r0 = *(u64 *)(r10 - 256); r7 += r0
			%s; r2 += 8; if r2 > r3 goto short%d
			r0 = *(u64 *)(r2 - 8); r7 += r0; r0 = *(u64 *)(r3 - 8); r7 += r0; *(u8 *)(r2 - 3) = r7; *(u8 *)(r3 - 1) = r7
			short%[3]d:;`, call, data, i)
	}
	return code + "r0 = r7; r7 >>= 32; r0 ^= r7; exit"
}

func TestEveryWayOfRunningAgrees(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 200 {
		kind := []ebpf.ProgramType{ebpf.XDP, ebpf.XDP, ebpf.SchedCLS, ebpf.LWTXmit}[random.IntN(4)]
		code, headroom := shuffle(random, kind), []int{0, 0, 16, 256}[random.IntN(4)]
		_, reference := assemble(t, linux.Options{Engine: bpfvm.Interpreter, Type: kind}, code)
		_, p := assemble(t, linux.Options{Type: kind}, code)
		runner := must(p.NewRunner(&linux.RunOptions{Headroom: headroom}))(t)
		var last []byte
		for range 20 {
			input := frame(headroom + []int{0, 13, 14, 60, 1500, 2048, 2100, 3500, 4000}[random.IntN(9)])
			if len(last) >= headroom && random.IntN(4) == 0 {
				input = last
			}
			want := must(reference.Run(input[headroom:], nil))(t)
			var got *linux.Result
			switch random.IntN(6) {
			case 0:
				got = must(runner.RunContext(t.Context(), input))(t)
			case 1:
				runner.SetTrace(func(*bpfvm.Step) {})
				got = must(runner.Run(input))(t)
				runner.SetTrace(nil)
			case 2:
				got = &must(runner.RunBatch([][]byte{slices.Clone(input), frame(headroom + 60), frame(headroom + 80)}))(t)[0]
			default:
				got = must(runner.Run(input))(t)
			}
			if last = got.Data; got.Value != want.Value || !bytes.Equal(got.Data, want.Data) || !bytes.Equal(got.Meta, want.Meta) || !bytes.Equal(got.Context, want.Context) {
				t.Fatalf("%s\nwith %d bytes of headroom: got %v, want %v", code, headroom, got, want)
			}
		}
	}
}

package linux_test

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/enginetest"
	"github.com/bpfvm/bpfvm/internal/kernel"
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

package bpfvm_test

import (
	"errors"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/isa"
)

func TestMapFind(t *testing.T) {
	// The input is the key. The program returns the last byte of its value, having read one more if the key is 2.
	spec := bpfvm.NewSpec(asm.MustAssemble(`r6 = r1; r2 = r1; r1 = map_by_idx(0); call 1; if r0 == 0 goto out
		r1 = *(u8 *)(r6 + 0); r0 += r1; r0 = *(u8 *)(r0 + 1)
		out: exit`), isa.LittleEndian)
	values, errHelper := []byte{1, 2, 3, 4, 5, 6}, errors.New("the helper was called")
	find := func(key []byte, lane int) []byte {
		if key[0] == 0 {
			return nil
		}
		return values[3*lane:][:3:3] // which panics for lane 2
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		module, err := bpfvm.Load(spec, &bpfvm.Options{
			Engine: engine, Maps: []*bpfvm.Map{{Name: "table", KeySize: 2, Find: find}},
			Helpers: map[int32]bpfvm.Helper{1: {LooksUp: true, Func: func(*bpfvm.Call) (uint64, error) { return 0, errHelper }}},
		})
		if err != nil {
			t.Fatal(err)
		}
		program, _ := module.Program("")
		runner := program.NewRunner()
		for _, test := range []struct {
			key  []byte
			lane uint32
			r0   uint64
			err  error
		}{
			{[]byte{0, 0}, 0, 0, nil}, {[]byte{1, 0}, 0, 3, nil}, {[]byte{2, 0}, 0, 0, bpfvm.OutOfBounds},
			{[]byte{1}, 0, 0, bpfvm.OutOfBounds}, {[]byte{1, 0}, 2, 0, bpfvm.HelperFailed}, {[]byte{1, 0}, 1, 6, nil},
		} {
			runner.SetLane(test.lane)
			if r0, err := runner.Run(test.key); r0 != test.r0 || !errors.Is(err, test.err) {
				t.Errorf("key %v in lane %d: got %d, %v, want %d, %v", test.key, test.lane, r0, err, test.r0, test.err)
			}
		}
	})
}

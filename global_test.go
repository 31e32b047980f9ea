package bpfvm_test

import (
	"bytes"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/isa"
)

// counterSpec adds the constant "step" to the global "count", and returns the sum.
func counterSpec(order isa.ByteOrder) *bpfvm.Spec {
	const source = `
		r1 = map_val(map_by_idx(0)) + 8; r0 = *(u64 *)(r1 + 0)
		r2 = map_val(map_by_idx(1)) + 0; r2 = *(u32 *)(r2 + 0)
		r0 += r2; *(u64 *)(r1 + 0) = r0; exit`
	return specWith(source, func(o *object.Object) {
		o.ByteOrder = order
		o.Refs = []object.Ref{{Name: ".bss", Size: 16}, {Name: ".rodata", Size: 4, Contents: []byte{1, 0, 0, 1}, ReadOnly: true}}
		o.Globals = []object.Global{{Name: "count", Ref: 0, Offset: 8, Size: 8}, {Name: "step", Ref: 1, Size: 4}}
	})
}

func mustGlobal(t *testing.T, module *bpfvm.Module, name string) *bpfvm.Global {
	t.Helper()
	global, err := module.Global(name)
	if err != nil {
		t.Fatal(err)
	}
	return global
}

func TestGlobals(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, order := range []isa.ByteOrder{isa.LittleEndian, isa.BigEndian} {
			spec := counterSpec(order)
			module := mustLoad(t, spec, bpfvm.Options{Engine: engine, Globals: map[string]any{
				"step": uint32(5), "count": uint64(100), ".bss": bytes.Repeat([]byte{7}, 16),
			}})
			program, count := mustFind(t, module, ""), mustGlobal(t, module, "count")
			wantResult(t, program, nil, 105)
			wantResult(t, program, nil, 110)
			if err := count.Set(uint64(1)); err != nil {
				t.Fatal(err)
			}
			wantResult(t, program, nil, 6)

			var section [2]uint64
			if err := mustGlobal(t, module, ".bss").Get(&section); err != nil || section != [2]uint64{0x0707070707070707, 6} || count.Size() != 8 {
				t.Errorf(".bss holds %#x (error: %v), and count has %d bytes", section, err, count.Size())
			}
			// Another module of the same Spec has the object's own values.
			wantResult(t, mustFind(t, mustLoad(t, spec, bpfvm.Options{Engine: engine}), ""), nil, 0x01000001)
		}
	})
}

func TestGlobalRefusals(t *testing.T) {
	module := mustLoad(t, counterSpec(isa.LittleEndian), bpfvm.Options{})
	count := mustGlobal(t, module, "count")
	_, err := module.Global("cuont")
	wantError(t, err, `there is no global named "cuont": choose from count, step`)
	wantError(t, mustGlobal(t, module, "step").Set(uint32(1)), "step is read-only once loaded: set it in Options.Globals")
	wantError(t, count.Set(uint32(1)), "count has 8 bytes, but this uint32 has 4")
	wantError(t, count.Get(make([]byte, 9)), "count has 8 bytes, but this []uint8 has 9")
	wantError(t, count.Get(uint64(0)), "pass a pointer")
	wantError(t, count.Get(&struct{ hidden uint64 }{}), "exported")
	for _, value := range []any{nil, 1, "12345678", (*uint64)(nil), (*[8]byte)(nil)} {
		wantError(t, count.Set(value), "count needs a value of fixed size")
		wantError(t, count.Get(value), "count needs a value of fixed size")
	}
}

func TestPointersInData(t *testing.T) {
	const source = `
		r6 = map_val(map_by_idx(0)) + 0
		r1 = *(u64 *)(r6 + 0); r2 = *(u64 *)(r6 + 8); callx r2; exit
		r0 = *(u8 *)(r1 + 0); exit`
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, order := range []isa.ByteOrder{isa.LittleEndian, isa.BigEndian} {
			spec := specWith(source, func(o *object.Object) {
				o.ByteOrder = order
				o.Refs = []object.Ref{
					{Name: ".rodata", Size: 16, ReadOnly: true, Pointers: []object.Pointer{{Ref: 1, Addend: 2}, {Offset: 8, Ref: object.InCode, Addend: 6}}},
					{Name: ".data", Size: 3, Contents: []byte("abc")},
				}
			})
			wantResult(t, mustFind(t, mustLoad(t, spec, bpfvm.Options{Engine: engine}), ""), nil, 'c')
		}
	})
}

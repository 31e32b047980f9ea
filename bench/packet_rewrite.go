package main

import (
	"encoding/binary"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

// A rewrite is what a run does to its packet. Linux's repeated test run does not restore
// the packet, so a program that translates or encapsulates would take its main path only
// once. Both sides therefore undo the rewrite before each run, and both are timed doing it.
type rewrite struct {
	grown    int    // bytes added before the head
	offset   int    // of the first word that changed
	original []byte // from there to the last word that changed
}

const wordSize = 4

// rewriteOf compares a packet with what a run made of it, which must have the same tail.
func rewriteOf(before, after []byte) rewrite {
	r := rewrite{grown: len(after) - len(before)}
	for i, b := range before {
		if j := i + r.grown; j >= 0 && after[j] == b {
			continue
		}
		if r.original == nil {
			r.offset = i / wordSize * wordSize
		}
		r.original = before[r.offset:min(len(before), (i/wordSize+1)*wordSize)]
	}
	return r
}

// undoIn makes a program start by restoring its packet, which had so many bytes. It covers
// what the cases do, and comparing a repeated run with bpfvm's shows when that is not enough.
func (r rewrite) undoIn(program *ebpf.ProgramSpec, size int) {
	if r.grown == 0 && r.original == nil {
		return
	}
	const restore, done = "bench_restore", "bench_done"
	data, end := int16(0), int16(4) // in struct xdp_md
	if program.Type != ebpf.XDP {
		data, end = 76, 80 // in struct __sk_buff
	}
	beyond := func(size int) asm.Instructions {
		return asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, data, asm.Word),
			asm.LoadMem(asm.R3, asm.R1, end, asm.Word),
			asm.Mov.Reg(asm.R4, asm.R2),
			asm.Add.Imm(asm.R4, int32(size)),
		}
	}
	var code asm.Instructions
	switch {
	case program.Type != ebpf.XDP:
		const mark = 8 // which outlives a run in Linux, and tells some programs that their work is done
		code = asm.Instructions{asm.Mov.Imm(asm.R2, 0), asm.StoreMem(asm.R1, mark, asm.R2, asm.Word)}
	case r.grown > 0:
		code = append(beyond(size),
			asm.JGE.Reg(asm.R4, asm.R3, restore), // the first run finds the packet as it was
			asm.Mov.Reg(asm.R6, asm.R1),
			asm.Mov.Imm(asm.R2, int32(r.grown)),
			asm.FnXdpAdjustHead.Call(),
			asm.Mov.Reg(asm.R1, asm.R6),
		)
	}
	stores := append(beyond(r.offset+len(r.original)), asm.JGT.Reg(asm.R4, asm.R3, done))
	stores[0] = stores[0].WithSymbol(restore)
	for i := 0; i+wordSize <= len(r.original); i += wordSize {
		word := int32(binary.NativeEndian.Uint32(r.original[i:]))
		stores = append(stores, asm.StoreImm(asm.R2, int16(r.offset+i), int64(word), asm.Word))
	}
	code = append(code, stores...)

	// The function's name, type and first line move to its new start.
	first := &program.Instructions[0]
	code[0] = code[0].WithSymbol(first.Symbol())
	if function := btf.FuncMetadata(first); function != nil {
		code[0] = btf.WithFuncMetadata(code[0], function).WithSource(first.Source())
		*first = btf.WithFuncMetadata(*first, nil)
	}
	*first = first.WithSymbol(done)
	program.Instructions = append(code, program.Instructions...)
}

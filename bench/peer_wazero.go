package main

import (
	"context"
	"errors"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

const wasmPageSize = 1 << 16

func buildWasm(p cc.Program) ([]byte, error) {
	if err := cc.Need("wasm-ld"); err != nil {
		return nil, err
	}
	return p.Link("clang -target wasm32 -O2 -ffreestanding -nostdlib -Wl,--no-entry,--export=run,--allow-undefined,--strip-all", nil)
}

// newWazero returns a runtime that lasts until the suite ends. Only an
// interruptible one can stop a guest's loop, as bpfvm always can.
func (s *session) newWazero(interruptible bool) wazero.Runtime {
	ctx := context.Background()
	runtime := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfig().WithCloseOnContextDone(interruptible))
	s.later(func() error { return runtime.Close(ctx) })
	return runtime
}

func wazeroLoop(interruptible bool) func(*session, workloads.Workload) (loop, error) {
	return func(s *session, w workloads.Workload) (loop, error) {
		return wasmLoop(s.newWazero(interruptible), w.Program, w.Result)
	}
}

// wasmLoop calls p by wazero's fastest way, with the input already in its memory.
func wasmLoop(runtime wazero.Runtime, p cc.Program, want uint64) (loop, error) {
	binary, err := buildWasm(p)
	if err != nil {
		return nil, err
	}
	ctx := context.Background()
	module, err := runtime.Instantiate(ctx, binary)
	if err != nil {
		return nil, err
	}
	page, ok := module.Memory().Grow(1)
	if !ok || !module.Memory().Write(page*wasmPageSize, p.Input) {
		return nil, errors.New("there is no room for the input")
	}
	run, stack := module.ExportedFunction("run"), make([]uint64, 2)
	address, size := api.EncodeU32(page*wasmPageSize), uint64(len(p.Input))
	return func(n int) (time.Duration, error) {
		start := time.Now()
		for range n {
			stack[0], stack[1] = address, size
			if err := run.CallWithStack(ctx, stack); stack[0] != want || err != nil {
				return 0, wrong(stack[0], want, err)
			}
		}
		return time.Since(start), nil
	}, nil
}

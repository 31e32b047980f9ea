package main

import (
	"context"
	"embed"

	"github.com/tetratelabs/wazero/api"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "calls", title: "Calls, ns each", order: 20, run: runCalls})
}

//go:embed src/helper.c
var helperSource embed.FS

func runCalls(s *session) error {
	const onRunner, onProgram, toHelper = "Empty program, Runner.Run", "Empty program, Program.Run", "To a Go helper and back"
	noop, caller := workloads.Named("noop"), cc.Programs(helperSource)[0]
	c := s.newContest()
	for _, engine := range s.engines() {
		c.enter(onRunner, engine.String(), func() (loop, error) { return engineLoop(engine)(s, noop) })
		c.enter(onProgram, engine.String(), func() (loop, error) {
			program, err := s.loadELF(noop.ELF, &bpfvm.Options{Engine: engine})
			return programLoop(program, noop.Input, noop.Result), err
		})
		c.enter(toHelper, engine.String(), func() (loop, error) { return helperLoop(s, caller, engine) })
	}
	if s.wants(wasm) {
		c.enter(onRunner, wasm, func() (loop, error) { return wazeroLoop(false)(s, noop) })
		c.enter(toHelper, wasm, func() (loop, error) { return hostCallLoop(s, caller) })
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	ns[entry{onProgram, wasm}] = ns.of(onRunner, wasm)
	t := table{{"Call", compiler, interpreter, wasm, compiler + " / " + wasm}}
	for _, row := range []string{onRunner, onProgram, toHelper} {
		calls := 1.0
		if row == toHelper {
			calls = float64(len(caller.Input))
		}
		each := func(peer string) float64 { return ns.of(row, peer) / calls }
		t.add(row, figure(each(compiler)), figure(each(interpreter)), figure(each(wasm)), ratio(each(compiler)/each(wasm)))
	}
	s.print(t)
	return nil
}

func helperLoop(s *session, caller cc.Program, engine bpfvm.Engine) (loop, error) {
	program, err := loadCaller(s, caller, engine)
	if err != nil {
		return nil, err
	}
	return runnerLoop(program.NewRunner(), caller.Input, uint64(len(caller.Input))), nil
}

// loadCaller loads a program that calls a helper once for each byte of its input, and returns how often.
func loadCaller(s *session, caller cc.Program, engine bpfvm.Engine) (*bpfvm.Program, error) {
	elf, err := caller.Object("clang -target bpfel -O2 -mcpu=v4")
	if err != nil {
		return nil, err
	}
	increment := bpfvm.Helper{Func: func(c *bpfvm.Call) (uint64, error) { return c.Arg(0) + 1, nil }}
	return s.loadELF(elf, &bpfvm.Options{Engine: engine, Externs: map[string]bpfvm.Helper{"increment": increment}})
}

// hostCallLoop uses the fastest kind of host function that wazero has.
func hostCallLoop(s *session, caller cc.Program) (loop, error) {
	runtime, i64 := s.newWazero(false), []api.ValueType{api.ValueTypeI64}
	increment := api.GoFunc(func(_ context.Context, stack []uint64) { stack[0]++ })
	host := runtime.NewHostModuleBuilder("env").NewFunctionBuilder().WithGoFunction(increment, i64, i64).Export("increment")
	if _, err := host.Instantiate(context.Background()); err != nil {
		return nil, err
	}
	return wasmLoop(runtime, caller, uint64(len(caller.Input)))
}

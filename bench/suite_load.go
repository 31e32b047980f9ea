package main

import (
	"context"
	"errors"

	"github.com/tetratelabs/wazero"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "load", title: "From a file's bytes to a runnable program and back, µs", order: 40, run: runLoad})
}

func runLoad(s *session) error {
	c := s.newContest()
	for _, w := range s.workloads {
		if s.wants(compiler) {
			c.enter(w.Name, compiler, func() (loop, error) {
				operation := func() error { return loadAndClose(w) }
				return timed(operation), operation()
			})
		}
		if s.wants(wasm) {
			c.enter(w.Name, wasm, func() (loop, error) {
				binary, err := buildWasm(w.Program)
				runtime := s.newWazero(false)
				return timed(func() error { return instantiateAndClose(runtime, binary) }), err
			})
		}
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	t := table{{"Workload", compiler, wasm, compiler + " / " + wasm}}
	var ratios []float64
	for _, w := range s.workloads {
		ours, theirs := ns.of(w.Name, compiler)/1e3, ns.of(w.Name, wasm)/1e3
		ratios = append(ratios, ours/theirs)
		t.add(w.Name, figure(ours), figure(theirs), ratio(ours/theirs))
	}
	t.add("**Geometric mean**", absent, absent, ratio(geometricMean(ratios)))
	s.print(t)
	s.note("Each side parses, validates, compiles, instantiates and closes. Creating wazero's runtime is not counted.")
	return nil
}

func loadAndClose(w workloads.Workload) error {
	spec, err := bpfvm.Parse(w.ELF)
	if err != nil {
		return err
	}
	module, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Compiler})
	if err != nil {
		return err
	}
	defer module.Close()
	_, err = module.Program("run")
	return err
}

func instantiateAndClose(runtime wazero.Runtime, binary []byte) error {
	ctx := context.Background()
	compiled, err := runtime.CompileModule(ctx, binary)
	if err != nil {
		return err
	}
	module, err := runtime.InstantiateModule(ctx, compiled, wazero.NewModuleConfig())
	if err != nil {
		return err
	}
	// Closing the compiled module takes it out of wazero's cache.
	return errors.Join(module.Close(ctx), compiled.Close(ctx))
}

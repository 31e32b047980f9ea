package main

import (
	"slices"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
	"github.com/bpfvm/bpfvm/isa"
)

// The names of the peers.
const (
	compiler          = "compiler"
	interpreter       = "interpreter"
	native            = "native"
	linuxJIT          = "linux"
	wasm              = "wazero"
	hardened          = "hardened"
	wasmInterruptible = "wazero-cancellable"
)

// A peer is a way to run a workload.
type peer struct {
	name    string
	prepare func(*session, workloads.Workload) (loop, error)
}

var peers = []peer{
	{compiler, engineLoop(bpfvm.Compiler)},
	{hardened, optionsLoop(&bpfvm.Options{Hardened: true})},
	{interpreter, engineLoop(bpfvm.Interpreter)},
	{native, nativeLoop},
	{linuxJIT, linuxLoop},
	{wasm, wazeroLoop(false)},
	{wasmInterruptible, wazeroLoop(true)},
}

func (s *session) wants(name string) bool {
	return slices.ContainsFunc(s.peers, func(p peer) bool { return p.name == name })
}

// engines returns those of bpfvm's that are wanted.
func (s *session) engines() []bpfvm.Engine {
	all := []bpfvm.Engine{bpfvm.Compiler, bpfvm.Interpreter}
	return slices.DeleteFunc(all, func(e bpfvm.Engine) bool { return !s.wants(e.String()) })
}

// defaultEngine returns the engine that default options give on this machine.
func defaultEngine() bpfvm.Engine {
	module, err := bpfvm.Load(assemble("exit"), nil)
	if err != nil {
		return bpfvm.Auto
	}
	defer module.Close()
	return module.Engine()
}

func assemble(text string) *bpfvm.Spec {
	return bpfvm.NewSpec(asm.MustAssemble(text), isa.LittleEndian)
}

// load returns the only program of spec, which stays loaded until the suite ends.
func (s *session) load(spec *bpfvm.Spec, options *bpfvm.Options) (*bpfvm.Program, error) {
	module, err := bpfvm.Load(spec, options)
	if err != nil {
		return nil, err
	}
	s.later(module.Close)
	return module.Program("")
}

func (s *session) loadELF(elf []byte, options *bpfvm.Options) (*bpfvm.Program, error) {
	spec, err := bpfvm.Parse(elf)
	if err != nil {
		return nil, err
	}
	return s.load(spec, options)
}

func engineLoop(engine bpfvm.Engine) func(*session, workloads.Workload) (loop, error) {
	return optionsLoop(&bpfvm.Options{Engine: engine})
}

func optionsLoop(options *bpfvm.Options) func(*session, workloads.Workload) (loop, error) {
	return func(s *session, w workloads.Workload) (loop, error) {
		program, err := s.loadELF(w.ELF, options)
		if err != nil {
			return nil, err
		}
		return runnerLoop(program.NewRunner(), w.Input, w.Result), nil
	}
}

// runnerLoop and programLoop are written out, because an indirect call would be
// a good part of the time of a short run.

func runnerLoop(runner *bpfvm.Runner, input []byte, want uint64) loop {
	return func(n int) (time.Duration, error) {
		start := time.Now()
		for range n {
			if got, err := runner.Run(input); got != want || err != nil {
				return 0, wrong(got, want, err)
			}
		}
		return time.Since(start), nil
	}
}

func programLoop(program *bpfvm.Program, input []byte, want uint64) loop {
	return func(n int) (time.Duration, error) {
		start := time.Now()
		for range n {
			if got, err := program.Run(input); got != want || err != nil {
				return 0, wrong(got, want, err)
			}
		}
		return time.Since(start), nil
	}
}

// runOnce runs a module's only program.
func runOnce(module *bpfvm.Module, input []byte) (uint64, error) {
	program, err := module.Program("")
	if err != nil {
		return 0, err
	}
	return program.Run(input)
}

func runAndClose(module *bpfvm.Module, input []byte) (uint64, error) {
	defer module.Close()
	return runOnce(module, input)
}

package bpfvm

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/interp"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// An executable is a module's code in the forms that the engines run.
type executable struct {
	compiled *compiler.Code // or nil
	// general is for a context that compiled does not accept. It returns nil if that must be interpreted.
	general func() *compiler.Code
	// A compiled module needs an interpreter only if a run is traced.
	interpreter func() *interp.Interpreter
}

// prepare makes the module executable.
func (m *Module) prepare(linked *link.Program, options *Options) error {
	e := &executable{interpreter: sync.OnceValue(func() *interp.Interpreter { return interp.New(linked) })}
	engine := options.Engine
	if options.Coverage != nil {
		if engine == Compiler {
			return errors.New("coverage needs the interpreter, so it cannot go with the Compiler engine")
		}
		engine = cmp.Or(engine, Interpreter)
		e.interpreter = sync.OnceValue(func() *interp.Interpreter { return interp.NewCounting(linked, options.Coverage.set()) })
	}
	if options.Hardened {
		if engine == Interpreter {
			return errors.New("only compiled code can be hardened, so Hardened cannot go with the interpreter or with coverage")
		}
		engine = cmp.Or(engine, Compiler)
	}
	switch engine {
	case Auto, Compiler:
		// Compile fails only where the platform cannot run generated code, or the module is vast.
		var err error
		if e.compiled, err = compiler.Compile(linked, options.PerfMap); err != nil && engine == Compiler {
			return err
		}
	case Interpreter:
	default:
		return fmt.Errorf("there is no %v", engine)
	}
	if e.compiled != nil && options.PerfMap {
		if err := writePerfMap(e.compiled, m.layout.Object); err != nil {
			return fmt.Errorf("the perf map: %w", err)
		}
	}
	if e.compiled != nil {
		m.engine, m.scratch = Compiler, e.compiled.Scratch
		e.general = sync.OnceValue(func() *compiler.Code { return compiler.CompileGeneral(linked, e.compiled) })
		for _, p := range m.programs {
			p.entry.Store(e.compiled.Entry(p.index))
		}
	} else {
		m.engine = Interpreter
		e.interpreter()
	}
	if platform, ok := m.layout.Platform.(compiler.Platform); ok {
		for i, p := range m.programs {
			platform.Loaded(linked.Entries[i], &p.entry)
		}
	}
	m.executable.Store(e)
	return nil
}

// run runs a program on a machine whose State is all set.
func (e *executable) run(m *sandbox.Machine, index int) (uint64, error) {
	if e.compiled != nil && m.Observer == nil {
		if entry := e.compiled.Entry(index); entry.Accepts(m, len(m.Input())) {
			return entry.Run(m)
		}
		if code := e.general(); code != nil {
			return code.Entry(index).Run(m)
		}
	}
	return e.interpreter().Run(m, index)
}

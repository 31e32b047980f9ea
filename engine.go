package bpfvm

import (
	"errors"
	"fmt"
	"sync"

	"github.com/bpfvm/bpfvm/internal/interp"
	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// An executable is a module's code in the forms that the engines run.
type executable struct {
	interpreter func() *interp.Interpreter
}

// prepare makes the module executable.
func (m *Module) prepare(linked *program.Program, engine Engine) error {
	if engine == Compiler {
		return fmt.Errorf("there is no compiler for this platform: %w", errors.ErrUnsupported)
	}
	m.engine = Interpreter
	m.executable.Store(&executable{sync.OnceValue(func() *interp.Interpreter { return interp.New(linked) })})
	return nil
}

func (e *executable) run(m *sandbox.Machine, index int) (uint64, error) {
	return e.interpreter().Run(m, index)
}

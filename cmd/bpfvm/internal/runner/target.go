// Package runner gives every kind of program one shape, so that the commands can
// run it once, replay a capture through it or time it.
package runner

import (
	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/object"
)

// A Target is a loaded program that runs on an input or a packet.
type Target interface {
	// Run returns r0, and leaves in p.Data the packet as the program left it. A
	// [*bpfvm.Fault] concerns this packet alone; any other error ends a capture.
	Run(p *capture.Packet) (uint64, error)

	// Verdict says what r0 means for a packet.
	Verdict(r0 uint64) abi.Verdict

	SetTrace(trace func(*bpfvm.Step))
	Engine() bpfvm.Engine
	Close() error
}

// Spec returns a linked object as the root package takes it.
func Spec(o *object.Object) *bpfvm.Spec { return (*bpfvm.Spec)(object.Hide(o)) }

// plain is a program that gets its input's address in r1, and its length in r2.
type plain struct {
	*bpfvm.Module
	runner *bpfvm.Runner
}

// Plain loads the named program of spec, or its only one.
func Plain(spec *bpfvm.Spec, name string, options bpfvm.Options) (Target, error) {
	return load(spec, name, options)
}

func load(spec *bpfvm.Spec, name string, options bpfvm.Options) (*plain, error) {
	options.Programs = []string{name}
	module, err := bpfvm.Load(spec, &options)
	if err != nil {
		return nil, err
	}
	program, err := module.Program(name)
	if err != nil {
		module.Close()
		return nil, err
	}
	return &plain{module, program.NewRunner()}, nil
}

func (t *plain) Run(p *capture.Packet) (uint64, error) { return t.runner.Run(p.Data) }

func (t *plain) SetTrace(trace func(*bpfvm.Step)) { t.runner.SetTrace(trace) }

func (*plain) Verdict(r0 uint64) abi.Verdict { return abi.Verdict{Keep: r0 != 0} }

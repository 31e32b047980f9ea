package linux

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
)

// A Program is a program of a [Collection]. It is safe for concurrent use.
//
// What its input is depends on its type. For XDP, TC, socket filter, cgroup skb
// and LWT programs it is an Ethernet frame. For the other types it is the
// context, and if it is empty [RunOptions.Context] is. In an object whose
// programs have no type, it is plain memory, as for [bpfvm.Program.Run].
type Program struct {
	loaded  kernel.Program
	runners sync.Pool
}

// A Result is what a run leaves behind.
type Result struct {
	// Value is r0: its low 32 bits, unless the program has no type.
	Value uint64
	// Data is the packet, and Meta the metadata before it.
	Data, Meta []byte
	Context    []byte
	// Redirects has the clones that the program made, then the packet's own
	// destination if Value is the verdict to redirect. Nothing is ever sent.
	Redirects []Redirect
	// Tunnel is the one that the program chose, or else that of [RunOptions].
	Tunnel *Tunnel
	// Effects has what else the program would have done outside the run, in order, such as send a signal.
	Effects []Effect
	// Output is what an iterator has written.
	Output []byte
}

// An Effect is a call of a helper that has succeeded, and whose work was not done. docs/helpers.md says what each records.
type Effect struct {
	Helper string
	Args   []int64
	Data   []byte
}

// A Result is laid out as the kernel package's, which a test checks. That lets Run be inlined.
var _ [unsafe.Sizeof(Result{})]byte = [unsafe.Sizeof(kernel.Result{})]byte{}

func publicResult(r *kernel.Result) *Result { return (*Result)(unsafe.Pointer(r)) }

// A Redirect is a request to send a packet somewhere.
type Redirect struct {
	Helper    string // the one that made it, such as "bpf_redirect_map"
	Interface uint32 // 0 for a broadcast, a CPU or a socket
	// Map and Key name the slot that the helper was given. Key is 0 if it is not of 4 bytes.
	Map    string
	Key    uint32
	Flags  uint64
	Clone  []byte // the packet as it was, for bpf_clone_redirect
	Socket uint64 // the cookie of the one that was chosen
}

// Name returns the function's name.
func (p *Program) Name() string { return p.loaded.Name() }

// Type returns the program's type.
func (p *Program) Type() ebpf.ProgramType { return p.loaded.Type }

// Run runs the program on a copy of input. options may be nil. If the sandbox
// stops the run, the error is a [*bpfvm.Fault].
func (p *Program) Run(input []byte, options *RunOptions) (*Result, error) {
	return p.RunContext(context.Background(), input, options)
}

// RunContext is like Run, but stops with a fault once ctx is done.
func (p *Program) RunContext(ctx context.Context, input []byte, options *RunOptions) (*Result, error) {
	r, ok := p.runners.Get().(*Runner)
	if !ok {
		r = &Runner{}
	}
	if err := r.configure(p, options); err != nil {
		return nil, err
	}
	shared, err := r.RunContext(ctx, slices.Clone(input))
	var result *Result
	if err == nil {
		result = shared.clone()
	}
	p.runners.Put(r)
	return result, err
}

func (r *Result) clone() *Result {
	own := &Result{Value: r.Value, Data: slices.Clone(r.Data), Context: slices.Clone(r.Context)}
	own.Meta, own.Redirects = append(own.Meta, r.Meta...), append(own.Redirects, r.Redirects...)
	own.Output = r.Output
	for _, e := range r.Effects {
		own.Effects = append(own.Effects, Effect{e.Helper, append([]int64(nil), e.Args...), append([]byte(nil), e.Data...)})
	}
	if r.Tunnel != nil {
		own.Tunnel = new(*r.Tunnel)
	}
	return own
}

// A Runner runs one program for one goroutine at a time. It is the fastest way
// to run: it neither copies nor allocates.
type Runner struct{ run kernel.Run }

// NewRunner returns a Runner whose every run has these options, which may be nil. It needs no closing.
func (p *Program) NewRunner(options *RunOptions) (*Runner, error) {
	r := &Runner{}
	if err := r.configure(p, options); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Runner) configure(p *Program, options *RunOptions) error {
	setup, err := cmp.Or(options, &RunOptions{}).setup(p.loaded.System.Order)
	if err != nil {
		return err
	}
	return r.run.Configure(&p.loaded, setup)
}

// Run runs the program on input, which it may overwrite: the packet as the program
// left it is the result's Data. The result is good until the next run, and must not be changed.
func (r *Runner) Run(input []byte) (*Result, error) {
	result, err := r.run.Run(input, &r.run.Result)
	return (*Result)(unsafe.Pointer(result)), err
}

// RunContext is like Run, but stops with a fault once ctx is done.
func (r *Runner) RunContext(ctx context.Context, input []byte) (*Result, error) {
	result, err := r.run.RunContext(ctx, input)
	return (*Result)(unsafe.Pointer(result)), err
}

// RunBatch runs the program on each input in turn, as Run does, and returns a result for
// each. If a run fails, it returns the results of those before. All are good until the next call.
// No input may lie in an earlier result of this Runner's, whose memory the batch reuses.
func (r *Runner) RunBatch(inputs [][]byte) ([]Result, error) {
	results, err := r.run.RunBatch(inputs)
	return unsafe.Slice((*Result)(unsafe.Pointer(unsafe.SliceData(results))), len(results)), err
}

// SetTrace is [bpfvm.Runner.SetTrace].
func (r *Runner) SetTrace(trace func(*bpfvm.Step)) { r.run.SetTrace(trace) }

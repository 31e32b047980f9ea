package kernel

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/heap"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// This file has the functions that Linux calls by itself: those of timers, work queues and exceptions.

// Dispatcher is the name of a program that we add to an object, and of the helper that it calls, which calls a timer's function.
const Dispatcher = "bpfvm:timer"

// AddDispatcher adds that program if the object needs it, and returns it. It also takes the
// address of each exception's callback, since only such functions can be called from Go.
func (s *System) AddDispatcher(host *bpfvm.Options) *Program {
	m, o := s.manifest, s.manifest.Object
	setsCallback := func(name string) bool {
		return name == "bpf_timer_set_callback" || strings.HasPrefix(name, "bpf_wq_set_callback")
	}
	catchers := s.catchers()
	if len(catchers) == 0 && !slices.ContainsFunc(o.Refs, func(r object.Ref) bool { return setsCallback(r.Name) }) &&
		!slices.ContainsFunc(m.HelpersCalled(), func(id int32) bool { return setsCallback(object.HelperName(id)) }) {
		return nil
	}
	start := len(o.Code)
	o.Code = slices.Clip(o.Code)
	for _, entry := range catchers {
		o.Code = append(o.Code, isa.Instruction{Opcode: object.OpcodeWide, Src: object.SrcCodeAddress, Imm: int32(entry - len(o.Code) - 1)}, isa.Instruction{})
	}
	o.Code = append(o.Code, isa.Instruction{Opcode: object.OpcodeCall, Src: object.SrcCallBTF, Imm: int32(len(o.Refs))}, isa.Instruction{Opcode: object.OpcodeExit})
	o.Refs, m.Maps = append(slices.Clip(o.Refs), object.Ref{Kind: object.ExternFunction, Name: Dispatcher}), append(m.Maps, nil)
	function := object.Function{Name: Dispatcher, Section: ".text", Start: start, End: len(o.Code), Program: true, Added: true}
	o.Functions = append(slices.Clip(o.Functions), function)
	host.Externs[Dispatcher] = bpfvm.Helper{Name: Dispatcher, Func: func(from *bpfvm.Call) (uint64, error) { return dispatch(newCall(from)) }}
	s.callbacks = new(Program)
	s.callbacks.Declare(loader.Program{Function: &function, Hook: abi.Hook{Type: ebpf.Syscall}})
	return s.callbacks
}

// An entry is the one of a map that holds a timer.
type entry struct {
	m          *Map
	key, value []byte
}

// A timerCallback is a function of some object's.
type timerCallback struct {
	through *Program
	address uint64
}

// An expiry is a call of a timer's function.
type expiry struct {
	timer   *heap.Timer
	address uint64
}

var errNotManaged = errors.New("it must be in a value of that map, as the type of the value says")

// initialises returns the helper that readies a field of a kind, if it takes the flags.
func initialises(kind mapstore.FieldKind, flags ...uint64) func(call, []byte) (uint64, error) {
	return func(c call, field []byte) (uint64, error) {
		given := c.Arg(2)
		if kind == mapstore.WorkQueue {
			given = uint64(uint32(given))
		}
		if !slices.Contains(flags, given) {
			return errno(abi.EINVAL)
		}
		const maxKey = 512 // Each timer keeps a copy, which no limit counts.
		if c.m.KeySize > maxKey {
			return 0, fmt.Errorf("a map with timers can have keys of up to %d bytes", maxKey)
		}
		key, value, offset, ok := c.m.EntryAt(field)
		if !ok || !slices.ContainsFunc(c.m.Fields(), func(f mapstore.Field) bool { return f.Kind == kind && f.Offset == offset }) {
			return 0, errNotManaged
		}
		if err := c.Charge(missCost); err != nil {
			return 0, err
		}
		return outcome(c.system().Heap.InitTimer(field, entry{c.m, key, value}))
	}
}

// The clocks that a timer may have. Here all are one.
const clockRealTime, clockMonotonic, clockBoot = 0, 1, 7

func timerSetCallback(c call, field []byte) (uint64, error) {
	s := c.system()
	if _, ok := c.machine().Layout.CallbackAt(c.Arg(1)); !ok || s.callbacks == nil {
		return 0, fmt.Errorf("%#x is not a function's address", c.Arg(1))
	}
	return errno(s.Heap.SetCallback(field, timerCallback{s.callbacks, c.Arg(1)}))
}

func workSetCallback(c call, field []byte) (uint64, error) {
	if c.uint32(2) != 0 {
		return errno(abi.EINVAL)
	}
	return timerSetCallback(c, field)
}

func timerStart(c call, field []byte) (uint64, error) {
	const absolute, pinned = 1, 2
	due, flags := time.Duration(c.Arg(1)), c.Arg(2)
	if flags&^(absolute|pinned) != 0 {
		return errno(abi.EINVAL)
	}
	if now := c.run.Clock(); flags&absolute != 0 {
		due = max(due, now)
	} else if due += now; due < now { // Linux takes that for never.
		due = math.MaxInt64
	}
	return errno(c.system().Heap.StartTimer(field, heap.Expiry{Due: due, CPU: c.run.setup.CPU}, c.run.expiry.timer))
}

func workStart(c call, field []byte) (uint64, error) {
	if c.uint32(1) != 0 {
		return errno(abi.EINVAL)
	}
	return errno(c.system().Heap.StartTimer(field, heap.Expiry{Due: c.run.Clock(), CPU: c.run.setup.CPU}, c.run.expiry.timer))
}

func timerCancel(c call, field []byte) (uint64, error) {
	started, e := c.system().Heap.CancelTimer(field, c.run.expiry.timer)
	if e != abi.OK {
		return errno(e)
	}
	return truth(started)
}

func dispatch(c call) (uint64, error) {
	due := c.run.expiry
	if due.timer == nil {
		return 0, errors.New("no timer is due")
	}
	at := due.timer.Entry.(entry)
	handle, mapErr := c.MapHandle(at.m.handle)
	key, keyErr := c.LendReadOnly("key", at.key)
	value, valueErr := c.Lend(at.m.valueName, at.value)
	if err := errors.Join(mapErr, keyErr, valueErr); err != nil {
		return 0, err
	}
	return c.Invoke(due.address, handle, key, value)
}

// maxExpiries bounds one call of RunTimers.
const maxExpiries = 1 << 20

// RunTimers calls the functions of the timers that are due. The public method explains it.
func (s *System) RunTimers(ctx context.Context, trace func(*bpfvm.Step), ran func(*Result)) error {
	r, until, kept := new(Run), s.Clock(), 0
	for range maxExpiries {
		timer, callback, at := s.Heap.NextDue(until)
		if timer == nil {
			return nil
		}
		to := callback.(timerCallback)
		if err := r.Configure(to.through, Setup{CPU: min(at.CPU, to.through.System.CPUs-1)}); err != nil {
			return err
		}
		if trace != nil {
			r.SetTrace(func(step *bpfvm.Step) {
				if step.Function != Dispatcher {
					trace(step)
				}
			})
		}
		stopped := *to.through.System
		stopped.Clock = func() time.Duration { return at.Due }
		r.System, r.expiry = &stopped, expiry{timer, to.address}
		result, err := r.RunContext(ctx, nil)
		if err != nil {
			return err
		}
		result.Context = nil
		ran(result)
		if kept += r.transient.recorded; kept > maxRecorded {
			return errors.New("timers have left over 16 MiB of effects and output, and more may be due")
		}
	}
	return fmt.Errorf("timers have expired %d times, and more are due: one may be starting itself again too soon", maxExpiries)
}

const catcherTag = "exception_callback:"

// catcherOf returns the entry of the function that gets a program's exceptions, or -1.
func (s *System) catcherOf(p *object.Function) int {
	m := s.manifest
	if m.Types == nil || m.Types.Funcs[p.Start] == nil {
		return -1
	}
	for _, tag := range m.Types.Funcs[p.Start].Tags {
		name, ok := strings.CutPrefix(tag, catcherTag)
		if i := slices.IndexFunc(m.Object.Functions, func(f object.Function) bool { return f.Name == name }); ok && i >= 0 {
			return m.Object.Functions[i].Start
		}
	}
	return -1
}

func (s *System) catchers() (entries []int) {
	for _, p := range s.manifest.Programs {
		if entry := s.catcherOf(p.Function); entry >= 0 && !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
	}
	return entries
}

// catcher is catcherOf for the program that made the call.
func (c call) catcher() (int, error) {
	s, program := c.system(), c.run.program.Function
	switch types, hasJumped := s.manifest.Types, c.machine().TailCalls > 0; {
	case hasJumped && len(s.catchers()) > 0:
		return -1, errors.New("after a tail call, an exception's callback is not modelled")
	case hasJumped:
		return -1, nil
	case bits.UintSize == 32 && types != nil && types.Funcs[program.Start] == nil:
		return -1, errors.New("on a 32-bit host, package btf cannot read the tag that names an exception's callback")
	}
	return s.catcherOf(program), nil
}

func throw(c call) (uint64, error) {
	catcher, err := c.catcher()
	if err != nil {
		return 0, err
	}
	r0 := c.Arg(0)
	if catcher >= 0 {
		if r0, err = c.Invoke(sandbox.CodeHandle.Handle(catcher), r0); err != nil {
			return 0, err
		}
	}
	c.run.state().thrown = &r0
	return 0, c.machine().Halt()
}

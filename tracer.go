package bpfvm

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A tracer turns what the interpreter announces into Steps. It is a sandbox.Observer.
type tracer struct {
	report func(*Step)
	// open has the instructions that have begun and not ended: calls, then the one that is running.
	open []openStep
	last position // of the step that was reported last
	step Step     // what report is lent
}

type position struct {
	function, file string
	line, depth    int
}

type openStep struct {
	Step
	machine    *sandbox.Machine
	watches    []watch
	waiting    bool // for code that it has called
	startsLine bool
}

// A watch is memory that may change, and a copy of it.
type watch struct {
	where       value
	memory, old []byte
	isInput     bool // which a helper may replace
}

// A describer is a host that knows what its helpers' arguments and results mean, as package linux does.
type describer interface {
	// DescribeCall and DescribeResult return "" if they have nothing to add.
	DescribeCall(helper string, call *sandbox.Guest, pointer func(uint64) string) string
	DescribeResult(helper string, r0 uint64) string
}

// maxWatched is how much of the input is compared around each helper call. It covers the largest packet.
const maxWatched = 1 << 17

func (t *tracer) Before(m *sandbox.Machine, index int, helper *sandbox.Helper) {
	o, depth := m.Layout.Object, len(t.open)
	location := locate(o, index)
	if depth > 0 && !t.open[depth-1].waiting {
		t.suspend(&t.open[depth-1], m, location)
	}
	t.open = slices.Grow(t.open, 1)[:depth+1]
	s := &t.open[depth]
	s.Step = Step{Location: location, Depth: depth, Before: [11]uint64(m.Registers[:]), object: o}
	s.machine, s.watches, s.waiting, s.startsLine = m, s.watches[:0], false, false
	if line := o.LineAt(index); line != nil {
		s.Source, s.startsLine = line.Text, line.Index == index
	}
	if helper != nil {
		s.Helper, s.call = helper.Name, describeCall(m, helper.Name)
		// A helper can change these two without asking for them.
		t.MayWrite(m, InputAddress, watchedInput(m))
		s.watches[0].isInput = true
		t.MayWrite(m, ContextAddress, m.ContextBytes()[:min(len(m.ContextBytes()), maxWatched)])
	}
}

func watchedInput(m *sandbox.Machine) []byte { return m.Input()[:min(len(m.Input()), maxWatched)] }

// suspend reports a call that has led to the instruction at callee, on the machine m.
func (t *tracer) suspend(s *openStep, m *sandbox.Machine, callee Location) {
	s.waiting, s.Unfinished, s.After = true, true, s.Before
	if s.Helper == "" {
		s.call, s.After = functionName(callee), [11]uint64(m.Registers[:])
	}
	// Between two callbacks a helper has rarely done anything to show.
	if s.collectWrites(); !s.Resumed || len(s.Writes) > 0 {
		t.emit(s)
	}
	s.Resumed, s.call = true, "... "+s.Helper
}

func (t *tracer) MayWrite(m *sandbox.Machine, address uint64, memory []byte) {
	s := &t.open[len(t.open)-1]
	if !slices.ContainsFunc(s.watches, func(w watch) bool {
		return w.where.number <= address && address+uint64(len(memory)) <= w.where.number+uint64(len(w.memory))
	}) {
		s.watches = append(s.watches, watch{describe(m, address), memory, bytes.Clone(memory), false})
	}
}

func (t *tracer) After(m *sandbox.Machine, next int, err error) {
	depth := len(t.open) - 1
	s := &t.open[depth]
	t.open = t.open[:depth]
	// A local call has no more to say, and nor has a helper under which the run has stopped.
	if !s.Resumed || s.Helper != "" && (err == nil || len(m.Trail) == 0) {
		t.finish(s, next, err)
	}
	s.machine = nil
	clear(s.watches)
	if next >= 0 && err == nil {
		return
	}
	if t.last = (position{depth: -1}); depth > 0 {
		t.open[depth-1].resume(m)
	}
}

func (t *tracer) finish(s *openStep, next int, err error) {
	m := s.machine
	s.After, s.next, s.Unfinished = [11]uint64(m.Registers[:]), next, false
	if errors.Is(err, sandbox.ErrHalt) {
		s.After[0], s.next = 0, -1
	} else if err != nil {
		s.After, s.Faulted = s.Before, true
	}
	register, _ := resultRegister(s.object.Code[s.Instruction])
	s.result = describe(m, s.After[register])
	if host, ok := m.Host.(describer); ok && s.Helper != "" && s.result.name == "" {
		s.result.name = host.DescribeResult(s.Helper, s.After[0])
	}
	if s.Helper != "" || !s.Faulted {
		s.collectWrites()
	}
	t.emit(s)
}

func (t *tracer) emit(s *openStep) {
	here := position{s.Function, s.File, s.Line, s.Depth}
	// A jump into the middle of a line is mostly to code that the compiler gave no line of its own.
	if !s.startsLine && t.last.function == s.Function && t.last.depth == s.Depth {
		here = t.last
	}
	t.step = s.Step
	t.step.NewLine, t.last = here != t.last, here
	t.report(&t.step)
}

// resume gives control back to a call, which is not to blame for what its callee wrote on the machine m.
func (s *openStep) resume(m *sandbox.Machine) {
	s.waiting = false
	for i := range s.watches {
		w := &s.watches[i]
		w.refresh(m)
		w.old = append(w.old[:0], w.memory...)
	}
}

func (w *watch) refresh(m *sandbox.Machine) {
	if w.isInput {
		w.memory = watchedInput(m)
	}
}

// collectWrites compares each watch with its copy.
func (s *openStep) collectWrites() {
	s.Writes = nil
	for _, w := range s.watches {
		w.refresh(s.machine)
		if s.Helper == "" || len(w.memory) != len(w.old) {
			s.Writes = append(s.Writes, w.write(0, w.old, w.memory))
		} else if !bytes.Equal(w.memory, w.old) {
			s.Writes = append(s.Writes, w.differences()...)
		}
	}
}

// differences returns the runs of bytes that have changed, and joins those that are close.
func (w *watch) differences() (writes []Write) {
	const gap = 8
	for start := 0; start < len(w.old); start++ {
		if w.old[start] == w.memory[start] {
			continue
		}
		end := start + 1
		for i := end; i < min(end+gap, len(w.old)); i++ {
			if w.old[i] != w.memory[i] {
				end = i + 1
			}
		}
		writes, start = append(writes, w.write(start, w.old[start:end], w.memory[start:end])), end
	}
	return writes
}

func (w *watch) write(offset int, old, now []byte) Write {
	where := w.where
	where.number, where.offset = where.number+uint64(offset), where.offset+int64(offset)
	return Write{where.number, bytes.Clone(old), bytes.Clone(now), where}
}

// describe finds out what a number stands for.
func describe(m *sandbox.Machine, number uint64) value {
	v, o := value{number: number}, m.Layout.Object
	if index, ok := sandbox.CodeHandle.Index(number); ok && index < len(o.Code) {
		v.name = "&" + functionName(locate(o, index))
	} else if index, ok := sandbox.HelperHandle.Index(number); ok && index < len(m.Layout.Helpers) {
		v.name = "&" + m.Layout.Helpers[index].Name
	} else if _, ok := sandbox.MapHandle.Index(number); !ok {
		v.region, v.offset = m.RegionAt(number)
	} else if host, err := m.Map(number); err == nil {
		v.name = strings.TrimSpace("map " + host.(*Map).Name)
	}
	return v
}

func functionName(entry Location) string {
	if entry.Function == "" || entry.Function == "main" && entry.Instruction > 0 && entry.File == "" {
		return fmt.Sprint("the function at ", entry.Instruction) // bare code names none
	}
	return entry.Function
}

// describeCall returns a helper's call with its arguments. Unless the host knows
// how many it takes, that is all five but for any zeros at the end.
func describeCall(m *sandbox.Machine, helper string) string {
	format := func(number uint64) string { return describe(m, number).format(m.Layout.Object) }
	if host, ok := m.Host.(describer); ok {
		if call := host.DescribeCall(helper, m.Guest(), format); call != "" {
			return call
		}
	}
	var args []string
	for _, number := range slices.Backward(m.Registers[1:6]) {
		if number != 0 || args != nil {
			args = slices.Insert(args, 0, format(number))
		}
	}
	return helper + "(" + strings.Join(args, ", ") + ")"
}

package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// This file has the helpers that ask about what is being traced, and those that write an iterator's output.

// functionAddress returns that of the traced function. Unless the caller has said, it follows from the name.
func (r *Run) functionAddress() uint64 {
	const spread, alignment = 1 << 24, 16
	name, offset := r.program.probed()
	start := cmp.Or(r.addressOf(name), memory.Text+uint64(crc32.ChecksumIEEE([]byte(name)))%spread&^(alignment-1))
	return cmp.Or(r.setup.Function, start+offset)
}

// probed returns the traced function, and how far into it a section such as kprobe/vfs_read+0x10 puts the probe.
func (p *Program) probed() (name string, offset uint64) {
	if name, number, ok := strings.Cut(p.Target, "+"); ok && p.hook() == "kprobe" {
		offset, _ = strconv.ParseUint(number, 0, 32)
		return name, offset
	}
	return p.Target, 0
}

// hasTrampoline reports whether a hook is one of those at a function whose arguments Linux lays out as words.
func hasTrampoline(h abi.Hook) bool {
	return h.At(ebpf.AttachTraceFEntry, ebpf.AttachTraceFExit, ebpf.AttachModifyReturn, abi.AttachFunctionSession, ebpf.AttachLSMMac)
}

func atFunction(h abi.Hook) bool { return h.Type == ebpf.Kprobe || hasTrampoline(h) }
func hasCookie(h abi.Hook) bool  { return !h.At(ebpf.AttachTraceIter, ebpf.AttachLSMCgroup) }

func getFuncIP(c call) (uint64, error) {
	if _, offset := c.run.program.probed(); offset != 0 { // Linux knows the function only at its entry.
		return 0, nil
	}
	return c.run.functionAddress(), nil
}

func getAttachCookie(c call) (uint64, error) { return c.run.setup.Cookie, nil }

func getFuncArgCount(c call) (uint64, error) {
	r := c.run
	switch words := len(r.context) / 8; {
	case r.arguments >= 0:
		return uint64(min(r.arguments, words)), nil
	case len(r.context) == blankContextSize:
		return 0, errors.New(`nothing says how many arguments there are: give them in linux.RunOptions.Args, or "args" in the setup file`)
	case r.program.seesResult():
		return uint64(max(words-1, 0)), nil
	default:
		return uint64(words), nil
	}
}

func getFuncArg(c call, to []byte) (uint64, error) {
	count, err := getFuncArgCount(c)
	n := uint64(c.uint32(1))
	if err != nil || n >= count {
		return abi.EINVAL.R0(), err
	}
	copy(to, c.run.context[8*n:])
	return 0, nil
}

func getFuncRet(c call, to []byte) (uint64, error) {
	if !c.run.program.seesResult() {
		return errno(abi.EOPNOTSUPP)
	}
	count, err := getFuncArgCount(c)
	clear(to[copy(to, c.run.context[8*count:]):])
	return 0, err
}

func sessionIsReturn(c call) (uint64, error) {
	return truth(c.run.setup.Return != nil)
}

// sessionCookie lends memory that lasts from one run to the next, so that a function's return finds what its entry left.
func sessionCookie(c call) (uint64, error) {
	cookie, _ := c.run.sessions.LoadOrStore(taskOf(c).tid(), sandbox.Aligned(8))
	return c.Lend("session cookie", cookie.([]byte))
}

// A Counter is the reading of a perf event. The public type explains it.
type Counter struct{ Value, Enabled, Running uint64 }

// counterIn returns the one that a perf event array has at the index in the flags.
func counterIn(c call) (Counter, abi.Errno) {
	r, index := c.run, c.Arg(1)
	if index == currentCPU {
		index = uint64(r.setup.CPU)
	}
	counter, ok := r.setup.Counters[c.m.Spec.Name]
	switch {
	case index > currentCPU:
		return counter, abi.EINVAL
	case index >= uint64(c.m.MaxEntries):
		return counter, abi.E2BIG
	case !ok || index >= uint64(r.CPUs):
		return counter, abi.ENOENT
	case index != uint64(r.setup.CPU):
		return counter, abi.EINVAL
	}
	return counter, abi.OK
}

func perfEventRead(c call) (uint64, error) {
	counter, e := counterIn(c)
	return cmp.Or(e.R0(), counter.Value), nil
}

func (s *System) putCounter(to []byte, counter Counter, e abi.Errno) (uint64, error) {
	if len(to) != 24 {
		e = abi.EINVAL
	}
	if e != abi.OK {
		return failZeroed(e, to)
	}
	s.putWords(to, counter.Value, counter.Enabled, counter.Running)
	return 0, nil
}

func (s *System) putWords(to []byte, words ...uint64) {
	for i, word := range words {
		s.Order.Binary().PutUint64(to[8*i:], word)
	}
}

func perfEventReadValue(c call, to []byte) (uint64, error) {
	counter, e := counterIn(c)
	return c.run.putCounter(to, counter, e)
}

func perfProgReadValue(c call, to []byte) (uint64, error) {
	return c.run.putCounter(to, c.run.setup.Counters[""], abi.OK)
}

const branchSize = 24

// putBranches writes as many as fit, and returns how many bytes they took.
func (r *Run) putBranches(to []byte) uint64 {
	branches := r.setup.Branches[:min(len(r.setup.Branches), len(to)/branchSize)]
	for i, b := range branches {
		r.putWords(to[branchSize*i:], b[0], b[1], 0)
	}
	return uint64(branchSize * len(branches))
}

func readBranchRecords(c call, to []byte) (uint64, error) {
	const sizeOnly = 1
	switch r, flags := c.run, c.Arg(3); {
	case flags&^sizeOnly != 0:
		return errno(abi.EINVAL)
	case r.setup.Branches == nil:
		return errno(abi.ENOENT)
	case flags == sizeOnly:
		return uint64(branchSize * len(r.setup.Branches)), nil
	case c.Arg(1) == 0 || len(to)%branchSize != 0:
		return errno(abi.EINVAL)
	default:
		return r.putBranches(to), nil
	}
}

func getBranchSnapshot(c call, to []byte) (uint64, error) {
	n := c.run.putBranches(to) // before the flags, whose test would be a branch of its own
	if c.Arg(2) != 0 {
		return errno(abi.EINVAL)
	}
	return cmp.Or(n, abi.ENOENT.R0()), nil
}

func dPath(c call, to []byte) (uint64, error) {
	if len(to) == 0 {
		return 0, nil
	}
	path := c.run.outside(c.Arg(0))
	if path == nil {
		return errno(abi.EFAULT)
	}
	name, ok := c.run.memory.PathOf(path)
	if !ok {
		return 0, errors.New(`the path has no name: give the file or its f_path as text, such as "/etc/passwd"`)
	} else if err := c.Charge(missCost + uint64(len(name))); err != nil {
		return 0, err
	}
	// Linux builds the name backwards from the buffer's end, and leaves it there too. That spoils a buffer as a map's key.
	fits := min(len(name), len(to)-1)
	if terminate(to[len(to)-1-fits:], name[len(name)-fits:]); fits < len(name) {
		return errno(abi.ENAMETOOLONG)
	}
	return uint64(terminate(to, name) + 1), nil
}

func pathToName(c call, to []byte) (uint64, error) {
	if len(to) == 0 {
		return errno(abi.EINVAL)
	}
	return dPath(c, to)
}

func bprmOptsSet(c call) (uint64, error) {
	const secureExec = 1
	if c.Arg(1)&^secureExec != 0 {
		return errno(abi.EINVAL)
	}
	return c.record(nil, int64(c.Arg(1)))
}

// nameIn returns the name in a buffer that must end with its NUL.
func nameIn(buffer []byte) (string, bool) {
	if len(buffer) < 2 || buffer[len(buffer)-1] != 0 {
		return "", false
	}
	return string(untilNUL(buffer)), true
}

func kallsymsLookupName(c call, buffer, to []byte) (uint64, error) {
	name, ok := nameIn(buffer)
	if !ok || c.int32(2) != 0 {
		return failZeroed(abi.EINVAL, to)
	}
	address := c.run.addressOf(name)
	if c.run.putWords(to, address); address == 0 {
		return errno(abi.ENOENT)
	}
	return 0, nil
}

var errNeedsKernelTypes = errors.New("it needs the kernel's types: give them with --btf or linux.Options.KernelTypes")

// kindNumbers are BTF's, for the kinds of type that have names.
var kindNumbers = map[string]int64{
	"*btf.Int": 1, "*btf.Struct": 4, "*btf.Union": 5, "*btf.Enum": 6, "*btf.Fwd": 7, "*btf.Typedef": 8, "*btf.Func": 12, "*btf.Var": 14, "*btf.Datasec": 15, "*btf.Float": 16,
}

func btfFindByNameKind(c call, buffer []byte) (uint64, error) {
	const enum64 = 19
	name, ok := nameIn(buffer)
	if !ok || c.int32(3) != 0 {
		return errno(abi.EINVAL)
	} else if c.run.KernelTypes == nil {
		return 0, errNeedsKernelTypes
	}
	types, _ := c.run.KernelTypes.AnyTypesByName(name)
	for _, t := range types {
		kind := kindNumbers[fmt.Sprintf("%T", t)]
		if enum, ok := t.(*btf.Enum); ok && enum.Size == 8 {
			kind = enum64
		}
		if id, err := c.run.KernelTypes.TypeID(t); err == nil && kind == c.uint32(2) {
			return uint64(id), c.Charge(missCost)
		}
	}
	return abi.ENOENT.R0(), c.Charge(missCost)
}

func seqWrite(c call, data []byte) (uint64, error) {
	if err := c.keep(len(data)); err != nil {
		return 0, err
	}
	c.run.Result.Output = append(c.run.Result.Output, data...)
	return 0, nil
}

func seqPrintf(c call, format, packed []byte) (uint64, error) {
	text, e := formatTerminated(c, format, packed)
	if e != abi.OK {
		return errno(e)
	}
	return seqWrite(c, text)
}

func rcKeydown(c call) (uint64, error) {
	return c.record(nil, c.uint32(1), int64(c.Arg(2)), c.uint32(3))
}

func rcPointerRel(c call) (uint64, error) { return c.record(nil, c.int32(1), c.int32(2)) }

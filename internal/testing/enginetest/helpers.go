package enginetest

import (
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
)

// A helperCall is what a helper saw.
type helperCall struct {
	name   string
	args   [5]uint64
	memory uint32 // a checksum of the input and the variable, so that no store may be put off past a call
}

func (c helperCall) String() string {
	return fmt.Sprintf("%s%#x with memory %#x", c.name, c.args, c.memory)
}

type helperFunc func(c *bpfvm.Call, args [5]uint64) (uint64, error)

// helpers returns those that progen describes.
func (h *host) helpers() map[int32]bpfvm.Helper {
	helpers := map[int32]bpfvm.Helper{}
	add := func(id int32, name string, f helperFunc) {
		helpers[id] = bpfvm.Helper{
			Name: name, LooksUp: id == progen.LookUp, MovesInput: id == progen.MoveInput, TailCalls: id == progen.TailCall,
			Func: func(c *bpfvm.Call) (uint64, error) {
				args := [5]uint64{c.Arg(0), c.Arg(1), c.Arg(2), c.Arg(3), c.Arg(4)}
				h.calls = append(h.calls, helperCall{name, args, crc32.ChecksumIEEE(c.Input()) + crc32.ChecksumIEEE(h.variable.data)})
				return f(c, args)
			},
		}
	}
	add(progen.LookUp, "look_up", h.lookUp)
	add(progen.Mix, "mix", mix)
	add(progen.Read, "read", read)
	add(progen.Write, "write", write)
	add(progen.Lend, "lend", h.lend)
	add(progen.Release, "release", release)
	add(progen.Fail, "fail", fail)
	add(progen.Invoke, "invoke", invoke)
	add(progen.Charge, "charge", h.charge)
	add(progen.Scribble, "scribble", h.scribble)
	add(progen.LimitMayGoto, "limit_may_goto", limitMayGoto)
	if h.MovesInput {
		add(progen.MoveInput, "move_input", h.moveInput)
		add(progen.TailCall, "tail_call", h.tailCall)
	}
	return helpers
}

func mix(_ *bpfvm.Call, args [5]uint64) (sum uint64, _ error) {
	for _, arg := range args {
		sum = (sum ^ sum>>29 ^ arg + 1) * 0x9e3779b97f4a7c15
	}
	return sum, nil
}

func read(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	data, err := c.Readable(args[0], args[1])
	return uint64(crc32.ChecksumIEEE(data)), err
}

func write(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	data, err := c.Writable(args[0], args[1])
	for i := range data {
		data[i] += byte(args[2]>>(i%8*8)) | 1
	}
	return 0, err
}

func (h *host) lentBuffer(n uint64) []byte {
	b := &h.lentBuffers[n%progen.Buffers]
	if *b == nil {
		*b = h.give(newBuffer(fmt.Sprint("lent memory ", n%progen.Buffers), progen.BufferSize, h.skew))
	}
	return (*b).data
}

func (h *host) lend(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	if args[0]%7 == 0 { // enough at once that the table of regions must move
		for n := range uint64(progen.Buffers) {
			if _, err := c.Lend("lent memory", h.lentBuffer(n)); err != nil {
				return 0, err
			}
		}
	}
	if args[1]&1 != 0 {
		return c.LendReadOnly("lent memory", h.lentBuffer(args[0]))
	}
	return c.Lend("lent memory", h.lentBuffer(args[0]))
}

func release(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	if c.Release(args[0]) {
		return 1, nil
	}
	return 0, nil
}

func (h *host) lookUp(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	if _, err := c.Map(args[0]); err != nil {
		return 0, err
	}
	key, err := c.Readable(args[1], 4)
	if index := sandbox.Decode(key, h.object.ByteOrder); err == nil && index < progen.ArrayEntries {
		return c.Lend("value", h.lentBuffer(index)[:progen.ArrayStride])
	}
	return 0, err
}

func fail(_ *bpfvm.Call, args [5]uint64) (uint64, error) {
	switch args[0] % 8 {
	case 0:
		return 1, errors.New("it was asked to fail")
	case 1:
		panic("it was asked to panic")
	}
	return args[0], nil
}

func invoke(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	r0, err := c.Invoke(args[0], args[1:]...)
	if args[4]&1 != 0 { // even after an error, which must end the run all the same
		return c.Invoke(c.Arg(0), c.Arg(1), c.Arg(2), c.Arg(3), r0)
	}
	return r0, err
}

func (h *host) charge(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	h.charged += args[0] % 256
	return 0, c.Charge(args[0] % 256)
}

func (h *host) scribble(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	for _, data := range [][]byte{c.Input(), h.context.data[progen.ContextHeader:], h.variable.data, h.readOnly.data, h.array.data} {
		for i := range data {
			data[i] += byte(args[0]) | 1
		}
	}
	return 0, nil
}

// limitMayGoto reaches into the machine, because spending the real allowance takes millions of iterations.
func limitMayGoto(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	(*sandbox.Guest)(c).Machine().MayGotoLeft = args[0] % 16
	return 0, nil
}

func (h *host) moveInput(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	length := int(args[0] % 512)
	h.describeInput(length)
	if old := c.Input(); length <= len(old) {
		return uint64(length), c.SetInput(old[len(old)-length:])
	}
	return uint64(length), c.SetInput(h.give(newBuffer("moved input", length, len(h.buffers)%8)).data)
}

func (h *host) tailCall(c *bpfvm.Call, args [5]uint64) (uint64, error) {
	const most = 3
	hash, _ := mix(c, args)
	if hash>>62 == 0 || h.tailCalls == most {
		return hash, nil
	}
	h.tailCalls++
	r0, err := c.TailCall(h.programs[hash>>32%uint64(len(h.programs))])
	return r0 + 1, err
}

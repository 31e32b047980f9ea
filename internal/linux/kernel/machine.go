package kernel

import (
	"time"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// This file has the helpers that ask about the machine: its clock, its random numbers and its processors.

// jiffy is a tick of a kernel with CONFIG_HZ=250, the default.
const jiffy = 4 * time.Millisecond

func ktimeGetNs(c call) (uint64, error) { return uint64(c.run.Clock()), nil }
func jiffies64(c call) (uint64, error)  { return uint64(c.run.Clock() / jiffy), nil }

// A Run's own random numbers come from a counter, which steps by an even number and so is never 0.
const randomStep, randomSalt = sandbox.Mixer + 1, 0xd6e8feb86659fd93

func getPrandomU32(c call) (uint64, error) {
	r := c.run
	if r.random == 0 {
		return uint64(r.Random()), nil
	}
	r.random += randomStep
	return uint64(uint32(ir.FoldProduct(r.random, r.random^randomSalt))), nil
}

func getSMPProcessorID(c call) (uint64, error) { return uint64(c.run.setup.CPU), nil }

// zero is the helper for what a machine with one memory node and no preemption has no need of.
func zero(call) (uint64, error) { return 0, nil }

package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// An outcome is what one run of a packet program gives.
type outcome struct {
	verdict uint32
	packet  []byte
}

func outcomeOf(result *linux.Result) outcome {
	return outcome{uint32(result.Value), slices.Clone(result.Data)}
}

func (o outcome) mustBe(want outcome, what string) error {
	if o.verdict == want.verdict && bytes.Equal(o.packet, want.packet) {
		return nil
	}
	return fmt.Errorf("%s gives verdict %d and packet %x, but should give %d and %x", what, o.verdict, o.packet, want.verdict, want.packet)
}

// A pair is one case on both sides. Linux's is nil if it is unwanted or unavailable.
type pair struct {
	ours   *bpfvmCase
	theirs *linuxCase
	path   path
}

// prepare loads a case on both sides with default options, and checks that they agree.
func (s *session) prepare(p packetCase) (both pair, err error) {
	if both.ours, err = p.load(s, bpfvm.Auto); err != nil {
		return pair{}, err
	}
	first, later, err := both.ours.firstRuns()
	if err != nil {
		return pair{}, err
	}
	both.ours.rewrite = rewriteOf(p.packet, later.packet)
	if s.wants(linuxJIT) {
		both.theirs, err = p.loadInLinux(s, both.ours.rewrite)
		if err = s.excuse(linuxJIT, err); err != nil {
			return pair{}, err
		}
	}
	if both.theirs != nil {
		if err := both.compare(first, later); err != nil {
			return pair{}, err
		}
	}
	if err := both.ours.checkRepeats(later); err != nil {
		return pair{}, err
	}
	both.path, err = both.ours.trace()
	return both, err
}

// laterRuns is how many runs follow the first, which finds the maps cold, before the sides are compared.
const laterRuns = 3

// firstRuns returns what the first run gives, and the last of the later ones.
func (c *bpfvmCase) firstRuns() (first, later outcome, err error) {
	runner, err := c.newRunner(0)
	if err != nil {
		return first, later, err
	}
	for i := range 1 + laterRuns {
		result, err := runner.Run(c.newInput())
		if err != nil {
			return first, later, err
		}
		if result.Value != uint64(c.verdict) {
			return first, later, wrong(result.Value, uint64(c.verdict), nil)
		}
		if later = outcomeOf(result); i == 0 {
			first = later
		}
	}
	return first, later, nil
}

// compare makes the same runs in Linux. The later ones repeat on one buffer, as timed runs do.
func (p pair) compare(first, later outcome) error {
	for _, step := range []struct {
		what   string
		repeat uint32
		ours   outcome
	}{{"the first run", 1, first}, {"a later run", laterRuns, later}} {
		want, err := p.theirs.run(step.repeat)
		if err != nil {
			return err
		}
		if err := step.ours.mustBe(want, step.what); err != nil {
			return err
		}
	}
	name := p.ours.counters
	if name == "" {
		return nil
	}
	ours, theirs := p.ours.collection.Maps[name], p.theirs.collection.Maps[name]
	got, err := total(ours.Iterate(), ours.Type())
	if err != nil {
		return err
	}
	want, err := total(theirs.Iterate(), theirs.Type())
	if err == nil && (got != want || want == 0) {
		err = fmt.Errorf("the values of %s add up to %d, and to %d in Linux, but should be the same and not 0", name, got, want)
	}
	return err
}

// A mapIterator is either side's.
type mapIterator interface {
	Next(key, value any) bool
	Err() error
}

// total adds up the words of a map's values, whichever CPU has them.
func total(entries mapIterator, mapType ebpf.MapType) (sum uint64, err error) {
	var key []byte
	values := make([][]byte, 1)
	var out any = &values[0]
	if mapType == ebpf.PerCPUArray || mapType == ebpf.PerCPUHash || mapType == ebpf.LRUCPUHash {
		out = &values
	}
	for entries.Next(&key, out) {
		for word := range slices.Chunk(slices.Concat(values...), wordSize) {
			sum += uint64(binary.NativeEndian.Uint32(word))
		}
	}
	return sum, entries.Err()
}

// checkRepeats checks both ways of running on inputs that are used again, as timed runs use them.
func (c *bpfvmCase) checkRepeats(want outcome) error {
	runner, err := c.newRunner(0)
	if err != nil {
		return err
	}
	inputs := c.newBatch()
	restore := func() {
		for _, input := range inputs {
			copy(input[c.headroom+c.rewrite.offset:], c.rewrite.original)
		}
	}
	for range 2 {
		results, err := runner.RunBatch(inputs)
		if err != nil {
			return err
		}
		if len(results) != len(inputs) {
			return fmt.Errorf("a batch of %d gives %d results", len(inputs), len(results))
		}
		for _, result := range results {
			if err := outcomeOf(&result).mustBe(want, "a batch"); err != nil {
				return err
			}
		}
		restore()
		result, err := runner.Run(inputs[0])
		if err != nil {
			return err
		}
		if err := outcomeOf(result).mustBe(want, "an input that is used again"); err != nil {
			return err
		}
		restore()
	}
	return nil
}

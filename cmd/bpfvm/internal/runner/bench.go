package runner

import (
	"bytes"
	"errors"
	"io"
	"time"

	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
)

// benchTime is how long Bench runs unless it is given a number of runs.
const benchTime = 300 * time.Millisecond

// A Timing is what Bench measured.
type Timing struct {
	R0      uint64 // of the first run
	Runs    int
	Elapsed time.Duration
}

// A sample is one input of a benchmark.
type sample struct {
	packet  capture.Packet
	buffer  []byte // what the program is given
	restore []byte // the original bytes, if the program changes them
}

// Bench times t on the inputs in rotation, for the given number of runs, or for
// about 0.3 s if that is 0. An untimed first pass warms up, and finds the inputs
// that the program changes. Those are restored before each run, on the clock, so
// that every run does the same work.
func Bench(t Target, inputs []capture.Packet, runs int) (timing Timing, err error) {
	samples := make([]sample, len(inputs))
	for i, input := range inputs {
		s := sample{packet: input, buffer: input.Data, restore: bytes.Clone(input.Data)}
		r0, err := t.Run(&s.packet)
		if err != nil {
			return timing, err
		}
		if bytes.Equal(s.buffer, s.restore) && bytes.Equal(s.packet.Data, s.restore) {
			s.restore = nil
		}
		if samples[i] = s; i == 0 {
			timing.R0 = r0
		}
	}
	if runs > 0 {
		timing.Runs = runs
		timing.Elapsed, err = measure(t, samples, runs)
		return timing, err
	}
	// Batches grow until they fill the time, so that the clock is seldom read.
	for passes := 1; err == nil && timing.Elapsed < benchTime; {
		var elapsed time.Duration
		elapsed, err = measure(t, samples, passes*len(samples))
		timing.Runs, timing.Elapsed = timing.Runs+passes*len(samples), timing.Elapsed+elapsed
		remaining := float64(passes) * float64(benchTime-timing.Elapsed) / float64(elapsed+1)
		passes = int(max(min(remaining, 4*float64(passes)), 1))
	}
	return timing, err
}

func measure(t Target, samples []sample, runs int) (time.Duration, error) {
	start := time.Now()
	for next := 0; runs > 0; runs-- {
		s := &samples[next]
		if s.restore != nil {
			s.packet.Data = s.buffer[:copy(s.buffer, s.restore)]
		}
		if _, err := t.Run(&s.packet); err != nil {
			return 0, err
		}
		if next++; next == len(samples) {
			next = 0
		}
	}
	return time.Since(start), nil
}

// Sample returns the first packets of a capture, as many as make a fair benchmark.
func Sample(packets *capture.Reader) ([]capture.Packet, error) {
	const mostPackets, mostBytes = 1 << 16, 64 << 20
	var sample []capture.Packet
	for size := 0; len(sample) < mostPackets && size < mostBytes; {
		p, err := packets.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		p.Data = bytes.Clone(p.Data)
		sample, size = append(sample, *p), size+len(p.Data)
	}
	if len(sample) == 0 {
		return nil, errors.New("the capture has no packets")
	}
	return sample, nil
}

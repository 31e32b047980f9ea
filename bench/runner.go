package main

import "github.com/bpfvm/bpfvm/linux"

// headroom is how many spare bytes each input has before its packet.
const headroom = 0

// A packetRunner is the one place where the packet suites call a [linux.Runner].
type packetRunner struct {
	runner  *linux.Runner
	results []linux.Result
}

func newPacketRunner(program *linux.Program, options linux.RunOptions) (*packetRunner, error) {
	runner, err := program.NewRunner(&options)
	return &packetRunner{runner: runner}, err
}

// one must stay small enough to inline, because a call would be a good part of a short run.
func (r *packetRunner) one(input []byte) (*linux.Result, error) { return r.runner.Run(input) }

func (r *packetRunner) batch(inputs [][]byte) ([]linux.Result, error) {
	r.results = r.results[:0]
	for _, input := range inputs {
		result, err := r.runner.Run(input)
		if err != nil {
			return nil, err
		}
		r.results = append(r.results, *result)
	}
	return r.results, nil
}

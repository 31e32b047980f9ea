package main

import "github.com/bpfvm/bpfvm/linux"

const headroom = 0

type packetRunner struct{ runner *linux.Runner }

func newPacketRunner(program *linux.Program, options linux.RunOptions) (*packetRunner, error) {
	options.Headroom = headroom
	runner, err := program.NewRunner(&options)
	return &packetRunner{runner: runner}, err
}

func (r *packetRunner) one(input []byte) (*linux.Result, error) { return r.runner.Run(input) }

func (r *packetRunner) batch(inputs [][]byte) ([]linux.Result, error) {
	return r.runner.RunBatch(inputs)
}

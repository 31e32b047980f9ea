package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

type benchCommand struct {
	loadFlags
	runs int
}

func newBenchCommand() *cobra.Command {
	c := new(benchCommand)
	cmd := &cobra.Command{
		Use:   "bench PROGRAM",
		Short: "Time a program",
		Long: `Time runs of a program through the Go API, with the sandbox and the budget on.

With --pcap a run is one packet, and the packets come in rotation. An input that
the program changes is restored before each run.`,
		Example: `  bpfvm bench checksum.o --mem input.bin
  bpfvm bench checksum.o --mem input.bin --engine interpreter --runs 1000 --json`,
		Args: oneArgument("PROGRAM"),
		RunE: func(_ *cobra.Command, args []string) error { return c.failed(c.run(args[0])) },
	}
	c.register(cmd)
	addCount(cmd, "runs", "how many runs to time (default: about 0.3 s of them)", strconv.IntSize-1, func(n uint64) { c.runs = int(n) })
	return cmd
}

func (c *benchCommand) run(path string) error {
	program, err := c.readProgram(path)
	if err != nil {
		return err
	}
	inputs, err := c.inputs(program)
	if err != nil {
		return err
	}
	start := time.Now()
	t, err := c.load(program)
	if err != nil {
		return err
	}
	loading := time.Since(start)
	timing, err := runner.Bench(t, inputs, c.runs)
	if err == nil {
		err = c.print(timing, t.Verdict(timing.R0), t.Engine(), loading)
	}
	return errors.Join(err, t.Close())
}

func (c *benchCommand) inputs(program *programfile.Program) ([]capture.Packet, error) {
	if c.pcap == "" {
		input, err := c.input(program)
		return []capture.Packet{*input}, err
	}
	file, packets, err := c.openCapture()
	if err != nil {
		return nil, err
	}
	defer file.Close() //nolint:errcheck // It was only read.
	return runner.Sample(packets)
}

func (c *benchCommand) print(timing runner.Timing, verdict abi.Verdict, engine bpfvm.Engine, loading time.Duration) error {
	perRun := math.Round(100*float64(timing.Elapsed)/float64(timing.Runs)) / 100
	if c.json {
		return printJSON(os.Stdout, struct {
			R0        string  `json:"r0"`
			Engine    string  `json:"engine"`
			Runs      int     `json:"runs"`
			NsPerRun  float64 `json:"ns_per_run"`
			CompileNs int64   `json:"compile_ns"`
		}{hexR0(timing.R0), engine.String(), timing.Runs, perRun, loading.Nanoseconds()})
	}
	_, err := fmt.Printf("%s\n%.1f ns per run (%s, %s, loaded in %v)\n",
		describeResult(timing.R0, verdict), perRun, plural(timing.Runs, "run"), engine, loading.Round(time.Microsecond))
	return err
}

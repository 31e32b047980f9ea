package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/object"
)

// sequence makes each of the runs that the setup lists, up to the first fault. Those without an input of their own get input.
func (c *runCommand) sequence(t *runner.Linux, input []byte) error {
	for n := 1; n <= t.Runs(); n++ {
		own, runs, err := t.Next()
		if errors.As(err, new(runner.SetupError)) {
			return usagef("run %d: %w", n, err)
		} else if own == nil {
			own = input
		}
		outcome := result{Run: n}
		if err == nil && runs {
			outcome, err = c.runOnce(t, &capture.Packet{Data: bytes.Clone(own)})
			outcome.Run, outcome.Program = n, t.Program().Name
		} else if err == nil {
			err = t.Wait()
			outcome.Events = c.effects(t)
		}
		if err != nil {
			if fault, ok := errors.AsType[*bpfvm.Fault](err); ok && c.json {
				_ = printJSON(os.Stdout, result{Run: n, Program: outcome.Program, Error: fault.Error()})
			}
			return fmt.Errorf("run %d: %w", n, err)
		}
		if !c.json {
			fmt.Printf("run %d: ", n)
			if outcome.text = object.PrintableLines(outcome.Program) + ": " + outcome.text; !runs {
				outcome.text = "the clock moves on"
			}
		}
		if err := c.print(outcome); err != nil {
			return err
		}
	}
	return nil
}

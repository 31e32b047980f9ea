package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/conformance"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
)

type testCommand struct {
	options bpfvm.Options
	verbose bool
}

func newTestCommand() *cobra.Command {
	c := new(testCommand)
	cmd := &cobra.Command{
		Use:   "test PATH...",
		Short: "Run tests in bpf_conformance's .data format",
		Long: `Run .data files, or the folders that hold them.

A file has a program under "-- asm" or "-- raw", its input under "-- mem", and
either its r0 under "-- result", or "-- error" if it must be refused or fault.`,
		Example: `  bpfvm test bpf_conformance/tests
  bpfvm test add.data --engine interpreter`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("test needs a PATH: a .data file, or a folder of them")
			}
			return nil
		},
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args) },
	}
	addOptionFlags(cmd, &c.options)
	cmd.Flags().BoolVarP(&c.verbose, "verbose", "v", false, "list the tests that pass too")
	return cmd
}

func (c *testCommand) run(paths []string) error {
	var files []string
	for _, path := range paths {
		found, err := []string{path}, error(nil)
		if path != "-" {
			found, err = conformance.Find(path)
		}
		if err != nil {
			return usageError{err}
		}
		files = append(files, found...)
	}
	failed := 0
	for _, file := range files {
		contents, err := readFile(file, usertext.MaxSize)
		if err != nil {
			return err
		}
		name := displayName(file)
		if err := conformance.Check(name, contents, c.options); err != nil {
			failed++
			fmt.Printf("%s %s: %s\n", red.paint("FAIL"), name, indent(err.Error()))
		} else if c.verbose {
			fmt.Println(green.paint("ok  "), name)
		}
	}
	fmt.Printf("%d passed, %d failed\n", len(files)-failed, failed)
	if failed > 0 {
		return errReported
	}
	return nil
}

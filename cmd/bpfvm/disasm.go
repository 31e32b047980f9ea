package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm/internal/disasm"
)

type disasmCommand struct {
	sourceFlags
	listing disasm.Options
	graph   bool
}

func newDisasmCommand() *cobra.Command {
	c := new(disasmCommand)
	cmd := &cobra.Command{
		Use:   "disasm PROGRAM",
		Short: "Print a program as assembly, or draw its control flow",
		Long: `Print a program as text that asm reads back, with labels, names and source lines.

The number after each instruction is the one by which faults refer to it. A classic
filter is shown as the BPF that it is translated to.`,
		Example: `  bpfvm disasm checksum.o --syntax mnemonic
  bpfvm disasm checksum.o --graph | dot -Tsvg > checksum.svg`,
		Args: oneArgument("PROGRAM"),
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args[0]) },
	}
	c.register(cmd)
	addChoice(cmd, "syntax", "one of %s (default llvm)", []string{"llvm", "mnemonic"}, func(name string) { c.listing.Mnemonic = name == "mnemonic" })
	cmd.Flags().StringVar(&c.listing.Program, "program", "", "show only the function `NAME`, and what it uses")
	cmd.Flags().BoolVar(&c.graph, "graph", false, "print the control flow in Graphviz's DOT language")
	return cmd
}

func (c *disasmCommand) run(path string) error {
	program, err := c.read(path)
	if err != nil {
		return err
	}
	o, err := program.Object()
	if err != nil {
		return err
	}
	render := disasm.Listing
	if c.graph {
		render = disasm.Graph
	}
	listing, err := render(o, c.listing)
	if err != nil {
		return usageError{err}
	}
	_, err = fmt.Print(listing)
	return err
}

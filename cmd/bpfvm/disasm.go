package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/machinecode"
	"github.com/bpfvm/bpfvm/internal/syntax/disasm"
)

type disasmCommand struct {
	sourceFlags
	listing       disasm.Options
	graph, native bool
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
  bpfvm disasm checksum.o --native
  bpfvm disasm checksum.o --graph | dot -Tsvg > checksum.svg`,
		Args: oneArgument("PROGRAM"),
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args[0]) },
	}
	c.register(cmd)
	addChoice(cmd, "syntax", "one of %s (default llvm)", []string{"llvm", "mnemonic"}, func(name string) { c.listing.Mnemonic = name == "mnemonic" })
	cmd.Flags().StringVar(&c.listing.Program, "program", "", "show only the function `NAME`, and what it uses")
	cmd.Flags().BoolVar(&c.graph, "graph", false, "print the control flow in Graphviz's DOT language")
	cmd.Flags().BoolVar(&c.native, "native", false, "show this machine's code, under the BPF that it came from")
	cmd.MarkFlagsMutuallyExclusive("graph", "native")
	return cmd
}

func (c *disasmCommand) run(path string) error {
	program, o, err := c.readObject(path)
	if err != nil {
		return err
	}
	var listing string
	switch {
	case c.graph:
		listing, err = disasm.Graph(o, c.listing)
	case c.native:
		// Damaged BTF, which is the only error, does not change how a program starts.
		linux, _ := new(linuxFlags).manifest(program, o)
		listing, err = machinecode.Listing(o, c.listing, linux != nil, program.NeedsMetadata())
	default:
		listing, err = disasm.Listing(o, c.listing)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Print(listing)
	return err
}

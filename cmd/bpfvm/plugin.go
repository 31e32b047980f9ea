package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/conformance"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/isa"
)

func newPluginCommand() *cobra.Command {
	var options bpfvm.Options
	cmd := &cobra.Command{
		Use:   "plugin [MEMORY]",
		Short: "Be a plugin for bpf_conformance's runner",
		Long: `Speak bpf_conformance's plugin protocol: read a program in hex from standard input
and its memory in hex from the argument, and print r0 in hex.`,
		Example: `  echo 'bf 20 00 00 00 00 00 00 95 00 00 00 00 00 00 00' | bpfvm plugin '01 02 03'
  bpf_conformance_runner --test_file_directory tests --plugin_path bpfvm --plugin_options plugin`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return runPlugin(append(args, "")[0], options) },
	}
	addOptionFlags(cmd, &options)
	cmd.Flags().Bool("elf", false, "accepted for the runner's sake: an ELF object is recognised anyway")
	return cmd
}

// pluginArgumentsFirst lets the runner call bpfvm with no script between them:
// it puts the memory before its --plugin_options.
func pluginArgumentsFirst(args []string) []string {
	if len(args) < 2 || args[1] != "plugin" {
		return args
	}
	if _, err := usertext.Hex(args[0]); err != nil {
		return args
	}
	return slices.Concat([]string{"plugin", args[0]}, args[2:])
}

func runPlugin(memoryHex string, options bpfvm.Options) error {
	memory, err := usertext.Hex(memoryHex)
	if err != nil {
		return usagef("the memory: %w", err)
	}
	from := sourceFlags{programfile.Options{Format: programfile.Hex, Order: new(isa.LittleEndian)}}
	_, o, err := from.readObject("-")
	if err != nil {
		return err
	}
	r0, err := conformance.Run(o, memory, options)
	if err == nil {
		_, err = fmt.Printf("%x\n", r0)
	}
	return err
}

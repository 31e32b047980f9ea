package main

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm/internal/base/safefile"
)

type asmCommand struct {
	sourceFlags
	output string
}

func newAsmCommand() *cobra.Command {
	c := new(asmCommand)
	cmd := &cobra.Command{
		Use:   "asm FILE -o OUT",
		Short: "Assemble text into bytecode or an ELF object",
		Long: `Assemble LLVM's syntax, the mnemonic one, the output of clang -S, or a listing
pasted from llvm-objdump or bpftool. A classic filter is translated.

OUT is an ELF object if its name ends in .o, and otherwise raw bytecode.`,
		Example: `  bpfvm asm sum.s -o sum.o
  echo 'mov %r0, 1; exit' | bpfvm asm - --endian big -o - | xxd`,
		Args: oneArgument("FILE"),
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args[0]) },
	}
	c.register(cmd)
	cmd.Flags().StringVarP(&c.output, "output", "o", "", "write to `OUT`, or to standard output for -")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	return cmd
}

func (c *asmCommand) run(path string) error {
	program, err := c.read(path)
	if err != nil {
		return err
	}
	encode := program.Bytecode
	if strings.EqualFold(filepath.Ext(c.output), ".o") {
		encode = program.ELF
	}
	data, err := encode()
	switch {
	case err != nil:
		return err
	case c.output == "-" && isTerminal(os.Stdout):
		return usagef("bytecode would garble the terminal: name a file with -o, or use a pipe")
	case c.output == "-":
		_, err = os.Stdout.Write(data)
		return err
	case isSameFile(path, c.output):
		return usagef("%s is both the input and the output: name another file with -o", path)
	}
	return safefile.Write(c.output, data)
}

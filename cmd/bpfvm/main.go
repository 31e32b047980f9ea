// Bpfvm runs, tests, assembles and inspects BPF programs, with no root and no kernel.
//
// Run "bpfvm help" for its commands, or see docs/cli.md.
package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/disasm"
)

// Exit statuses.
const (
	exitOK     = 0
	exitFailed = 1 // a program was refused, faulted or failed a test
	exitUsage  = 2 // wrong usage, or a file that cannot be opened
)

// A usageError ends the command with exitUsage.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// errReported ends the command with exitFailed, when the output has said why.
var errReported = errors.New("the failure has been reported")

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) int {
	root := newRootCommand()
	root.SetArgs(pluginArgumentsFirst(args))
	// Cobra checks flags and arguments before this, so any earlier error is one of usage.
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}
	cmd, err := root.ExecuteC()
	switch {
	case err == nil:
		return exitOK
	case errors.Is(err, errReported):
		return exitFailed
	case !started:
		fmt.Fprintf(os.Stderr, "bpfvm: %v\nRun '%s --help' for usage.\n", err, cmd.CommandPath())
		return exitUsage
	}
	fmt.Fprintf(os.Stderr, "bpfvm: %s\n", object.PrintableLines(err.Error()))
	if errors.Is(err, bpfvm.ErrNoProgram) && cmd.Flag("program") != nil && !cmd.Flag("program").Changed {
		fmt.Fprintln(os.Stderr, "Choose one with --program NAME.")
	}
	if isUsage(err) {
		return exitUsage
	}
	return exitFailed
}

func isUsage(err error) bool {
	return errors.As(err, new(usageError)) || errors.As(err, new(*fs.PathError)) ||
		errors.Is(err, bpfvm.ErrNoProgram) || errors.Is(err, disasm.ErrNoFunction)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "bpfvm",
		Short: "Run, test and inspect BPF programs, with no root and no kernel",
		Long: `Run, test and inspect BPF programs, with no root and no kernel.

PROGRAM is a file, or - for standard input: an ELF object, raw bytecode, hex text,
assembly in either syntax, or a classic filter as tcpdump prints it.

The exit status is 0 on success, whatever r0 is; 1 if a program was refused,
faulted or failed a test; and 2 for wrong usage or a file that cannot be opened.`,
		Example: `  bpfvm run checksum.o --mem input.bin
  tcpdump -ddd 'tcp port 22' | bpfvm run - --pcap ssh.pcap`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(
		newRunCommand(),
		newBenchCommand(),
		newTestCommand(),
		newPluginCommand(),
		newAsmCommand(),
		newDisasmCommand(),
		newInspectCommand(),
		newVerifyCommand(),
	)
	return root
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// oneArgument accepts exactly one, and says which is missing.
func oneArgument(name string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) == 0:
			return fmt.Errorf("%s needs a %s: a file, or - for standard input", cmd.Name(), name)
		case len(args) > 1:
			return fmt.Errorf("%s takes one %s, but %q follows %q", cmd.Name(), name, args[1], args[0])
		}
		return nil
	}
}

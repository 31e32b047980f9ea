package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/internal/base/safefile"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A parsedFlag checks its value as the command line is read, so that a bad one is wrong usage.
type parsedFlag struct {
	placeholder, text string
	parse             func(string) error
}

func (f *parsedFlag) String() string { return f.text }
func (f *parsedFlag) Type() string   { return f.placeholder }

func (f *parsedFlag) Set(value string) error {
	f.text = value
	return f.parse(value)
}

func addFlag(cmd *cobra.Command, name, placeholder, usage string, parse func(string) error) {
	cmd.Flags().Var(&parsedFlag{placeholder: placeholder, parse: parse}, name, usage)
}

// addChoice adds a flag that takes the name of one of the choices, and completes it in a shell.
func addChoice[T any](cmd *cobra.Command, name, usage string, choices []T, choose func(T)) {
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = fmt.Sprint(choice)
	}
	list := strings.Join(names, ", ")
	addFlag(cmd, name, "NAME", fmt.Sprintf(usage, list), func(value string) error {
		i := slices.Index(names, strings.ToLower(value))
		if i < 0 {
			return fmt.Errorf("choose from %s%s", list, usertext.Suggest(value, slices.Values(names)))
		}
		choose(choices[i])
		return nil
	})
	complete(cmd, name, names)
}

func complete(cmd *cobra.Command, flag string, values []string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

// addCount adds a flag that takes a number of the given width, from 1 up.
func addCount(cmd *cobra.Command, name, usage string, bits int, set func(uint64)) {
	addFlag(cmd, name, "N", usage, func(value string) error {
		n, err := strconv.ParseUint(value, 0, bits)
		if err != nil || n == 0 {
			return fmt.Errorf("give a whole number from 1 to %d", uint64(1)<<bits-1)
		}
		set(n)
		return nil
	})
}

// addOptionFlags adds the flags of every command that loads and runs code.
func addOptionFlags(cmd *cobra.Command, options *bpfvm.Options) {
	addChoice(cmd, "engine", "one of %s; auto compiles where it can",
		[]bpfvm.Engine{bpfvm.Auto, bpfvm.Compiler, bpfvm.Interpreter}, func(e bpfvm.Engine) { options.Engine = e })
	addCount(cmd, "budget", fmt.Sprintf("instructions allowed per run (default %d)", bpfvm.DefaultBudget), 64, func(n uint64) { options.Budget = n })
	addFlag(cmd, "groups", "LIST", "refuse a program that needs any other conformance group", func(list string) (err error) {
		if options.Groups, err = isa.ParseGroups(list); err == nil && options.Groups == 0 {
			err = fmt.Errorf("name some of %s", isa.AllGroups)
		}
		return err
	})
	complete(cmd, "groups", isa.AllGroups.Names())
}

// sourceFlags say how to read a PROGRAM.
type sourceFlags struct{ programfile.Options }

func (f *sourceFlags) register(cmd *cobra.Command) {
	addChoice(cmd, "format", "how to read the file: %s", programfile.Formats, func(format programfile.Format) { f.Format = format })
	addChoice(cmd, "endian", "byte order of bytecode or assembly: %s",
		[]isa.ByteOrder{isa.LittleEndian, isa.BigEndian}, func(order isa.ByteOrder) { f.Order = &order })
}

func (f *sourceFlags) read(path string) (*programfile.Program, error) {
	data, err := readFile(path, object.MaxFileSize)
	if err != nil {
		return nil, err
	}
	return programfile.Parse(displayName(path), data, f.Options)
}

// readObject is read, for a command that needs the program in linked form.
func (f *sourceFlags) readObject(path string) (*programfile.Program, *object.Object, error) {
	p, err := f.read(path)
	if err != nil {
		return nil, nil, err
	}
	o, err := p.Object()
	return p, o, err
}

func displayName(path string) string {
	if path == "-" {
		return "stdin"
	}
	return path
}

// openFile opens a file to read, or standard input for "-".
func openFile(path string) (*os.File, error) {
	if path == "-" {
		return os.Stdin, nil
	}
	return os.Open(path)
}

// readFile reads all of a file that has at most limit bytes.
func readFile(path string, limit int64) ([]byte, error) {
	file, err := openFile(path)
	if err != nil {
		return nil, err
	}
	defer file.Close() //nolint:errcheck // It was only read.
	return safefile.ReadAll(file, displayName(path), limit)
}

// commitOutput puts a file in its place. After a failed run it replaces no old one,
// and the error says where what it holds has gone.
func commitOutput(file *safefile.File, what string, failure error) error {
	if failure == nil {
		return file.Commit()
	}
	path, err := file.CommitPartial()
	if err != nil {
		return errors.Join(failure, err)
	}
	return fmt.Errorf("%w\n    %s so far are in %s", failure, what, path)
}

// checkWritable fails now, rather than after a long run, if an output file cannot be written.
func checkWritable(path string) error {
	if path == "" || path == "-" {
		return nil
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && !info.IsDir() {
		return nil // opening a pipe twice would end it
	}
	file, err := safefile.Create(path)
	if err == nil {
		file.Discard()
	}
	return err
}

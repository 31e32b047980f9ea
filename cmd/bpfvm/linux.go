package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf/btf"
	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/setupfile"
	"github.com/bpfvm/bpfvm/internal/base/safefile"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/linux"
)

// linuxFlags say how to load one of Linux's objects.
type linuxFlags struct {
	options linux.Options
	plain   bool // --type plain
	btf     string
	setups  []string
	// sequences is set if the setup may list runs.
	sequences bool
	globals   map[string]any
	helpers   map[string]setupfile.Word

	// These are run's alone.
	dump          string
	events, calls bool
}

func (f *linuxFlags) register(cmd *cobra.Command) {
	addFlag(cmd, "type", "NAME", "the program's type, such as xdp, tc, kprobe or plain, in place of its section's", func(name string) (err error) {
		if f.plain = name == "plain"; !f.plain {
			f.options.Type, err = abi.ParseType(name)
		}
		return err
	})
	complete(cmd, "type", []string{"xdp", "tc", "socket", "cgroup_skb", "kprobe", "tracepoint", "raw_tp", "fentry", "lsm", "sockops", "plain"})
	cmd.Flags().StringVar(&f.btf, "btf", "", "take the kernel's types from `FILE`, for CO-RE")
	cmd.Flags().StringArrayVar(&f.setups, "setup", nil, "set globals, map entries, the context and more from a JSON `FILE`; may be repeated")
	f.globals, f.helpers = map[string]any{}, map[string]setupfile.Word{}
	addAssignment(cmd, "set", "give a global a value, in JSON", func(name, value string) error {
		f.globals[name] = setupfile.ParseValue(value)
		return nil
	})
	addAssignment(cmd, "helper", "make a helper or kfunc just return a number", func(name, value string) (err error) {
		f.helpers[name], err = setupfile.ParseWord(value)
		return err
	})
}

func addAssignment(cmd *cobra.Command, flag, usage string, assign func(name, value string) error) {
	addFlag(cmd, flag, "NAME=VALUE", usage+"; may be repeated", func(assignment string) error {
		name, value, ok := strings.Cut(assignment, "=")
		if !ok {
			return errors.New("write it as NAME=VALUE")
		}
		return assign(name, value)
	})
}

// registerOutputs adds the flags that show what a run did.
func (f *linuxFlags) registerOutputs(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.dump, "dump", "", "afterwards, write the globals and maps as JSON to `FILE`, or - for standard output")
	cmd.Flags().BoolVar(&f.events, "events", false, "show events and redirects even with --json or --quiet")
	cmd.Flags().BoolVar(&f.calls, "calls", false, "print each helper call to standard error")
	f.options.Printk = func(message string) { fmt.Fprintf(os.Stderr, "printk: %s\n", object.PrintableLines(message)) }
}

// asked reports whether any flag needs package linux.
func (f *linuxFlags) asked() bool {
	return f.options.Type != 0 || f.btf != "" || len(f.setups)+len(f.globals)+len(f.helpers) > 0 || f.dump != "" || f.calls
}

// manifest returns that of an object which needs package linux, or else nil.
func (f *linuxFlags) manifest(p *programfile.Program, o *object.Object) (*loader.Manifest, error) {
	if f.plain && f.asked() {
		return nil, usagef("--type plain runs a program with nothing of Linux's, so it cannot go with the flags for maps, globals and helpers")
	}
	if f.plain {
		return nil, nil
	}
	m, err := loader.Read(o)
	// Bare code has no reason to mean Linux's helpers by its numbers.
	if f.asked() || loader.Declares(o) || p.Format == programfile.ELF && kernel.Serves(o) {
		return m, err
	}
	if err != nil || !slices.ContainsFunc(m.Programs, func(p loader.Program) bool { return p.Type != 0 }) {
		return nil, nil //nolint:nilerr // Damaged BTF does not stop a plain program.
	}
	return m, nil
}

// configure reads the files that the flags name, and completes f.options.
func (f *linuxFlags) configure(m *loader.Manifest) (*setupfile.File, setupfile.Types, error) {
	types := setupfile.Types{Manifest: m}
	if f.btf != "" {
		data, err := readFile(f.btf, object.MaxFileSize)
		if err != nil {
			return nil, types, err
		}
		if types.Kernel, err = btf.LoadSpecFromReader(bytes.NewReader(data)); err != nil {
			return nil, types, usagef("%s is not BTF: %w", f.btf, err)
		}
	}
	m.Relocate(types.Kernel)
	file, err := f.readSetups()
	if err != nil {
		return nil, types, err
	}
	file.Globals, file.Helpers = merged(file.Globals, f.globals), merged(file.Helpers, f.helpers)
	if err := file.Configure(&f.options, types); err != nil {
		return nil, types, usageError{err}
	}
	return file, types, nil
}

func (f *linuxFlags) readSetups() (*setupfile.File, error) {
	var layers setupfile.Layers
	for _, path := range f.setups {
		if path == "" { // as from a script's variable that is not set
			continue
		}
		data, err := readFile(path, usertext.MaxSize)
		if err != nil {
			return nil, err
		}
		if err := layers.Add(data); err != nil {
			return nil, usageError{usertext.InFile(displayName(path), err)}
		}
	}
	file, err := layers.File()
	if err != nil {
		return nil, usageError{err}
	}
	return file, nil
}

func merged[V any](base, overrides map[string]V) map[string]V {
	all := map[string]V{}
	maps.Copy(all, base)
	maps.Copy(all, overrides)
	return all
}

func (f *linuxFlags) load(o *object.Object, m *loader.Manifest, program string, common bpfvm.Options) (runner.Target, error) {
	file, types, err := f.configure(m)
	if err != nil {
		return nil, err
	}
	if file.Runs != nil && !f.sequences {
		return nil, usagef(`the setup lists "runs", which only the command run makes, and without --pcap`)
	}
	f.options.Engine, f.options.Budget, f.options.Groups = common.Engine, common.Budget, common.Groups
	f.options.Coverage, f.options.PerfMap, f.options.Hardened = common.Coverage, common.PerfMap, common.Hardened
	if f.calls {
		logCalls(f.options.Helpers)
	}
	t, err := runner.LoadLinux(runner.Spec(o), program, f.options, file, types)
	if errors.As(err, new(runner.SetupError)) {
		return nil, usageError{err}
	} else if err != nil {
		return nil, err
	}
	if p := t.Program(); p.Function != nil && p.Type == 0 {
		noteUntyped(p.Function, "runs")
	}
	return t, nil
}

// noteUntyped says that f is taken for a plain program, if its section suggests that it is meant for Linux.
func noteUntyped(f *object.Function, verb string) {
	if loader.HasOwnSection(f) {
		fmt.Fprintf(os.Stderr, "bpfvm: note: section %q names no type, so %s %s as a plain program; --type gives it one\n",
			f.Section, object.PrintableLines(f.Name), verb)
	}
}

// logCalls wraps every helper that there is in one that prints the call.
func logCalls(helpers map[string]linux.HelperFunc) {
	for name, h := range kernel.Builtins() {
		if helpers[name] == nil {
			helpers[name] = h.Func
		}
	}
	for name, body := range helpers {
		helpers[name] = func(call *bpfvm.Call) (uint64, error) {
			described := object.PrintableLines(kernel.Describe(name, call))
			r0, err := body(call)
			switch signed := int64(r0); {
			case err != nil:
			case -4096 < signed && signed < 1<<16:
				fmt.Fprintf(os.Stderr, "%s = %d\n", described, signed)
			default:
				fmt.Fprintf(os.Stderr, "%s = %#x\n", described, r0)
			}
			return r0, err
		}
	}
}

// effects returns the events and redirects of t's last run, if they are to be shown.
func (c *runCommand) effects(t runner.Target) []runner.Effect {
	if t, ok := t.(*runner.Linux); ok && (c.linux.events || !c.json && !c.quiet) {
		return t.Effects()
	}
	return nil
}

func printEffects(out io.Writer, effects []runner.Effect) {
	for _, effect := range effects {
		fmt.Fprintf(out, "    %s\n", object.PrintableLines(effect.String()))
	}
}

// finishDump writes the dump. After a failed run it replaces no old file.
func (f *linuxFlags) finishDump(t runner.Target, oneLine bool, failure error) error {
	loaded, ok := t.(*runner.Linux)
	switch {
	case !ok || f.dump == "" || isUsage(failure):
		return failure
	case f.dump == "-":
		return errors.Join(failure, loaded.Dump(os.Stdout, oneLine))
	}
	file, err := safefile.Create(f.dump)
	if err != nil {
		return errors.Join(failure, err)
	}
	defer file.Discard()
	if err := loaded.Dump(file, false); err != nil {
		return errors.Join(failure, err)
	}
	return commitOutput(file, "the maps", failure)
}

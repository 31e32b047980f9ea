package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/linux"
	"github.com/bpfvm/bpfvm/verifier"
)

type verifyFlags struct {
	sourceFlags
	options   verifier.Options
	linux     linuxFlags
	program   string
	json, log bool
}

func newVerifyCommand() *cobra.Command {
	var f verifyFlags
	cmd := &cobra.Command{
		Use:   "verify PROGRAM",
		Short: "Prove each program safe, or explain why not",
		Long: `Prove each program safe, or explain why not.

A program with a Linux type gets the verdict that Linux gives a privileged loader.
A plain one, whose r1 is the input and r2 its length, must stay inside that input.

The exit status is 1 unless every program is accepted.`,
		Example: `  bpfvm verify xdp_fw.o
  bpfvm verify trace.o --btf /sys/kernel/btf/vmlinux --program on_exec
  bpfvm verify checksum.o --max-input 1500`,
		Args: oneArgument("PROGRAM"),
		RunE: func(_ *cobra.Command, args []string) error { return f.verify(args[0]) },
	}
	f.register(cmd)
	f.linux.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.program, "program", "", "`NAME` of the one function to verify")
	flags.BoolVar(&f.json, "json", false, "print one JSON object a line")
	flags.BoolVar(&f.log, "log", false, "print every instruction followed, with what was known, to standard error")
	addCount(cmd, "min-input", "promise a plain program at least this many bytes", 31, func(n uint64) { f.options.MinInput = int(n) })
	addCount(cmd, "max-input", "promise a plain program at most this many bytes", 31, func(n uint64) { f.options.MaxInput = int(n) })
	addCount(cmd, "steps", fmt.Sprintf("instructions to follow before giving up (default %d, as in Linux)", verifier.DefaultSteps),
		26, func(n uint64) { f.options.Steps = int(n) })
	return cmd
}

func (f *verifyFlags) verify(path string) error {
	if f.options.MaxInput != 0 && f.options.MinInput > f.options.MaxInput {
		return usagef("--min-input is more than --max-input")
	}
	p, err := f.read(path)
	if err != nil {
		return err
	}
	if p.IsClassic() {
		return usagef("%s is a classic filter, which needs no proof: its loads are checked as it runs, and run validates the rest", p.Name)
	}
	o, err := p.Object()
	if err != nil {
		return err
	}
	if err := f.choosePlatform(p, o); err != nil {
		return err
	}
	log := bufio.NewWriter(os.Stderr)
	if f.log {
		f.options.Log = printableWriter{log}
	}
	reports, err := verifier.Verify(runner.Spec(o), &f.options)
	if err := log.Flush(); err != nil {
		return err
	}
	if err != nil {
		return err
	}
	for _, r := range reports {
		if r.Refusal != nil && r.Type == "plain" && !f.linux.plain {
			i := slices.IndexFunc(o.Functions, func(f object.Function) bool { return f.Name == r.Program })
			noteUntyped(&o.Functions[i], "is checked")
		}
	}
	return f.print(os.Stdout, reports)
}

// choosePlatform applies the rules of whatever run would load the object with.
func (f *verifyFlags) choosePlatform(p *programfile.Program, o *object.Object) error {
	var programs []string
	if f.program != "" {
		programs = []string{f.program}
	}
	if p.Format == programfile.DataFile {
		f.options.Helpers = map[int32]verifier.Contract{5: {Args: []verifier.Arg{{Kind: verifier.Anything}}}}
	}
	m, err := f.linux.manifest(p, o)
	if m == nil || err != nil {
		f.options.Host = &bpfvm.Options{Programs: programs}
		return err
	}
	file, _, err := f.linux.configure(m)
	if err != nil {
		return err
	}
	// A kfunc that just returns a number reads no argument.
	f.options.Externs = map[string]verifier.Contract{}
	for name := range file.Helpers {
		f.options.Externs[name] = verifier.Contract{}
	}
	f.linux.options.Programs = programs
	f.options.Platform = linux.Platform(&f.linux.options)
	return nil
}

// A printableWriter is for whole lines that quote an object's own text.
type printableWriter struct{ io.Writer }

func (w printableWriter) Write(lines []byte) (int, error) {
	_, err := io.WriteString(w.Writer, object.PrintableLines(string(lines)))
	return len(lines), err
}

// A verdictLine is a report as --json prints it.
type verdictLine struct {
	Program     string `json:"program"`
	Accepted    bool   `json:"accepted"`
	Reason      string `json:"reason"`
	Instruction *int   `json:"instruction"`
	Verdict     string `json:"verdict"`
	Type        string `json:"type"`
	Steps       int    `json:"steps"`
	File        string `json:"file,omitempty"`
	Line        int    `json:"line,omitempty"`
	Fix         string `json:"fix,omitempty"`
	Message     string `json:"message,omitempty"`
}

func (f *verifyFlags) print(out io.Writer, reports []verifier.Report) error {
	accepted := 0
	for _, report := range reports {
		line, r := verdictLine{Program: report.Program, Accepted: true, Verdict: "accepted", Type: report.Type, Steps: report.Steps}, report.Refusal
		if r == nil {
			accepted++
		} else {
			line.Accepted, line.Reason, line.Instruction, line.Verdict = false, r.Reason, &r.Instruction, r.Verdict.Error()
			line.File, line.Line, line.Fix, line.Message = r.File, r.Line, r.Fix, r.Error()
		}
		switch {
		case f.json:
			if err := printJSON(out, line); err != nil {
				return err
			}
		case r == nil:
			fmt.Fprintf(out, "%s: %s (%s, %s, %s of stack)\n",
				object.PrintableLines(report.Program), green.paint("accepted"), report.Type, plural(report.Steps, "step"), plural(report.Stack, "byte"))
		default:
			fmt.Fprintf(out, "%s: %s (%s)\n  %s\n", object.PrintableLines(report.Program), red.paint(verdictWords[r.Verdict]), report.Type, object.PrintableLines(r.Error()))
		}
	}
	if len(reports) > 1 && !f.json {
		fmt.Fprintf(out, "%d of %s accepted\n", accepted, plural(len(reports), "program"))
	}
	if accepted < len(reports) {
		return errReported
	}
	return nil
}

var verdictWords = map[verifier.Verdict]string{verifier.Unsafe: "refused", verifier.TooComplex: "too complex", verifier.Unsupported: "not verified"}

package main

import (
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/conformance"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
)

// maxInputSize bounds what --mem reads into memory.
const maxInputSize = 1 << 30

// loadFlags are what run and bench share: which program, how to load it, and its input.
type loadFlags struct {
	sourceFlags
	options bpfvm.Options
	program string
	json    bool

	mem, pcap string
	memHex    []byte // not nil if the flag was given

	linux linuxFlags

	ancillary  runner.Ancillary
	systemCall *classic.SeccompData
}

func (f *loadFlags) register(cmd *cobra.Command) {
	f.sourceFlags.register(cmd)
	addOptionFlags(cmd, &f.options)
	f.linux.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.program, "program", "", "`NAME` of the function to use, where there are several")
	flags.BoolVar(&f.json, "json", false, "print one JSON object a line")
	flags.BoolVar(&f.options.Hardened, "hardened", false, "compile slower code that resists speculative execution")
	flags.BoolVar(&f.options.PerfMap, "perf-map", false, "name compiled code for Linux's perf, in /tmp/perf-PID.map")
	flags.StringVar(&f.mem, "mem", "", "read the input from `FILE`")
	flags.StringVar(&f.pcap, "pcap", "", "run once for each packet of a pcap or pcapng `FILE`")
	addFlag(cmd, "mem-hex", "HEX", "the input, in hex", func(digits string) error {
		data, err := usertext.Hex(usertext.Decode([]byte(digits)))
		f.memHex = append([]byte{}, data...)
		return err
	})
	addFlag(cmd, "ancillary", "LIST", "Linux's ancillary data for a classic filter, such as proto=0x800,mark=7", func(list string) (err error) {
		f.ancillary, err = runner.ParseAncillary(list)
		return err
	})
	addFlag(cmd, "seccomp", "LIST", "run a classic filter on a system call, such as nr=59,arch=x86_64,arg0=1", func(list string) (err error) {
		f.systemCall, err = runner.ParseSystemCall(list)
		return err
	})
	cmd.MarkFlagsMutuallyExclusive("mem", "mem-hex", "pcap", "seccomp")
	cmd.MarkFlagsMutuallyExclusive("ancillary", "seccomp")
}

// readProgram is read, for a command whose input may be standard input too.
func (f *loadFlags) readProgram(path string) (*programfile.Program, error) {
	if path == "-" && (f.mem == "-" || f.pcap == "-" || slices.Contains(f.linux.setups, "-")) {
		return nil, usagef("the program and its input cannot both come from standard input")
	}
	return f.read(path)
}

// load picks the kind of target that a program is, and loads it.
func (f *loadFlags) load(p *programfile.Program) (runner.Target, error) {
	switch {
	case p.IsClassic() && f.linux.asked():
		return nil, usagef("%s is a classic filter, which has no type, globals, maps or helpers", p.Name)
	case p.IsClassic() && f.systemCall != nil:
		return runner.Seccomp(p.Filter, f.options)
	case p.IsClassic():
		return runner.Filter(p.Filter, f.ancillary, f.options)
	case f.systemCall != nil || f.ancillary != nil:
		return nil, usagef("--seccomp and --ancillary are for classic filters, but the format of %s is %s", p.Name, p.Format)
	}
	o, err := p.Object()
	if err != nil {
		return nil, err
	}
	if m, err := f.linux.manifest(p, o); err != nil {
		return nil, err
	} else if m != nil {
		return f.linux.load(o, m, f.program, f.options)
	}
	if p.Format == programfile.DataFile {
		f.options.Helpers = conformance.Helpers()
	}
	return runner.Plain(runner.Spec(o), f.program, f.options)
}

// input returns what a single run is given.
func (f *loadFlags) input(p *programfile.Program) (_ *capture.Packet, err error) {
	data := f.memHex
	switch {
	case f.mem != "":
		data, err = readFile(f.mem, maxInputSize)
	case f.systemCall != nil:
		data = f.systemCall.Bytes()
	case data == nil && p.Test != nil:
		data = p.Test.Memory
	}
	return &capture.Packet{Data: data, WireLength: len(data)}, err
}

// openCapture opens the file of --pcap, which the caller closes.
func (f *loadFlags) openCapture() (*os.File, *capture.Reader, error) {
	file, err := openFile(f.pcap)
	if err != nil {
		return nil, nil, err
	}
	packets, err := capture.NewReader(file)
	if err != nil {
		_ = file.Close()
		return nil, nil, usagef("%s: %w", displayName(f.pcap), err)
	}
	return file, packets, nil
}

// failed returns err. With --json it first prints a refusal or a fault where the result would have gone.
func (f *loadFlags) failed(err error) error {
	if err != nil && f.json && !isUsage(err) {
		_ = printJSON(os.Stdout, map[string]string{"error": err.Error()})
	}
	return err
}

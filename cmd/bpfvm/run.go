package main

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

type runCommand struct {
	loadFlags
	write string
	quiet bool
	watch watchFlags
}

func newRunCommand() *cobra.Command {
	c := new(runCommand)
	cmd := &cobra.Command{
		Use:   "run PROGRAM",
		Short: "Run a program once, or once for each packet",
		Long: `Run a program in the sandbox, and print r0.

A plain program gets the address of its input in r1 and the length in r2. A packet
program gets its input as the packet. Globals and maps persist between packets.`,
		Example: `  bpfvm run checksum.o --mem input.bin
  bpfvm run xdp_fw.o --pcap traffic.pcap --setup rules.json --dump -
  bpfvm run xdp_fw.o --pcap traffic.pcap --quiet --cover coverage.html
  echo 'r0 = 42; exit' | bpfvm run - --json
  tcpdump -ddd 'tcp port 22' | bpfvm run - --pcap all.pcap --write ssh.pcap`,
		Args: oneArgument("PROGRAM"),
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args[0]) },
	}
	c.register(cmd)
	c.linux.registerOutputs(cmd)
	c.watch.register(cmd)
	cmd.Flags().StringVar(&c.write, "write", "", "with --pcap, save the packets kept in `FILE`")
	cmd.Flags().BoolVarP(&c.quiet, "quiet", "q", false, "with --pcap, print only faults and the summary")
	return cmd
}

func (c *runCommand) run(path string) error {
	switch {
	case c.write != "" && c.pcap == "":
		return usagef("--write saves the packets of a capture, so it needs --pcap")
	case c.write == "-":
		return usagef("--write needs a file, since the results go to standard output")
	case isSameFile(c.linux.dump, path) || isSameFile(c.write, path):
		return usagef("%s is the program, so write to another file", path)
	}
	if err := checkWritable(c.linux.dump); err != nil {
		return err
	}
	if err := c.watch.prepare(&c.options, path, append([]string{c.mem, c.pcap, c.linux.btf}, c.linux.setups...)...); err != nil {
		return err
	}
	program, err := c.readProgram(path)
	if err != nil {
		return c.failed(err)
	}
	c.linux.sequences = c.pcap == ""
	t, err := c.load(program)
	if err != nil {
		return c.failed(err)
	}
	c.watch.attach(t)
	if c.pcap != "" {
		err = c.replay(t, program)
	} else {
		err = c.once(t, program)
	}
	return errors.Join(c.watch.finish(path, c.linux.finishDump(t, c.json, err)), t.Close())
}

func (c *runCommand) once(t runner.Target, program *programfile.Program) error {
	input, err := c.input(program)
	if err != nil {
		return c.failed(err)
	}
	if t, ok := t.(*runner.Linux); ok && t.Runs() >= 0 {
		return c.sequence(t, input.Data)
	}
	outcome, err := c.runOnce(t, input)
	if err != nil {
		return c.failed(err)
	}
	return c.print(outcome)
}

// A result is that of a run which is not of a capture.
type result struct {
	Run     int             `json:"run,omitempty"`
	Program string          `json:"program,omitempty"`
	R0      string          `json:"r0,omitempty"`
	Error   string          `json:"error,omitempty"`
	Data    *string         `json:"data,omitempty"`
	Events  []runner.Effect `json:"events,omitempty"`

	text, dataName string
}

func (c *runCommand) runOnce(t runner.Target, input *capture.Packet) (result, error) {
	var original []byte
	loaded, isLinux := t.(*runner.Linux)
	isPacket := isLinux && loaded.TakesPackets()
	if isPacket {
		original = bytes.Clone(input.Data)
	}
	r0, err := t.Run(input)
	if err != nil {
		return result{}, err
	}
	r := result{R0: hexR0(r0), Events: c.effects(t), text: describeResult(r0, t.Verdict(r0))}
	if isPacket && !bytes.Equal(input.Data, original) {
		r.Data, r.dataName = new(hex.EncodeToString(input.Data)), "packet"
	} else if isLinux {
		if data := loaded.ChangedData(); data != nil {
			r.Data, r.dataName = new(hex.EncodeToString(data)), "data"
		}
	}
	return r, nil
}

func (c *runCommand) print(r result) error {
	if c.json {
		return printJSON(os.Stdout, r)
	}
	_, err := fmt.Println(r.text)
	if r.Data != nil {
		fmt.Println("    the", r.dataName, "is now", *r.Data)
	}
	printEffects(os.Stdout, r.Events)
	return err
}

// describeResult gives r0 with its meaning, or else in decimal where that is readable.
func describeResult(r0 uint64, verdict abi.Verdict) string {
	const readable = 1 << 32
	switch signed := int64(r0); {
	case verdict.Name != "":
		return fmt.Sprintf("r0 = %#x (%s)", r0, verdict.Name)
	case -readable < signed && signed < readable && r0 > 9:
		return fmt.Sprintf("r0 = %#x (%d)", r0, signed)
	}
	return fmt.Sprintf("r0 = %#x", r0)
}

package main

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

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
	if err := c.watch.prepare(&c.options, path, c.mem, c.pcap, c.linux.setupPath, c.linux.btf); err != nil {
		return err
	}
	program, err := c.readProgram(path)
	if err != nil {
		return c.failed(err)
	}
	t, err := c.load(program)
	if err != nil {
		return c.failed(err)
	}
	c.watch.attach(t)
	if c.pcap != "" {
		err = c.replay(t, program)
	} else {
		err = c.failed(c.once(t, program))
	}
	return errors.Join(c.watch.finish(path, c.linux.finishDump(t, c.json, err)), t.Close())
}

func (c *runCommand) once(t runner.Target, program *programfile.Program) error {
	input, err := c.input(program)
	if err != nil {
		return err
	}
	var original []byte
	loaded, isLinux := t.(*runner.Linux)
	isPacket := isLinux && loaded.TakesPackets()
	if isPacket {
		original = bytes.Clone(input.Data)
	}
	r0, err := t.Run(input)
	if err != nil {
		return err
	}
	result := struct {
		R0     string          `json:"r0"`
		Data   *string         `json:"data,omitempty"`
		Events []runner.Effect `json:"events,omitempty"`
	}{R0: hexR0(r0), Events: c.effects(t)}
	if isPacket && !bytes.Equal(input.Data, original) {
		result.Data = new(hex.EncodeToString(input.Data))
	}
	if c.json {
		return printJSON(os.Stdout, result)
	}
	_, err = fmt.Println(describeResult(r0, t.Verdict(r0)))
	if result.Data != nil {
		fmt.Println("    the packet is now", *result.Data)
	}
	printEffects(os.Stdout, result.Events)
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

package main

import (
	"bufio"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/programfile"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/base/safefile"
)

// replay runs t on each packet of --pcap.
func (c *runCommand) replay(t runner.Target, program *programfile.Program) error {
	file, packets, err := c.openCapture()
	if err != nil {
		return err
	}
	defer file.Close() //nolint:errcheck // It was only read.
	var kept *keptFile
	if c.write != "" {
		if kept, err = createKeptFile(c.write, packets); err != nil {
			return err
		}
		defer kept.discard()
	}

	out := bufio.NewWriter(os.Stdout)
	progress := newProgress(file, c.quiet)
	progress.enabled = progress.enabled && !c.watch.trace
	c.watch.nextPacket = 1
	summary, err := runner.Replay(t, packets, func(o *runner.Outcome) error {
		if o.Packet.Number == 1 && program.IsClassic() && o.Packet.Link != layers.LinkTypeEthernet {
			fmt.Fprintf(os.Stderr, "bpfvm: note: the link type is %v, so the filter must be made for that, as by tcpdump -r %s -ddd\n", o.Packet.Link, c.pcap)
		}
		c.watch.nextPacket = o.Packet.Number + 1
		progress.update(o.Packet.Number)
		if kept != nil && o.Verdict.Keep {
			if err := kept.packets.Write(o.Packet); err != nil {
				return err
			}
		}
		if err := c.printOutcome(out, o, c.effects(t)); err != nil || !progress.live() && !c.watch.trace {
			return err
		}
		return out.Flush()
	})
	progress.clear()
	if !c.json {
		printSummary(out, summary)
	}
	if err != nil && !errors.As(err, new(*fs.PathError)) { // which names its own file
		err = fmt.Errorf("%s: %w", displayName(c.pcap), err)
	} else if err == nil && summary.Faults > 0 {
		err = fmt.Errorf("the program faulted on %d of %s", summary.Faults, plural(summary.Packets, "packet"))
	}
	if flushErr := out.Flush(); err == nil {
		err = flushErr
	}
	if kept != nil {
		return kept.finish(err)
	}
	return err
}

func (c *runCommand) printOutcome(out io.Writer, o *runner.Outcome, effects []runner.Effect) (err error) {
	switch {
	case c.quiet && o.Fault == nil && len(effects) == 0:
	case c.json:
		result := struct {
			Packet int             `json:"packet"`
			R0     string          `json:"r0,omitempty"`
			Error  string          `json:"error,omitempty"`
			Data   *string         `json:"data,omitempty"`
			Events []runner.Effect `json:"events,omitempty"`
		}{Packet: o.Packet.Number, R0: hexR0(o.R0), Events: effects}
		if o.Fault != nil {
			result.R0, result.Error = "", o.Fault.Error()
		}
		if o.Changed {
			result.Data = new(hex.EncodeToString(o.Packet.Data))
		}
		return printJSON(out, result)
	case o.Fault != nil:
		_, err = fmt.Fprintf(out, "packet %d: %s: %v\n", o.Packet.Number, red.paint("fault"), o.Fault)
	case o.Changed:
		_, err = fmt.Fprintf(out, "packet %d: %s, changed\n", o.Packet.Number, describeResult(o.R0, o.Verdict))
	default:
		_, err = fmt.Fprintf(out, "packet %d: %s\n", o.Packet.Number, describeResult(o.R0, o.Verdict))
	}
	printEffects(out, effects)
	return err
}

func printSummary(out io.Writer, s runner.Summary) {
	fmt.Fprintf(out, "%s, %d kept", plural(s.Packets, "packet"), s.Kept)
	if s.Changed > 0 {
		fmt.Fprintf(out, ", %d changed", s.Changed)
	}
	if s.Faults > 0 {
		fmt.Fprint(out, ", ", red.paint(plural(s.Faults, "fault")))
	}
	fmt.Fprintln(out)
	commonestFirst := func(a, b string) int { return cmp.Or(s.Verdicts[b]-s.Verdicts[a], cmp.Compare(a, b)) }
	for _, name := range slices.SortedFunc(maps.Keys(s.Verdicts), commonestFirst) {
		fmt.Fprintf(out, "%10d  %s\n", s.Verdicts[name], name)
	}
}

// A keptFile is the capture that --write makes.
type keptFile struct {
	file       *safefile.File
	packets    *capture.Writer
	interrupts chan os.Signal
}

func createKeptFile(path string, from *capture.Reader) (*keptFile, error) {
	file, err := safefile.Create(path)
	if err != nil {
		return nil, err
	}
	k := &keptFile{file, capture.NewWriter(file, path, from), make(chan os.Signal, 1)}
	// These would otherwise leave the unfinished file behind.
	signal.Notify(k.interrupts, os.Interrupt, syscall.SIGTERM)
	surviveBrokenPipe()
	go func() {
		if _, interrupted := <-k.interrupts; interrupted {
			const asShellsReportIt = 130
			file.Discard()
			os.Exit(asShellsReportIt)
		}
	}()
	return k, nil
}

func (k *keptFile) discard() {
	signal.Stop(k.interrupts)
	close(k.interrupts)
	k.file.Discard()
}

// finish saves the file. After a failed run it replaces no old one.
func (k *keptFile) finish(failure error) error {
	if err := k.packets.Flush(); err != nil {
		return cmp.Or(failure, err)
	}
	return commitOutput(k.file, "the packets kept", failure)
}

// A progress shows on a terminal how far a capture has been read.
type progress struct {
	file    *os.File
	size    int64 // or 0 for a pipe
	enabled bool
	shown   bool
	next    time.Time
}

func newProgress(file *os.File, quiet bool) *progress {
	// Results that scroll past are progress enough.
	p := &progress{file: file, enabled: isTerminal(os.Stderr) && (quiet || !isTerminal(os.Stdout)), next: time.Now().Add(progressInterval)}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		p.size = info.Size()
	}
	return p
}

const progressInterval = 200 * time.Millisecond

// live reports whether packets come as they are captured, so that each result should be shown at once.
func (p *progress) live() bool { return p.size == 0 }

func (p *progress) update(packets int) {
	const stride = 64 // reading the clock costs more than most packets
	if !p.enabled || packets%stride != 0 || time.Now().Before(p.next) {
		return
	}
	p.next, p.shown = time.Now().Add(progressInterval), true
	fmt.Fprintf(os.Stderr, "\r%d packets", packets)
	if at, err := p.file.Seek(0, io.SeekCurrent); err == nil && p.size > 0 {
		fmt.Fprintf(os.Stderr, " (%d%%)", 100*at/p.size)
	}
}

func (p *progress) clear() {
	if p.shown {
		fmt.Fprintf(os.Stderr, "\r%40s\r", "")
	}
}

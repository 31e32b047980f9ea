package runner

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/gopacket/gopacket/layers"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/setupfile"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/linux"
)

// defaultUptime is the time of the first run, unless the setup gives one. It is
// fixed so that results repeat.
const defaultUptime = 24 * time.Hour

// A Linux is a program that runs with Linux's contexts, maps and helpers.
type Linux struct {
	*linux.Collection
	program loader.Program
	kind    ebpf.ProgramType // that the user has given every program, if any
	family  abi.Family
	runner  *linux.Runner
	setup   *setupfile.File
	types   setupfile.Types

	uptime     time.Duration // at the first packet
	first, now *time.Time    // of packets
	data       []byte        // the setup's
	frame      []byte        // one made for a packet of another link type

	streams    []*linux.Map
	eventTypes map[string]btf.Type
	events     []event
	results    []*linux.Result // of the last run, and of the timers before it
	hasTimers  bool

	made  int // runs of the setup's
	trace func(*bpfvm.Step)
}

type event struct {
	linux.Event
	from *linux.Map
}

// A SetupError is a mistake in the setup, rather than in the program.
type SetupError struct{ error }

func (e SetupError) Unwrap() error { return e.error }

// LoadLinux loads one program, or those of the setup's runs, and those that they may
// tail-call. The options must come from file.Configure.
func LoadLinux(spec *bpfvm.Spec, name string, options linux.Options, file *setupfile.File, types setupfile.Types) (_ *Linux, err error) {
	t := &Linux{setup: file, types: types, kind: options.Type, uptime: defaultUptime}
	options.Programs, options.Clock = file.Programs(types.Manifest), t.clock
	if file.Runs == nil {
		if err := t.choose(name); err != nil {
			return nil, err
		}
		options.Programs = append(options.Programs, t.program.Name)
	}
	for i := range file.Runs {
		if run := &file.Runs[i]; !run.OnlyWaits {
			if err := t.choose(cmp.Or(run.Program, name)); err != nil {
				return nil, SetupError{fmt.Errorf(`run %d: its "program": %v`, i+1, err)} //nolint:errorlint // The advice for --program does not apply.
			}
			run.Program, options.Programs = t.program.Name, append(options.Programs, t.program.Name)
		}
	}
	if t.Collection, err = linux.Load(spec, &options); err != nil {
		return nil, err
	}
	if err := t.prepare(); err != nil {
		return nil, errors.Join(SetupError{err}, t.Close())
	}
	return t, nil
}

// choose makes the program with a name the one that runs.
func (t *Linux) choose(name string) (err error) {
	if t.program, err = loader.Find(t.types.Programs, name); t.kind != ebpf.UnspecifiedProgram {
		t.program.Type = t.kind
	}
	t.family = abi.Program(t.program.Type).Family
	return err
}

func (t *Linux) prepare() (err error) {
	if t.setup.Time != nil {
		t.uptime = time.Duration(*t.setup.Time)
	}
	if err := t.setup.Fill(t.Collection, t.types, nil); err != nil {
		return err
	}
	for _, name := range t.types.MapNames() {
		m := t.Maps[name]
		if t.hasTimers = t.hasTimers || (*kernel.Opaque)(m).Reveal().Fields() != nil || m.Spec().InnerMap != nil; abi.Map(m.Type()).CarriesEvents() {
			t.streams = append(t.streams, m)
		}
	}
	if t.eventTypes, err = t.setup.EventTypes(t.types); err != nil || t.setup.Runs != nil {
		return err
	}
	return t.configure(&t.setup.Circumstances)
}

func (t *Linux) configure(c *setupfile.Circumstances) error {
	options, err := c.RunOptions(t.types)
	if err != nil {
		return err
	}
	t.data = options.Data
	if t.runner, err = t.Programs[t.program.Name].NewRunner(options); err == nil {
		t.runner.SetTrace(t.trace)
	}
	return err
}

// Runs returns how many the setup lists, or -1 if it has no such list.
func (t *Linux) Runs() int {
	if t.setup.Runs == nil {
		return -1
	}
	return len(t.setup.Runs)
}

// Next readies the next of them, and returns its own input, if any. If it runs no program, call Wait rather than Run.
func (t *Linux) Next() (input []byte, runs bool, err error) {
	run := &t.setup.Runs[t.made]
	if t.made++; run.Time != nil {
		if time.Duration(*run.Time) < t.uptime && (t.made > 1 || t.setup.Time != nil) {
			return nil, false, SetupError{fmt.Errorf("the time %d is before %d, and the clock never runs backwards: it starts at one day, unless the setup or its first run has a time", *run.Time, t.uptime)}
		}
		t.uptime = time.Duration(*run.Time)
	}
	if run.OnlyWaits {
		return nil, false, nil
	}
	input, err = t.types.Payload("input", run.Input)
	if err = cmp.Or(err, t.choose(run.Program), t.setup.Fill(t.Collection, t.types, run), t.configure(&run.Circumstances)); err != nil {
		return nil, false, SetupError{err}
	}
	return input, true, nil
}

// Wait runs the timers that are due.
func (t *Linux) Wait() error {
	defer t.collectEvents()
	return t.runTimers()
}

func (t *Linux) runTimers() (err error) {
	if t.results = t.results[:0]; t.hasTimers {
		t.results, err = t.RunTimers(context.Background(), t.trace)
	}
	return err
}

func (t *Linux) collectEvents() {
	t.events = t.events[:0]
	for _, m := range t.streams {
		for e := range m.Events() {
			t.events = append(t.events, event{e, m})
		}
	}
}

// clock follows the capture's timestamps.
func (t *Linux) clock() time.Duration {
	if t.first == nil {
		return t.uptime
	}
	return t.uptime + t.now.Sub(*t.first)
}

// Program returns the program that runs.
func (t *Linux) Program() loader.Program { return t.program }

// TakesPackets reports whether the program's input is a packet.
func (t *Linux) TakesPackets() bool { return t.family.HasPacket() }

// SetTrace implements Target.
func (t *Linux) SetTrace(trace func(*bpfvm.Step)) {
	if t.trace = trace; t.runner != nil {
		t.runner.SetTrace(trace)
	}
}

// Run implements Target.
func (t *Linux) Run(p *capture.Packet) (r0 uint64, err error) {
	input, reframed := p.Data, false
	if p.Number > 0 {
		if t.now = &p.Time; t.first == nil {
			t.first = new(p.Time)
		}
		if t.family == abi.ContextOnly {
			return 0, fmt.Errorf("%s is of type %s, which takes no packets: give its context with --setup or --mem", t.program.Name, abi.Program(t.program.Type).Name())
		}
		if reframed = t.family != abi.Plain && p.Link != layers.LinkTypeEthernet; reframed {
			if input, err = t.reframe(p); err != nil {
				return 0, err
			}
		}
	}
	var result *linux.Result
	if err = t.runTimers(); err == nil {
		result, err = t.runner.Run(input)
	}
	if t.collectEvents(); err != nil {
		return 0, err
	}
	t.results = append(t.results, result)
	switch data := result.Data; {
	case !t.TakesPackets() || reframed:
	case len(data) != len(p.Data):
		p.Data = data
	case len(data) > 0 && &data[0] != &p.Data[0]:
		copy(p.Data, data) // An unchanged packet must outlast the next run.
	}
	return result.Value, nil
}

// reframe gives a packet an Ethernet header, for a program that never sees it.
func (t *Linux) reframe(p *capture.Packet) ([]byte, error) {
	const ipv4, ipv6, cookedV2 = 0x0800, 0x86dd, 276
	if t.program.Type != ebpf.CGroupSKB && !t.setup.SkipLinkHeader {
		hint := "capture on an Ethernet interface, not on \"any\" or a tunnel"
		if t.program.Type == ebpf.SocketFilter {
			hint = `if it starts at the IP header, say "skip_link_header": true in --setup`
		}
		return nil, fmt.Errorf("the link type is %v, but a program of type %s takes Ethernet frames: %s", p.Link, abi.Program(t.program.Type).Name(), hint)
	}
	protocol, payload := uint16(ipv4), p.Data
	switch link := p.Link; {
	case link == layers.LinkTypeLinuxSLL && len(payload) >= 16:
		protocol, payload = binary.BigEndian.Uint16(payload[14:]), payload[16:]
	case link == cookedV2 && len(payload) >= 20:
		protocol, payload = binary.BigEndian.Uint16(payload), payload[20:]
	case link == layers.LinkTypeLinuxSLL, link == cookedV2:
		protocol, payload = 0, nil
	case link == layers.LinkTypeRaw, link == layers.LinkTypeIPv4, link == layers.LinkTypeIPv6:
		if len(payload) > 0 && payload[0]>>4 == 6 {
			protocol = ipv6
		}
	default:
		return nil, fmt.Errorf("the link type is %v, but the program takes Ethernet, raw IP or Linux cooked captures", p.Link)
	}
	t.frame = append(t.frame[:0], make([]byte, 12)...)
	t.frame = append(binary.BigEndian.AppendUint16(t.frame, protocol), payload...)
	return t.frame, nil
}

// ChangedData returns the setup's data as the last run left it, or nil if that is as it was.
func (t *Linux) ChangedData() []byte {
	if after := t.results[len(t.results)-1].Data; t.data != nil && !bytes.Equal(after, t.data) {
		return append([]byte{}, after...)
	}
	return nil
}

// Verdict implements Target.
func (t *Linux) Verdict(r0 uint64) abi.Verdict { return abi.Program(t.program.Type).Verdict(r0) }

// Dump writes the globals and the maps as a setup file.
func (t *Linux) Dump(out io.Writer, oneLine bool) error {
	return t.setup.Dump(out, t.Collection, t.types, oneLine)
}

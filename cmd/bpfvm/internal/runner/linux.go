package runner

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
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
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/linux"
)

// defaultUptime is the time of the first run, unless the setup gives one. It is
// fixed so that results repeat.
const defaultUptime = 24 * time.Hour

// A Linux is a program that runs with Linux's contexts, maps and helpers.
type Linux struct {
	*linux.Collection
	program loader.Program
	family  abi.Family
	runner  *linux.Runner
	setup   *setupfile.File
	types   setupfile.Types

	uptime     time.Duration // at the first packet
	first, now *time.Time    // of packets
	frame      []byte        // one made for a packet of another link type

	streams    []*linux.Map
	eventTypes map[string]btf.Type
	events     []event
	result     *linux.Result
}

type event struct {
	linux.Event
	from *linux.Map
}

// A SetupError is a mistake in the setup, rather than in the program.
type SetupError struct{ error }

func (e SetupError) Unwrap() error { return e.error }

// LoadLinux loads one program, and those that it may tail-call. The options must
// come from file.Configure.
func LoadLinux(spec *bpfvm.Spec, name string, options linux.Options, file *setupfile.File, types setupfile.Types) (*Linux, error) {
	t := &Linux{setup: file, types: types, uptime: defaultUptime}
	var err error
	if t.program, err = loader.Find(types.Programs, name); err != nil {
		return nil, err
	}
	if options.Type != ebpf.UnspecifiedProgram {
		t.program.Type = options.Type
	}
	if file.Time != nil {
		t.uptime = time.Duration(*file.Time)
	}
	t.family = abi.Program(t.program.Type).Family
	options.Programs, options.Clock = append([]string{t.program.Name}, file.Programs(types.Manifest)...), t.clock
	if t.Collection, err = linux.Load(spec, &options); err != nil {
		return nil, err
	}
	if err := t.prepare(); err != nil {
		return nil, errors.Join(SetupError{err}, t.Close())
	}
	return t, nil
}

func (t *Linux) prepare() error {
	if err := t.setup.Fill(t.Collection, t.types); err != nil {
		return err
	}
	run, err := t.setup.RunOptions(t.program, t.types)
	if err != nil {
		return err
	}
	if t.runner, err = t.Programs[t.program.Name].NewRunner(run); err != nil {
		return err
	}
	for _, name := range t.types.MapNames() {
		if m := t.Maps[name]; abi.Map(m.Type()).CarriesEvents() {
			t.streams = append(t.streams, m)
		}
	}
	t.eventTypes, err = t.setup.EventTypes(t.types)
	return err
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
func (t *Linux) SetTrace(trace func(*bpfvm.Step)) { t.runner.SetTrace(trace) }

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
	t.result, err = t.runner.Run(input)
	t.events = t.events[:0]
	for _, m := range t.streams {
		for e := range m.Events() {
			t.events = append(t.events, event{e, m})
		}
	}
	if err != nil {
		return 0, err
	}
	switch data := t.result.Data; {
	case !t.TakesPackets() || reframed:
	case len(data) != len(p.Data):
		p.Data = data
	case len(data) > 0 && &data[0] != &p.Data[0]:
		copy(p.Data, data) // An unchanged packet must outlast the next run.
	}
	return t.result.Value, nil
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

// Verdict implements Target.
func (t *Linux) Verdict(r0 uint64) abi.Verdict { return abi.Program(t.program.Type).Verdict(r0) }

// An Effect is something that a run did besides return: it sent an event, or asked for a redirect.
type Effect struct {
	Map string `json:"map,omitempty"`

	CPU   *int            `json:"cpu,omitempty"`
	Value json.RawMessage `json:"value,omitempty"`
	Rest  string          `json:"rest,omitempty"` // the bytes after Value, in hex

	Helper    string  `json:"helper,omitempty"`
	Key       *uint32 `json:"key,omitempty"`
	Interface uint32  `json:"interface,omitempty"`
	Flags     uint64  `json:"flags,omitempty"`
	Clone     string  `json:"clone,omitempty"`
}

func (e Effect) String() string {
	var text bytes.Buffer
	part := func(show bool, format string, value any) {
		if show {
			fmt.Fprintf(&text, format, value)
		}
	}
	if e.Helper == "" {
		fmt.Fprintf(&text, "%s: %s", e.Map, e.Value)
		part(e.Rest != "", " and %d more bytes", len(e.Rest)/2)
		return text.String()
	}
	fmt.Fprintf(&text, "%s: to", e.Helper)
	if e.Key != nil {
		fmt.Fprintf(&text, " %s[%d]", e.Map, *e.Key)
	}
	part(e.Key == nil || e.Interface != 0, " interface %d", e.Interface)
	part(e.Flags != 0, ", flags %#x", e.Flags)
	return text.String()
}

// Effects returns those of the last run.
func (t *Linux) Effects() (effects []Effect) {
	for _, e := range t.events {
		effect := Effect{Map: e.from.Name(), CPU: new(e.CPU), Value: marshal.AppendHex(nil, e.Data)}
		if typ := t.eventTypes[effect.Map]; typ != nil {
			if size, err := btf.Sizeof(typ); err == nil && size <= len(e.Data) {
				effect.Value, effect.Rest = marshal.ToJSON(typ, e.Data[:size], t.types.Object.ByteOrder), hex.EncodeToString(e.Data[size:])
			}
		}
		effects = append(effects, effect)
	}
	if t.result == nil {
		return effects
	}
	for _, r := range t.result.Redirects {
		effect := Effect{Helper: r.Helper, Map: r.Map, Interface: r.Interface, Flags: r.Flags, Clone: hex.EncodeToString(r.Clone)}
		if r.Map != "" {
			effect.Key = new(r.Key)
		}
		effects = append(effects, effect)
	}
	return effects
}

// Dump writes the globals and the maps as a setup file.
func (t *Linux) Dump(out io.Writer, oneLine bool) error {
	return t.setup.Dump(out, t.Collection, t.types, oneLine)
}

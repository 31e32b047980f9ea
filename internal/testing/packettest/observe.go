package packettest

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// A topic is a kind of observation.
type topic string

const (
	results topic = "results"
	faults  topic = "faults"
	// messages is apart from faults, so that a digest tells new wording from a new fault.
	messages topic = "messages"
	// inputs is the caller's memory after a fault, which shows which stores came before it.
	inputs topic = "inputs"
	state  topic = "state"
)

// An observation is one thing that the host saw.
type observation struct {
	topic      topic
	what, text string
}

// outOfBudget is all that is said of such a fault, since engines may stop at different places.
const outOfBudget = "out of budget"

// A transcript is what the host saw, in order. It ends early with a run that spends its budget.
type transcript []observation

func (t transcript) exhausted() bool { return len(t) > 0 && t[len(t)-1].text == outOfBudget }

func (t *transcript) add(topic topic, what, format string, args ...any) {
	if !t.exhausted() {
		*t = append(*t, observation{topic, what, fmt.Sprintf(format, args...)})
	}
}

func (t transcript) String() string {
	var text strings.Builder
	for _, o := range t {
		fmt.Fprintf(&text, "%s: %s\n", o.what, o.text)
	}
	return text.String()
}

// play goes through the rounds, and closes the host.
func (h *host) play(way Way) (t transcript, err error) {
	defer func() { err = errors.Join(err, h.close()) }()
	for i, round := range h.Rounds {
		for _, change := range round.Changes {
			if err := h.apply(change); err != nil {
				t.add(state, fmt.Sprintf("round %d, %v", i, change), "%v", err)
			}
		}
		var runs int
		var overrun error
		err := h.runPackets(way, round, func(b buffer, result *linux.Result, err error) {
			what := fmt.Sprintf("round %d, packet %d", i, runs)
			if runs++; !b.intact() {
				overrun = fmt.Errorf("%s: the run wrote beside its input: %x", what, []byte(b))
			}
			t.addRun(what, b, result, err)
		})
		if err = errors.Join(err, overrun); err != nil || t.exhausted() {
			return t, err
		}
		if err := h.addState(&t, fmt.Sprintf("after round %d, ", i)); err != nil {
			return t, err
		}
	}
	return t, nil
}

func (t *transcript) addRun(what string, b buffer, r *linux.Result, err error) {
	switch f, isFault := errors.AsType[*bpfvm.Fault](err); {
	case errors.Is(err, bpfvm.OutOfBudget):
		t.add(faults, what, outOfBudget)
	case isFault:
		t.add(faults, what, "fault (%v, at %v from %v, address %#x, size %d, region %q, wraps ErrClosed %t, wraps the mock's error %t)",
			f.Kind, f.Location, f.Callers, f.Address, f.Size, f.Region, errors.Is(err, bpfvm.ErrClosed), errors.Is(err, errMock))
		t.add(messages, what+", the message", "%v", err)
		t.add(inputs, what+", the input after the fault", "%x", b.input())
	case err != nil:
		t.add(faults, what, "an error that is no fault")
		t.add(messages, what+", the message", "%v", err)
	default:
		t.add(results, what, "r0 = %#x\n  packet [%x]\n  metadata [%x]\n  context [%x]\n  redirects %+v", r.Value, r.Data, r.Meta, r.Context, r.Redirects)
	}
}

func (h *host) addState(t *transcript, when string) error {
	t.add(state, when+"the host", "mocks called %v times, clock at %d, %d random numbers", h.mockCalls, h.now, h.draws)
	for i, collection := range h.collections {
		var data [globalsSize]byte
		globals, err := collection.Global(globalsSection)
		if err == nil {
			err = globals.Get(&data)
		}
		if err != nil {
			return err
		}
		t.add(state, fmt.Sprint(when, "the globals of collection ", i), "%x", data)
	}
	for _, m := range h.Maps {
		contents, err := h.contents(m)
		if err != nil {
			return err
		}
		t.add(state, when+m.Name, "%s", contents)
	}
	return nil
}

// contents lists a map's entries or takes its events, in the map's own order.
func (h *host) contents(m Map) (text []byte, err error) {
	loaded := h.maps[m.Name]
	var key, value []byte
	var perCPU [][]byte
	var inner *linux.Map
	var program *linux.Program
	out, show := any(&value), func() { text = fmt.Appendf(text, "\n  %x: %x", key, value) }
	switch {
	case m.Type == ebpf.RingBuf:
		for event := range loaded.Events() {
			text = fmt.Appendf(text, "\n  CPU %d: %x", event.CPU, event.Data)
		}
		return text, nil
	case m.Type == ebpf.ProgramArray:
		out, show = &program, func() { text = fmt.Appendf(text, "\n  %x: %s", key, program.Name()) }
	case m.InnerMap != nil:
		out, show = &inner, func() { text = fmt.Appendf(text, "\n  %x: %s", key, h.nameOf(inner)) }
	case isPerCPU(m.Type):
		out, show = &perCPU, func() { text = fmt.Appendf(text, "\n  %x: %x", key, perCPU) }
	}
	if !isHuge(m.MapSpec) {
		it := loaded.Iterate()
		for it.Next(&key, out) {
			show()
		}
		return text, it.Err()
	}
	key = make([]byte, 4)
	for _, index := range hugeIndexes(m.MapSpec) {
		h.order().PutUint32(key, index)
		if err := loaded.Lookup(key, out); err != nil {
			return nil, err
		}
		show()
	}
	return text, nil
}

func (h *host) nameOf(m *linux.Map) string {
	for name, candidate := range h.maps {
		if candidate == m {
			return name
		}
	}
	return "an unknown map"
}

// mostListed is the size of the largest array whose every entry is read. Any larger one is huge.
const mostListed = 1 << 10

func isHuge(spec *ebpf.MapSpec) bool { return spec.MaxEntries > mostListed }

// hugeStep is how far apart the indexes are that programs use in a huge array. The eighth is out of range.
func hugeStep(spec *ebpf.MapSpec) uint32 { return (spec.MaxEntries - 2) / 6 }

// hugeIndexes returns the indexes that programs use, and their neighbours.
func hugeIndexes(spec *ebpf.MapSpec) []uint32 {
	indexes := []uint32{spec.MaxEntries - 1}
	for i := range uint32(7) {
		indexes = append(indexes, i*hugeStep(spec), i*hugeStep(spec)+1)
	}
	return indexes
}

package runner

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/capture"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// An Outcome is what one run did.
type Outcome struct {
	Packet  *capture.Packet // as the program left it
	Changed bool
	R0      uint64
	Verdict abi.Verdict
	Fault   error // if set, there is no r0 and no verdict
}

// A Summary counts the outcomes of a capture.
type Summary struct {
	Packets, Kept, Changed, Faults int
	Verdicts                       map[string]int // by name
}

// Replay runs t on each packet in turn, and hands each outcome to report. If it
// cannot finish, the summary covers the packets before the error.
func Replay(t Target, packets *capture.Reader, report func(*Outcome) error) (Summary, error) {
	summary := Summary{Verdicts: map[string]int{}}
	var original []byte
	var o Outcome
	for {
		p, err := packets.Next()
		if errors.Is(err, io.EOF) {
			return summary, nil
		}
		if err != nil {
			return summary, err
		}
		original = append(original[:0], p.Data...)
		o = Outcome{Packet: p}
		if o.R0, o.Fault = t.Run(p); o.Fault == nil {
			o.Verdict, o.Changed = t.Verdict(o.R0), !bytes.Equal(p.Data, original)
			p.WireLength += len(p.Data) - len(original)
		} else if _, isFault := errors.AsType[*bpfvm.Fault](o.Fault); !isFault {
			return summary, fmt.Errorf("packet %d: %w", p.Number, o.Fault)
		}
		summary.count(&o)
		if err := report(&o); err != nil {
			return summary, err
		}
	}
}

func (s *Summary) count(o *Outcome) {
	s.Packets++
	if o.Fault != nil {
		s.Faults++
	}
	if o.Verdict.Keep {
		s.Kept++
	}
	if o.Changed {
		s.Changed++
	}
	if o.Verdict.Name != "" {
		s.Verdicts[o.Verdict.Name]++
	}
}

package runner

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/linux"
)

// An Effect is something that a run did besides return: it sent an event, asked for a redirect, acted outside the run, or wrote output.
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
	Socket    uint64  `json:"socket,omitempty"`

	Args []int64 `json:"args,omitzero"` // not nil for a call that is no redirect
	Data string  `json:"data,omitempty"`

	Output string `json:"output,omitempty"`
}

func (e Effect) String() string {
	var text bytes.Buffer
	part := func(show bool, format string, value any) {
		if show {
			fmt.Fprintf(&text, format, value)
		}
	}
	switch {
	case e.Output != "":
		return fmt.Sprintf("output: %q", e.Output)
	case e.Args != nil:
		fmt.Fprintf(&text, "%s(%s)", e.Helper, strings.ReplaceAll(strings.Trim(fmt.Sprint(e.Args), "[]"), " ", ", "))
		part(e.Data != "", " with %s", e.Data)
		return text.String()
	case e.Helper == "":
		fmt.Fprintf(&text, "%s: %s", e.Map, e.Value)
		part(e.Rest != "", " and %d more bytes", len(e.Rest)/2)
		return text.String()
	}
	fmt.Fprintf(&text, "%s: to", e.Helper)
	if e.Key != nil {
		fmt.Fprintf(&text, " %s[%d]", e.Map, *e.Key)
	}
	part(e.Socket != 0, " socket %d", e.Socket)
	part(e.Key == nil && e.Socket == 0 || e.Interface != 0, " interface %d", e.Interface)
	part(e.Flags != 0, ", flags %#x", e.Flags)
	return text.String()
}

// Effects returns those of the last run, and of the timers before it.
func (t *Linux) Effects() (effects []Effect) {
	for _, e := range t.events {
		effect := Effect{Map: e.from.Name(), CPU: new(e.CPU), Value: marshal.AppendHex(nil, e.Data)}
		if typ := t.eventTypes[effect.Map]; typ != nil {
			value, rest := marshal.EventToJSON(typ, e.Data, t.types.Object.ByteOrder)
			effect.Value, effect.Rest = value, hex.EncodeToString(rest)
		}
		effects = append(effects, effect)
	}
	for _, result := range t.results {
		effects = appendEffects(effects, result)
	}
	return effects
}

func appendEffects(effects []Effect, result *linux.Result) []Effect {
	for _, e := range result.Effects {
		effects = append(effects, Effect{Helper: e.Helper, Args: append([]int64{}, e.Args...), Data: hex.EncodeToString(e.Data)})
	}
	for _, r := range result.Redirects {
		effect := Effect{Helper: r.Helper, Map: r.Map, Interface: r.Interface, Flags: r.Flags, Clone: hex.EncodeToString(r.Clone), Socket: r.Socket}
		if r.Map != "" {
			effect.Key = new(r.Key)
		}
		effects = append(effects, effect)
	}
	if output := result.Output; utf8.Valid(output) && len(output) > 0 {
		effects = append(effects, Effect{Output: string(output)})
	} else if len(output) > 0 {
		effects = append(effects, Effect{Helper: "bpf_seq_write", Args: []int64{}, Data: hex.EncodeToString(output)})
	}
	return effects
}

// Package setupfile reads the JSON file that tells the command how to load and run
// one of Linux's programs, and writes maps and globals back in the same form.
// docs/linux.md describes it.
package setupfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// A File is a parsed setup. A value of type any is typed later, by the object's BTF.
type File struct {
	Globals map[string]any     `json:"globals"`
	Maps    map[string][]entry `json:"maps"`
	Context any                `json:"context"`
	Memory  map[string]any     `json:"memory"`
	Helpers map[string]Word    `json:"helpers"`
	Events  map[string]string  `json:"events"`

	Kconfig    map[string]any    `json:"kconfig"`
	Symbols    map[string]any    `json:"symbols"`
	MaxEntries map[string]uint32 `json:"max_entries"`
	MaxMemory  int64             `json:"max_memory"`

	CPUs   int     `json:"cpus"`
	CPU    int     `json:"cpu"`
	Time   *Word   `json:"time"`
	Seed   Word    `json:"seed"`
	Task   task    `json:"task"`
	Routes []route `json:"routes"`

	MAC            mac     `json:"mac"`
	Meta           any     `json:"meta"`
	SkipLinkHeader bool    `json:"skip_link_header"`
	Tunnel         *tunnel `json:"tunnel"`
}

// An entry has a Value, which for a per-CPU map goes to every CPU, or Values, one for each.
type entry struct {
	Key    any   `json:"key"`
	Value  any   `json:"value"`
	Values []any `json:"values"`
	// Entries fills a new inner map.
	Entries []entry `json:"entries"`
}

type task struct {
	PID      uint32 `json:"pid"`
	TID      uint32 `json:"tid"`
	UID      uint32 `json:"uid"`
	GID      uint32 `json:"gid"`
	Comm     string `json:"comm"`
	CgroupID Word   `json:"cgroup_id"`
	Address  Word   `json:"address"`
	Stack    []Word `json:"stack"`
}

type route struct {
	Prefix         netip.Prefix `json:"prefix"`
	Gateway        netip.Addr   `json:"gateway"`
	Interface      uint32       `json:"interface"`
	MTU            uint16       `json:"mtu"`
	SourceMAC      mac          `json:"source_mac"`
	DestinationMAC mac          `json:"destination_mac"`
}

type tunnel struct {
	ID     uint32     `json:"id"`
	Remote netip.Addr `json:"remote"`
	Local  netip.Addr `json:"local"`
	TOS    uint8      `json:"tos"`
	TTL    uint8      `json:"ttl"`
	Label  uint32     `json:"label"`
}

type mac [6]byte

func (m *mac) UnmarshalText(s []byte) error {
	address, err := net.ParseMAC(string(s))
	if err != nil || len(address) != len(m) {
		return fmt.Errorf("%q is not a MAC address such as 02:00:00:00:00:01", s)
	}
	copy(m[:], address)
	return nil
}

// A Word is 64 bits, written as a number of either sign or as a string such as "0xff".
type Word uint64

// UnmarshalJSON implements [json.Unmarshaler].
func (w *Word) UnmarshalJSON(data []byte) (err error) {
	*w, err = ParseWord(strings.Trim(string(data), `"`))
	return err
}

// ParseWord returns the Word that a string or a json.Number spells.
func ParseWord(value any) (Word, error) {
	switch n, err := marshal.Integer(value); {
	case err != nil:
		return 0, err
	case n.IsInt64():
		return Word(n.Int64()), nil
	case n.IsUint64():
		return Word(n.Uint64()), nil
	default:
		return 0, fmt.Errorf("%v does not fit in 64 bits", n)
	}
}

// Parse reads a setup, in any encoding that package usertext knows.
func Parse(data []byte) (*File, error) {
	source, f := usertext.Decode(data), new(File)
	if err := decode(source, f); err != nil {
		return nil, explain(source, err)
	}
	return f, nil
}

// ParseValue reads one value as JSON, or else as a bare string.
func ParseValue(source string) (value any) {
	if decode(source, &value) != nil {
		return source
	}
	return value
}

func decode(source string, into any) error {
	decoder := json.NewDecoder(strings.NewReader(source))
	decoder.UseNumber()
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil {
		return err
	}
	if rest := strings.TrimSpace(source[decoder.InputOffset():]); rest != "" {
		return mistakeAt(source, strings.LastIndex(source, rest), "there is more after the end of the JSON")
	}
	return nil
}

// explain says where a mistake is, in the terms of JSON rather than of Go.
func explain(source string, err error) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return mistakeAt(source, int(syntax.Offset)-1, syntax.Error())
	}
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		wanted := map[reflect.Kind]string{reflect.Map: "an object", reflect.Struct: "an object", reflect.Slice: "an array", reflect.String: "a string", reflect.Bool: "true or false"}
		want, ok := wanted[mismatch.Type.Kind()]
		if !ok {
			want = "a " + mismatch.Type.String()
		}
		return mistakeAt(source, int(mismatch.Offset)-1, strings.TrimPrefix(fmt.Sprintf("%s: this needs %s, not a JSON %s", mismatch.Field, want, mismatch.Value), ": "))
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the JSON ends too soon")
	}
	if quoted, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		var names []string
		for _, t := range []any{File{}, entry{}, task{}, route{}, tunnel{}} {
			for field := range reflect.TypeOf(t).Fields() {
				names = append(names, field.Tag.Get("json"))
			}
		}
		return mistakeAt(source, strings.Index(source, quoted), "there is no setting "+quoted+" here"+usertext.Suggest(strings.Trim(quoted, `"`), slices.Values(names)))
	}
	return err
}

func mistakeAt(source string, offset int, message string) error {
	for line := range usertext.Lines(source) {
		if offset <= len(line.Text) {
			return line.Errorf(max(offset, 0), "%s", message)
		}
		offset -= len(line.Text) + 1
	}
	return errors.New(message)
}

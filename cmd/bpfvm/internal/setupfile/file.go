// Package setupfile reads the JSON file that tells the command how to load and run
// one of Linux's programs, and writes maps and globals back in the same form.
// docs/linux-setup.md describes it.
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
	"github.com/bpfvm/bpfvm/linux"
)

// A File is a parsed setup. A value of type any is typed later, by the object's BTF.
type File struct {
	Circumstances
	loading
	Runs []Run `json:"runs"`

	Globals map[string]any     `json:"globals"`
	Maps    map[string][]entry `json:"maps"`
	Helpers map[string]Word    `json:"helpers"`
	Events  map[string]string  `json:"events"`

	Kconfig    map[string]any    `json:"kconfig"`
	Symbols    map[string]any    `json:"symbols"`
	MaxEntries map[string]uint32 `json:"max_entries"`
	MaxMemory  int64             `json:"max_memory"`

	CPUs    int               `json:"cpus"`
	Seed    Word              `json:"seed"`
	Routes  []route           `json:"routes"`
	MTUs    map[uint32]uint32 `json:"mtus"`
	Sockets []socket          `json:"sockets"`
}

// An entry has a Value, which for a per-CPU map goes to every CPU, or Values, one for each.
type entry struct {
	Key    any   `json:"key"`
	Value  any   `json:"value"`
	Values []any `json:"values"`
	// Entries fills a new inner map.
	Entries []entry `json:"entries"`
}

type route struct {
	Prefix         netip.Prefix `json:"prefix"`
	Gateway        netip.Addr   `json:"gateway"`
	Interface      uint32       `json:"interface"`
	MTU            uint16       `json:"mtu"`
	SourceMAC      mac          `json:"source_mac"`
	DestinationMAC mac          `json:"destination_mac"`
	Source         netip.Addr   `json:"source"`
	Table          uint32       `json:"table"`
	Metric         uint32       `json:"metric"`
	Realm          uint32       `json:"realm"`
	Type           string       `json:"type"`
}

func (r route) convert() linux.Route {
	return linux.Route{
		Prefix: r.Prefix, Gateway: r.Gateway, Interface: r.Interface, MTU: r.MTU, SourceMAC: r.SourceMAC, DestinationMAC: r.DestinationMAC,
		Source: r.Source, Table: r.Table, Metric: r.Metric, Realm: r.Realm, Type: r.Type,
	}
}

type socket struct {
	Cookie    uint64         `json:"cookie"`
	Protocol  string         `json:"protocol"`
	State     string         `json:"state"`
	Local     netip.AddrPort `json:"local"`
	Remote    netip.AddrPort `json:"remote"`
	Interface uint32         `json:"interface"`
	Mark      uint32         `json:"mark"`
	Priority  uint32         `json:"priority"`
	UID       uint32         `json:"uid"`
	ReusePort bool           `json:"reuse_port"`
	Fields    map[string]any `json:"fields"`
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
	if *w, err = ParseWord(strings.Trim(string(data), `"`)); err != nil {
		return badValue{err, string(data)}
	}
	return nil
}

// A badValue quotes the source, since package json does not say where it was.
type badValue struct {
	error
	source string
}

// ParseWord returns the Word that a string or a json.Number spells.
func ParseWord(value any) (Word, error) {
	n, err := marshal.Word(value)
	return Word(n), err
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
		return mistakeAt(source, int(mismatch.Offset)-1, strings.TrimPrefix(fmt.Sprintf("%s: this needs %s, not a JSON %s", strings.NewReplacer("Circumstances.", "", "loading.", "").Replace(mismatch.Field), want, mismatch.Value), ": "))
	}
	if bad, ok := errors.AsType[badValue](err); ok {
		return mistakeAt(source, strings.Index(source, bad.source), bad.Error())
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the JSON ends too soon")
	}
	if quoted, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		names := keysOf(File{}, Run{}, entry{}, task{}, route{}, socket{}, tunnel{}, transform{}, mapping{}, counter{}, sysctl{}, mapSpec{})
		return mistakeAt(source, strings.Index(source, quoted), "there is no setting "+quoted+" here"+usertext.Suggest(strings.Trim(quoted, `"`), slices.Values(names)))
	}
	return err
}

// keysOf returns the names in JSON of the fields of some structs.
func keysOf(structs ...any) (names []string) {
	for _, s := range structs {
		for _, field := range reflect.VisibleFields(reflect.TypeOf(s)) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" {
				names = append(names, name)
			}
		}
	}
	return names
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

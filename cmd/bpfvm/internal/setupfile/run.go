package setupfile

import (
	"fmt"
	"net/netip"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/linux"
)

// Circumstances are the settings that each run of a sequence can have of its own.
type Circumstances struct {
	Time *Word `json:"time"`
	CPU  int   `json:"cpu"`
	Task task  `json:"task"`

	Context any            `json:"context"`
	Args    []any          `json:"args"`
	Return  any            `json:"return"`
	Memory  map[string]any `json:"memory"`

	Cookie   Word               `json:"cookie"`
	Function Word               `json:"function"`
	Mappings []mapping          `json:"mappings"`
	Counters map[string]counter `json:"counters"`
	Branches [][2]Word          `json:"branches"`
	Sysctl   *sysctl            `json:"sysctl"`

	MAC            mac         `json:"mac"`
	Meta           any         `json:"meta"`
	SkipLinkHeader bool        `json:"skip_link_header"`
	Tunnel         *tunnel     `json:"tunnel"`
	Transforms     []transform `json:"transforms"`
	Socket         socketName  `json:"socket"`
	Data           any         `json:"data"`
}

// A Run is one of a sequence.
type Run struct {
	Circumstances
	Program string             `json:"program"`
	Input   any                `json:"input"`
	Maps    map[string][]entry `json:"maps"`

	// OnlyWaits is set if it does no more than move the clock on.
	OnlyWaits bool `json:"-"`
}

type task struct {
	PID       uint32         `json:"pid"`
	TID       uint32         `json:"tid"`
	UID       uint32         `json:"uid"`
	GID       uint32         `json:"gid"`
	Comm      string         `json:"comm"`
	Address   Word           `json:"address"`
	Fields    map[string]any `json:"fields"`
	Stack     []Word         `json:"stack"`
	UserStack []Word         `json:"user_stack"`

	CgroupID        Word   `json:"cgroup_id"`
	CgroupAncestors []Word `json:"cgroup_ancestors"`
	ClassID         uint32 `json:"class_id"`

	PIDNamespace Word   `json:"pid_namespace"`
	NetNamespace Word   `json:"net_namespace"`
	InnerPID     uint32 `json:"inner_pid"`
	InnerTID     uint32 `json:"inner_tid"`
}

func (t *task) convert() linux.Task {
	return linux.Task{
		PID: t.PID, TID: t.TID, UID: t.UID, GID: t.GID, Comm: t.Comm, Address: uint64(t.Address), Fields: t.Fields,
		Stack: words(t.Stack), UserStack: words(t.UserStack), CgroupID: uint64(t.CgroupID), CgroupAncestors: words(t.CgroupAncestors), ClassID: t.ClassID,
		PIDNamespace: uint64(t.PIDNamespace), NetNamespace: uint64(t.NetNamespace), InnerPID: t.InnerPID, InnerTID: t.InnerTID,
	}
}

// each converts a list. It gives nil only for nil.
func each[From, To any](list []From, convert func(From) To) []To {
	if list == nil {
		return nil
	}
	converted := make([]To, len(list))
	for i, element := range list {
		converted[i] = convert(element)
	}
	return converted
}

func words(list []Word) []uint64 { return each(list, func(w Word) uint64 { return uint64(w) }) }

type mapping struct {
	Start   Word     `json:"start"`
	End     Word     `json:"end"`
	Offset  Word     `json:"offset"`
	Flags   Word     `json:"flags"`
	Path    string   `json:"path"`
	BuildID hexBytes `json:"build_id"`
}

func (m mapping) convert() linux.Mapping {
	return linux.Mapping{Start: uint64(m.Start), End: uint64(m.End), Offset: uint64(m.Offset), Flags: uint64(m.Flags), Path: m.Path, BuildID: m.BuildID}
}

type hexBytes []byte

func (b *hexBytes) UnmarshalText(digits []byte) (err error) {
	*b, err = usertext.Hex(string(digits))
	return err
}

type counter struct {
	Value   uint64 `json:"value"`
	Enabled uint64 `json:"enabled"`
	Running uint64 `json:"running"`
}

type sysctl struct {
	Name    string `json:"name"`
	Value   string `json:"value"`
	Written string `json:"written"`
}

type tunnel struct {
	ID      uint32     `json:"id"`
	Remote  netip.Addr `json:"remote"`
	Local   netip.Addr `json:"local"`
	TOS     uint8      `json:"tos"`
	TTL     uint8      `json:"ttl"`
	Label   uint32     `json:"label"`
	Options hexBytes   `json:"options"`
}

type transform struct {
	RequestID uint32     `json:"reqid"`
	SPI       uint32     `json:"spi"`
	Remote    netip.Addr `json:"remote"`
}

// A socketName is a cookie, or "none".
type socketName uint64

func (s *socketName) UnmarshalJSON(data []byte) error {
	if *s = socketName(linux.NoSocket); string(data) == `"none"` {
		return nil
	}
	return (*Word)(s).UnmarshalJSON(data)
}

// RunOptions returns them as package linux takes them.
func (c *Circumstances) RunOptions(t Types) (o *linux.RunOptions, err error) {
	o = &linux.RunOptions{
		CPU: c.CPU, Task: c.Task.convert(), Context: c.Context, Args: c.Args, Return: c.Return, Memory: map[uint64][]byte{},
		Cookie: uint64(c.Cookie), Function: uint64(c.Function), Mappings: each(c.Mappings, mapping.convert), Sysctl: (*linux.Sysctl)(c.Sysctl),
		Branches: each(c.Branches, func(b [2]Word) [2]uint64 { return [2]uint64(words(b[:])) }), Counters: map[string]linux.Counter{},
		HardwareAddr: c.MAC, SkipLinkHeader: c.SkipLinkHeader, Socket: uint64(c.Socket),
		Transforms: each(c.Transforms, func(t transform) linux.Transform { return linux.Transform(t) }),
	}
	for name, reading := range c.Counters {
		o.Counters[name] = linux.Counter(reading)
	}
	if t := c.Tunnel; t != nil {
		o.Tunnel, o.TunnelOptions = &linux.Tunnel{ID: t.ID, Remote: t.Remote, Local: t.Local, TOS: t.TOS, TTL: t.TTL, Label: t.Label}, t.Options
	}
	if err := c.addMemory(o, t); err != nil {
		return nil, err
	}
	if o.Meta, err = t.untyped("meta", c.Meta); err != nil {
		return nil, err
	}
	if o.Data, err = t.Payload("data", c.Data); err != nil {
		return nil, err
	}
	_, isList := c.Context.([]any)
	_, isObject := c.Context.(map[string]any)
	if _, isRaw, _ := marshal.Raw(c.Context); isRaw || !isList && !isObject {
		o.Context, err = t.untyped("context", c.Context)
	}
	return o, err
}

func (c *Circumstances) addMemory(o *linux.RunOptions, t Types) error {
	for _, key := range sorted(c.Memory) {
		address, err := marshal.Word(key)
		if err != nil {
			return fmt.Errorf("memory: the key %q is not an address", key)
		}
		value := c.Memory[key]
		object, isObject, err := memory.AsObject(value, nil)
		_, isRaw, _ := marshal.Raw(value)
		_, isFields := value.(map[string]any)
		switch {
		case err != nil:
			return marshal.ErrorAt("memory."+key, err)
		case !isFields || isRaw:
			if o.Memory[address], err = t.untyped("memory."+key, value); err != nil {
				return err
			}
			continue
		case !isObject:
			object = memory.Object{Value: value}
		}
		object.Address = address
		o.Objects = append(o.Objects, linux.Object(object))
	}
	return nil
}

// Payload returns the bytes of a packet or a message, in which text has no final NUL.
func (t Types) Payload(path string, value any) ([]byte, error) {
	if text, ok := value.(string); ok {
		return append([]byte{}, text...), nil
	}
	return t.untyped(path, value)
}

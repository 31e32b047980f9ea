package sockets

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// An option is a level and a name.
type option struct{ level, name int32 }

const levelIP, levelSocket, levelTCP, levelIPv6 = 0, 1, 6, 41

// The options that are more than a number which is kept.
var (
	sendBuffer, receiveBuffer = option{levelSocket, 7}, option{levelSocket, 8}
	priority, mark            = option{levelSocket, 12}, option{levelSocket, 36}
	boundDevice, boundIndex   = option{levelSocket, 25}, option{levelSocket, 62}
	reusePort                 = option{levelSocket, 15}
	typeOfService             = option{levelIP, 1}
	trafficClass              = option{levelIPv6, 67}
	congestion                = option{levelTCP, 13}
	callbackFlags             = option{levelTCP, 1008}
	rehash                    = option{levelSocket, 74}
	segmentSize, windowLimit  = option{levelTCP, 2}, option{levelTCP, 10}
	savedSYN                  = option{levelTCP, 28}
	firstWindow, mostWindow   = option{levelTCP, 1001}, option{levelTCP, 1002}
)

// CallbackFlags has the bits of sockops' flags that Linux knows.
const CallbackFlags = 0x7f

// A rule says what an option is at first, and what it becomes when it is set.
type rule struct {
	initial int32
	set     func(int32) (int32, bool)
	setOnly bool
}

func flag(n int32) (int32, bool)     { return int32(min(uint32(n), 1)), true }
func anything(n int32) (int32, bool) { return n, true }

func between(least, most int32) func(int32) (int32, bool) {
	return func(n int32) (int32, bool) { return n, least <= n && n <= most }
}

// buffer is for a size that Linux caps, and doubles for its own overhead.
func buffer(least int32) func(int32) (int32, bool) {
	const most = 4 << 20
	return func(n int32) (int32, bool) { return max(2*int32(min(uint32(n), most)), least), true }
}

func lowWater(n int32) (int32, bool) { return int32(min(max(uint32(n), 1), math.MaxInt32)), true }

func windowClamp(n int32) (int32, bool) {
	const least = 1152
	if n == 0 {
		return 0, true
	}
	return max(n, least), true
}

// delay is for microseconds that Linux keeps as 2 to 50 jiffies.
func delay(n int32) (int32, bool) {
	const jiffy = 4000
	return (n + jiffy - 1) / jiffy * jiffy, jiffy < n && n <= 50*jiffy
}

// rules has those that programs may use, with the usual settings of a system.
var rules = map[option]rule{
	{levelSocket, 2}:    {set: flag}, // SO_REUSEADDR
	sendBuffer:          {initial: 212992, set: buffer(4608)},
	receiveBuffer:       {initial: 212992, set: buffer(2304)},
	{levelSocket, 9}:    {set: flag}, // SO_KEEPALIVE
	priority:            {set: anything},
	reusePort:           {set: flag},
	{levelSocket, 18}:   {initial: 1, set: lowWater}, // SO_RCVLOWAT
	mark:                {set: anything},
	{levelSocket, 47}:   {initial: -1, set: anything}, // SO_MAX_PACING_RATE
	boundIndex:          {set: between(0, math.MaxInt32)},
	rehash:              {initial: 1, set: func(n int32) (int32, bool) { return n & 1, -1 <= n && n <= 1 }},
	{levelSocket, 1009}: {set: between(0, 1)}, // SK_BPF_CB_FLAGS

	typeOfService:   {set: func(n int32) (int32, bool) { return n & 0xff, true }},
	trafficClass:    {set: func(n int32) (int32, bool) { return max(n, 0), -1 <= n && n <= 0xff }},
	{levelIPv6, 70}: {initial: 1, set: flag}, // IPV6_AUTOFLOWLABEL

	{levelTCP, 1}:    {set: flag}, // TCP_NODELAY
	segmentSize:      {set: func(n int32) (int32, bool) { return n, n == 0 || 88 <= n && n < 1<<15 }},
	{levelTCP, 4}:    {initial: 7200, set: between(1, math.MaxInt16)}, // TCP_KEEPIDLE
	{levelTCP, 5}:    {initial: 75, set: between(1, math.MaxInt16)},   // TCP_KEEPINTVL
	{levelTCP, 6}:    {initial: 9, set: between(1, math.MaxInt8)},     // TCP_KEEPCNT
	{levelTCP, 7}:    {initial: 6, set: between(1, math.MaxInt8)},     // TCP_SYNCNT
	windowLimit:      {set: windowClamp},
	{levelTCP, 16}:   {set: between(0, 1)},                            // TCP_THIN_LINEAR_TIMEOUTS
	{levelTCP, 18}:   {set: between(0, math.MaxInt32)},                // TCP_USER_TIMEOUT
	{levelTCP, 25}:   {set: anything},                                 // TCP_NOTSENT_LOWAT
	{levelTCP, 27}:   {set: between(0, 2)},                            // TCP_SAVE_SYN
	{levelTCP, 44}:   {initial: 120_000, set: between(1000, 120_000)}, // TCP_RTO_MAX_MS
	firstWindow:      {set: between(1, math.MaxInt32), setOnly: true},
	mostWindow:       {set: between(1, math.MaxInt32), setOnly: true},
	{levelTCP, 1003}: {initial: 200_000, set: delay}, // TCP_BPF_DELACK_MAX
	{levelTCP, 1004}: {initial: 200_000, set: delay}, // TCP_BPF_RTO_MIN
	callbackFlags:    {set: between(0, CallbackFlags)},
}

// tcpBuffers are a TCP socket's at first.
var tcpBuffers = map[option]int32{sendBuffer: 16384, receiveBuffer: 131072}

// congestionControls are those that distributions build. The first is the default.
var congestionControls = []string{"cubic", "reno", "bbr", "dctcp", "htcp", "vegas", "westwood", "illinois", "bic", "highspeed", "hybla", "lp", "nv", "scalable", "veno", "yeah"}

func (s *Socket) hasLevel(level int32) bool {
	switch {
	case !s.IsFull():
		return false
	case level == levelIP:
		return s.Family == Inet || s.Family == Inet6 && !s.IsIPv6Only()
	case level == levelIPv6:
		return s.Family == Inet6
	case level == levelTCP:
		return s.Protocol == TCP
	}
	return level == levelSocket
}

// member returns the one that an option sets, or nil.
func (s *Socket) member(o option) *uint32 {
	return map[option]*uint32{priority: &s.Priority, mark: &s.Mark, boundIndex: &s.Interface}[o]
}

func (s *Socket) store(o option, n int32) {
	if member := s.member(o); member != nil {
		*member = uint32(n)
		return
	}
	if s.options == nil {
		s.options = map[option]int32{}
	}
	s.options[o] = n
}

// SetCallbackFlags sets those of sockops.
func (s *Socket) SetCallbackFlags(flags int32) { s.store(callbackFlags, flags) }

// SetOption is setsockopt, as far as programs may use it.
func (s *Socket) SetOption(level, name int32, value []byte, order isa.ByteOrder) abi.Errno {
	o := option{level, name}
	r, known := rules[o]
	switch {
	case !s.hasLevel(level):
		return abi.EINVAL
	case o == boundDevice:
		s.bindToDevice(value)
		return abi.OK
	case o == congestion && len(value) >= 2:
		return s.setCongestion(value)
	case o == savedSYN && len(value) >= 4:
		return abi.ENOPROTOOPT
	case !known || len(value) != 4:
		return abi.EINVAL
	}
	n, ok := r.set(int32(order.Binary().Uint32(value)))
	switch {
	case o == rehash && s.Protocol != TCP, o == reusePort && n != 0 && s.Family == Unix:
		return abi.EOPNOTSUPP
	case !ok, o == windowLimit && n == 0 && s.State != Closed, o == firstWindow && s.tcpField("data_segs_out") > 0:
		return abi.EINVAL
	case (o == typeOfService || o == trafficClass) && s.Type == Stream:
		n &^= 3 // TCP keeps the bits of ECN to itself.
	}
	s.followOption(o, n)
	s.store(o, n)
	return abi.OK
}

// followOption changes what else depends on an option that is about to be set.
func (s *Socket) followOption(o option, n int32) {
	switch {
	case o == typeOfService && n != s.options[o]:
		const bestEffort, bulk, interactive, interactiveBulk = 0, 2, 6, 4
		s.Priority = [...]uint32{bestEffort, bulk, interactive, interactiveBulk}[n>>3&3]
	case o == firstWindow:
		s.setTCPField("snd_cwnd", min(n, cmp.Or(s.options[mostWindow], n)))
	case o == mostWindow:
		s.setTCPField("snd_ssthresh", n)
	}
}

func (s *Socket) tcpField(name string) uint64 { return s.valueOf(abi.TCPSock, name) }

// setTCPField makes new Fields, since clones share theirs.
func (s *Socket) setTCPField(name string, n int32) {
	fields := make(map[string]any, len(s.Fields)+1)
	maps.Copy(fields, s.Fields)
	fields[name], s.Fields = uint64(n), fields
}

// Adjustable returns those fields of struct bpf_sock_ops that options change.
func (s *Socket) Adjustable() map[string]uint64 {
	all := map[string]uint64{}
	for _, name := range []string{"snd_cwnd", "snd_ssthresh", "bpf_sock_ops_cb_flags"} {
		all[name] = s.tcpField(name)
	}
	return all
}

// bindToDevice takes any name. Only that of no interface and the loopback's have a known index.
func (s *Socket) bindToDevice(value []byte) {
	name, _, _ := bytes.Cut(value, []byte{0})
	if index, known := map[string]uint32{"": 0, "lo": 1}[string(name)]; known {
		s.Interface = index
	}
}

func (s *Socket) setCongestion(value []byte) abi.Errno {
	const longest = 15
	name, _, _ := bytes.Cut(value[:min(len(value), longest)], []byte{0})
	switch {
	case string(name) == "cdg":
		return abi.ENOTSUPP
	case !slices.Contains(congestionControls, string(name)) && !bytes.HasPrefix(name, []byte("bpf_")):
		return abi.ENOENT
	}
	s.congestion = string(name)
	return abi.OK
}

// GetOption is getsockopt, likewise. It zeroes what it does not fill.
func (s *Socket) GetOption(level, name int32, value []byte, order isa.ByteOrder) abi.Errno {
	o := option{level, name}
	r, known := rules[o]
	switch clear(value); {
	case !s.hasLevel(level):
		return abi.EINVAL
	case o == congestion && len(value) >= 2:
		copy(value[:len(value)-1], cmp.Or(s.congestion, congestionControls[0]))
		return abi.OK
	case !known || r.setOnly || len(value) != 4:
		return abi.EINVAL
	case o == rehash && s.Protocol != TCP:
		return abi.EOPNOTSUPP
	}
	n, isSet := s.options[o]
	switch member := s.member(o); {
	case member != nil:
		n = int32(*member)
	case o == segmentSize && (n == 0 || s.State != Closed && s.State != Listening): // A connection has agreed on its own.
		const usual = 536
		n = cmp.Or(int32(s.tcpField("mss_cache")), usual)
	case isSet:
	case s.Protocol == TCP && tcpBuffers[o] != 0:
		n = tcpBuffers[o]
	default:
		n = r.initial
	}
	order.Binary().PutUint32(value, uint32(n))
	return abi.OK
}

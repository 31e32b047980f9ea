package main

import (
	_ "embed"
	"encoding/binary"
	"math/rand/v2"
	"strings"

	"golang.org/x/net/bpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/isa"
)

func init() {
	register(suite{name: "classic", title: "Classic filters, ns per packet", order: 15, run: runClassic})
}

//go:embed src/filters.tsv
var classicFilters string

// The other ways to run a classic filter.
const (
	xnet         = "x/net/bpf"
	libpcap      = "libpcap"
	libpcapByCgo = "libpcap by cgo"
)

// A pass runs a filter on every packet, and returns the sum of its results.
type pass func() (uint64, error)

func runClassic(s *session) error {
	packets := mixedTraffic(1024)
	c := s.newContest()
	var names []string
	for line := range strings.Lines(classicFilters) {
		fields := strings.Split(line, "\t")
		if strings.HasPrefix(line, "#") {
			continue
		}
		filter, err := classic.Parse(fields[2])
		if err != nil {
			return err
		}
		names = append(names, fields[0])
		if err := enterFilter(c, fields[0], filter, packets); err != nil {
			return err
		}
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	t := table{{"Filter", compiler, interpreter, xnet, libpcap, libpcapByCgo, xnet + " / " + compiler, libpcap + " / " + compiler}}
	var overXNet, overLibpcap []float64
	for i, name := range names {
		each := func(peer string) float64 { return ns.of(name, peer) / float64(len(packets)) }
		overXNet, overLibpcap = append(overXNet, each(xnet)/each(compiler)), append(overLibpcap, each(libpcap)/each(compiler))
		t.add(name, figure(each(compiler)), figure(each(interpreter)), figure(each(xnet)), figure(each(libpcap)), figure(each(libpcapByCgo)),
			ratio(overXNet[i]), ratio(overLibpcap[i]))
	}
	t.add("Geometric mean", absent, absent, absent, absent, absent, ratio(geometricMean(overXNet)), ratio(geometricMean(overLibpcap)))
	s.print(t)
	s.note("libpcap is bpf_filter in a loop in C. By cgo, Go calls it for each packet, as it calls the others.")
	return nil
}

// enterFilter enters each peer, which must agree with x/net's VM.
func enterFilter(c *contest, name string, filter classic.Filter, packets [][]byte) error {
	reference, err := xnetPass(filter, packets)
	if err != nil {
		return err
	}
	want, err := reference()
	enter := func(peer string, prepare func() (pass, error)) {
		c.enter(name, peer, func() (loop, error) {
			run, err := prepare()
			return timed(func() error {
				if got, err := run(); got != want || err != nil {
					return wrong(got, want, err)
				}
				return nil
			}), err
		})
	}
	for _, engine := range c.engines() {
		enter(engine.String(), func() (pass, error) { return enginePass(c.session, engine, filter, packets) })
	}
	enter(xnet, func() (pass, error) { return reference, nil })
	enter(libpcap, func() (pass, error) { return libpcapPass(filter, packets, len(packets)) })
	enter(libpcapByCgo, func() (pass, error) { return libpcapPass(filter, packets, 1) })
	return err
}

func enginePass(s *session, engine bpfvm.Engine, filter classic.Filter, packets [][]byte) (pass, error) {
	code, err := filter.Translate()
	if err != nil {
		return nil, err
	}
	program, err := s.load(bpfvm.NewSpec(code, isa.LittleEndian), &bpfvm.Options{Engine: engine})
	if err != nil {
		return nil, err
	}
	runner := program.NewRunner()
	return func() (sum uint64, _ error) {
		for _, packet := range packets {
			r0, err := runner.Run(packet)
			if err != nil {
				return 0, err
			}
			sum += r0
		}
		return sum, nil
	}, nil
}

func xnetPass(filter classic.Filter, packets [][]byte) (pass, error) {
	instructions, _ := bpf.Disassemble(filter)
	vm, err := bpf.NewVM(instructions)
	return func() (sum uint64, _ error) {
		for _, packet := range packets {
			keep, err := vm.Run(packet)
			if err != nil {
				return 0, err
			}
			sum += uint64(keep)
		}
		return sum, nil
	}, err
}

// frameSize is how much of each packet a capture of headers keeps.
const frameSize = 96

// mixedTraffic returns Ethernet frames in no order: mostly IPv4 and TCP, with some
// UDP, IPv6 and ARP. They lie one after another in memory.
func mixedTraffic(n int) [][]byte {
	r := rand.New(rand.NewPCG(1, 1))
	pick := func(values ...uint16) uint16 { return values[r.IntN(len(values))] }
	put := binary.BigEndian.PutUint16
	memory, packets := make([]byte, n*frameSize), make([][]byte, n)
	for i := range packets {
		frame := memory[i*frameSize:][:frameSize]
		etherType, protocol := pick(0x800, 0x800, 0x800, 0x800, 0x800, 0x86dd, 0x86dd, 0x806), byte(pick(6, 6, 6, 17))
		put(frame[12:], etherType)
		ip, transport := frame[14:], frame[34:]
		if etherType == 0x86dd {
			ip[0], ip[6], transport = 0x60, protocol, frame[54:]
		} else {
			ip[0], ip[9] = 0x45, protocol
			put(ip[2:], pick(40, 576, 1500))
			copy(ip[12:], []byte{10, byte(r.IntN(4)), 0, byte(r.IntN(10)), 10, byte(r.IntN(4)), 0, byte(r.IntN(10))})
		}
		service := 2 * r.IntN(2)
		put(transport[service:], pick(22, 53, 80, 80, 123, 443, 443, 5353))
		put(transport[2-service:], uint16(32768+r.IntN(28000)))
		transport[12], transport[13] = 5<<4, byte(pick(0x02, 0x12, 0x10, 0x10, 0x18, 0x18))
		packets[i] = frame
	}
	return packets
}

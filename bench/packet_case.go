package main

import (
	"embed"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
)

// The verdicts that the cases expect.
const (
	xdpDrop, xdpPass, xdpTX, xdpRedirect = 1, 2, 3, 4
	tcOK, tcPipe, tcRedirect             = 0, 3, 7
)

// A packetCase is a program with entries in its maps, and a packet for it.
// The same case is set up in bpfvm and in Linux.
type packetCase struct {
	name    string
	object  func() ([]byte, error)
	program string
	fill    func(mapWriter) // may be nil
	packet  []byte
	verdict uint32

	programType ebpf.ProgramType // for a section whose name does not give it
	headroom    int              // that bpfvm is offered
	globals     map[string]any
	tailCalls   []tailCall
	// counters names a map in which only the intended path counts. Both sides must leave the same total there.
	counters string
	// ring names a ring buffer to which each run adds a record. It is emptied while the clock is stopped.
	ring string
}

// A tailCall is a slot of a program array, and the program that goes there.
type tailCall struct {
	table   string
	slot    uint32
	program string
}

// programs returns the names of those that the case needs.
func (p packetCase) programs() []string {
	names := []string{p.program}
	for _, t := range p.tailCalls {
		names = append(names, t.program)
	}
	return names
}

// encode lays out the fields of a key or a value one after another, with no padding.
func encode(fields ...any) []byte {
	var data []byte
	for _, field := range fields {
		var err error
		if data, err = binary.Append(data, binary.NativeEndian, field); err != nil {
			panic(err)
		}
	}
	return data
}

// A mapWriter fills the maps of either side, and keeps its errors for later.
type mapWriter interface {
	put(table string, key []byte, value any)
}

// cpus returns how many values Linux keeps in a per-CPU map.
func cpus() int {
	n, _ := ebpf.PossibleCPU()
	return max(n, 1)
}

func objectAt(path string) func() ([]byte, error) {
	return func() ([]byte, error) {
		elf, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, unavailable("there is no " + path)
		}
		return elf, err
	}
}

//go:embed src/datapaths.c src/features.c
var packetSources embed.FS

// objectOf compiles src/NAME.c when it is first needed.
func objectOf(name string) func() ([]byte, error) {
	return sync.OnceValues(func() ([]byte, error) {
		if _, err := os.Stat("/usr/include/bpf/bpf_helpers.h"); err != nil {
			return nil, unavailable("it needs libbpf's headers")
		}
		command := "clang -target bpf -O2 -mcpu=v4 -g"
		// Debian keeps asm/types.h where clang looks only when it builds for the host.
		if found, _ := filepath.Glob("/usr/include/*-linux-gnu/asm"); len(found) > 0 {
			command += " -I" + filepath.Dir(found[0])
		}
		programs := cc.Programs(packetSources)
		return programs[slices.IndexFunc(programs, func(p cc.Program) bool { return p.Name == name })].Object(command)
	})
}

// ringRecords is how many records a case's ring is sure to hold.
const ringRecords = 1 << 15

// inParts runs l for at most limit operations at a time, and calls between, untimed, before each part.
func inParts(l loop, limit int, between func() error) loop {
	return func(n int) (total time.Duration, err error) {
		for ; n > 0; n -= limit {
			if err := between(); err != nil {
				return 0, err
			}
			took, err := l(min(n, limit))
			if err != nil {
				return 0, err
			}
			total += took
		}
		return total, nil
	}
}

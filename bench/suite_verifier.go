package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
	"github.com/bpfvm/bpfvm/verifier"
)

func init() {
	register(suite{name: "verifier", title: "Verifying Cilium's programs, ms", order: 90, run: runVerifier})
}

// verifierRounds is enough for operations that take a second each.
const verifierRounds = 3

func runVerifier(s *session) error {
	files, _ := filepath.Glob(filepath.Join(os.Getenv("BPFVM_SAMPLES"), "cilium-core", "*.o"))
	if len(files) == 0 {
		return errNoSamples
	}
	if s.quick {
		files = files[:1]
	}
	t := table{{"Object", "Programs", "Steps", "bpfvm", linuxJIT, "bpfvm / " + linuxJIT}}
	var total verification
	row := func(name string, v verification) {
		t.add(name, count(v.programs), count(v.steps), figure(v.ours), figure(v.theirs), ratio(v.ours/v.theirs))
	}
	for _, file := range files {
		v, err := s.verifyBoth(file)
		if err != nil {
			return fmt.Errorf("%s: %w", filepath.Base(file), err)
		}
		row(strings.TrimSuffix(filepath.Base(file), ".o"), v)
		total = verification{total.programs + v.programs, total.steps + v.steps, total.ours + v.ours, total.theirs + v.theirs}
	}
	row("**Total**", total)
	s.print(t)
	s.note("Best of %d. Only programs that Linux accepts count. Ours runs from the file's bytes to the verdicts, on one goroutine. "+
		"Linux's is cilium/ebpf loading programs that are already parsed, with their maps made and the kernel's types cached.", min(s.rounds, verifierRounds))
	return nil
}

// A verification is what one object cost, in milliseconds.
type verification struct {
	programs, steps int
	ours, theirs    float64
}

func (s *session) verifyBoth(file string) (verification, error) {
	elf, err := os.ReadFile(file)
	if err != nil {
		return verification{}, err
	}
	v, options := verification{theirs: missing}, &linux.Options{}
	var loadAll func() error
	if s.wants(linuxJIT) {
		options.Programs, loadAll, err = s.prepareInLinux(elf)
		if err := s.excuse(linuxJIT, err); err != nil {
			return v, err
		}
	}
	options.KernelTypes, _ = kernelCache.Kernel()
	verifyAll := func() error {
		spec, err := bpfvm.Parse(elf)
		if err != nil {
			return err
		}
		reports, err := verifier.Verify(spec, &verifier.Options{Platform: linux.Platform(options)})
		v.programs, v.steps = len(reports), 0
		for _, r := range reports {
			if v.steps += r.Steps; r.Refusal != nil {
				return fmt.Errorf("%s: %w", r.Program, r.Refusal)
			}
		}
		return err
	}
	for round := range min(s.rounds, verifierRounds) {
		if err := keepBest(&v.ours, round, verifyAll); err != nil {
			return v, err
		}
		if loadAll != nil {
			if err := keepBest(&v.theirs, round, loadAll); err != nil {
				return v, err
			}
		}
	}
	return v, nil
}

func keepBest(best *float64, round int, operation func() error) error {
	start := time.Now()
	err := operation()
	if took := time.Since(start).Seconds() * 1e3; round == 0 || took < *best {
		*best = took
	}
	return err
}

var kernelCache = btf.NewCache()

// prepareInLinux creates an object's maps. It returns the programs that Linux
// accepts, and a function that loads them against those maps.
func (s *session) prepareInLinux(elf []byte) (accepted []string, loadAll func() error, err error) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(elf))
	if err != nil {
		return nil, nil, err
	}
	for _, m := range spec.Maps {
		if m.Pinning = ebpf.PinNone; m.Type == ebpf.ProgramArray {
			m.Contents = nil
		}
		if m.Type == ebpf.Hash || m.Type == ebpf.LRUHash {
			m.MaxEntries = 1 // the real ones take gigabytes
		}
	}
	programs := spec.Programs
	spec.Programs = nil
	maps, err := s.loadInLinux("the maps", spec)
	if err != nil {
		return nil, nil, err
	}
	load := func(p *ebpf.ProgramSpec) error {
		alone := &ebpf.CollectionSpec{Programs: map[string]*ebpf.ProgramSpec{p.Name: p}, ByteOrder: spec.ByteOrder}
		loaded, err := ebpf.NewCollectionWithOptions(alone, ebpf.CollectionOptions{Cache: kernelCache, Programs: ebpf.ProgramOptions{LogDisabled: true}})
		if err == nil {
			loaded.Close()
		}
		return err
	}
	for name, p := range programs {
		for i := range p.Instructions {
			if ins := &p.Instructions[i]; ins.IsLoadFromMap() && maps.Maps[ins.Reference()] != nil {
				if err := ins.AssociateMap(maps.Maps[ins.Reference()]); err != nil {
					return nil, nil, err
				}
			}
		}
		if p.Type != ebpf.UnspecifiedProgram && load(p) == nil {
			accepted = append(accepted, name)
		}
	}
	if slices.Sort(accepted); len(accepted) == 0 {
		return nil, nil, unavailable("it accepts none of the programs")
	}
	return accepted, func() (err error) {
		for _, name := range accepted {
			err = errors.Join(err, load(programs[name]))
		}
		return err
	}, nil
}

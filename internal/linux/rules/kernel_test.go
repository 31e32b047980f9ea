package rules

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	sys "syscall"
	"testing"

	"github.com/cilium/ebpf"
	kasm "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// These tests load programs into the local kernel, and never run or attach one.

// kernelTypes is nil unless the kernel is the one whose rules the package follows, and takes programs.
var kernelTypes = sync.OnceValue(func() *btf.Spec {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: kasm.Instructions{kasm.Mov.Imm(kasm.R0, 0), kasm.Return()}})
	if err != nil {
		return nil
	}
	_ = program.Close()
	if release, err := os.ReadFile("/proc/sys/kernel/osrelease"); err != nil || !bytes.HasPrefix(release, []byte("6.18.")) {
		return nil
	}
	types, _ := btf.LoadKernelSpec()
	return types
})

func needKernel(t *testing.T) {
	t.Helper()
	if kernelTypes() == nil || testing.Short() {
		t.Skip("needs bpf(2) on Linux 6.18, and no -short")
	}
}

// errNoVerdict marks a failure that is not the verifier's.
var errNoVerdict = errors.New("no verdict")

// verdictOf returns nil if the kernel accepts the only program of spec.
func verdictOf(spec *ebpf.CollectionSpec) error {
	for _, m := range spec.Maps {
		if m.Pinning = ebpf.PinNone; m.Type == ebpf.ProgramArray {
			m.Contents = nil
		}
		if slices.Contains([]ebpf.MapType{ebpf.Hash, ebpf.LRUHash, ebpf.PerCPUHash}, m.Type) || m.MaxEntries == 0 && m.Type != ebpf.SkStorage && m.Type != ebpf.RingBuf {
			m.MaxEntries = 1 // large ones are slow to create, and some objects leave it to their loader
		}
	}
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Cache: kernelCache, Programs: ebpf.ProgramOptions{LogDisabled: true}})
	if err == nil {
		collection.Close()
		return nil
	}
	if _, refused := errors.AsType[*ebpf.VerifierError](err); refused && !errors.Is(err, sys.EPERM) {
		return err
	}
	return fmt.Errorf("%w: %w", errNoVerdict, err)
}

var kernelCache = btf.NewCache()

// loadAlone loads one program of an object as cilium/ebpf reads it.
func loadAlone(spec *ebpf.CollectionSpec, name string) error {
	program := spec.Programs[name]
	if program == nil || program.Type == ebpf.UnspecifiedProgram {
		return errNoVerdict
	}
	alone := &ebpf.CollectionSpec{
		Programs: map[string]*ebpf.ProgramSpec{name: program}, Maps: map[string]*ebpf.MapSpec{}, Types: spec.Types, ByteOrder: spec.ByteOrder,
	}
	for _, ins := range program.Instructions {
		if m := spec.Maps[ins.Reference()]; m != nil && ins.IsLoadFromMap() {
			alone.Maps[ins.Reference()] = m.Copy()
			if m.InnerMap != nil {
				alone.Maps[ins.Reference()].Contents = nil
			}
		}
	}
	return verdictOf(alone)
}

// loadLinked loads a program that calls no function, for objects that cilium/ebpf cannot read.
func loadLinked(m *loader.Manifest, p loader.Program) error {
	code := m.Object.Code[p.Start:p.End]
	if p.Type == ebpf.UnspecifiedProgram || slices.ContainsFunc(code, func(ins isa.Instruction) bool { return ins.Opcode == 0x85 && ins.Src != 0 }) {
		return errNoVerdict
	}
	instructions, err := kasm.AppendInstructions(nil, bytes.NewReader(isa.Encode(code, isa.LittleEndian)), isa.LittleEndian.Binary(), "linux")
	if err != nil {
		return fmt.Errorf("%w: %w", errNoVerdict, err)
	}
	spec := &ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{}}
	for i, ins := range instructions {
		if !ins.OpCode.IsDWordLoad() || ins.Src == 0 {
			continue
		}
		index := uint32(ins.Constant)
		switch ref, name := m.Object.Refs[index], fmt.Sprint("map", index); ref.Kind {
		case object.Map:
			spec.Maps[name], instructions[i] = m.Maps[index].Copy(), kasm.LoadMapPtr(ins.Dst, 0).WithReference(name)
			spec.Maps[name].Contents = nil
		case object.Data:
			contents := slices.Concat(ref.Contents, make([]byte, ref.Size-len(ref.Contents)))
			spec.Maps[name] = &ebpf.MapSpec{
				Name: ref.Name, Type: ebpf.Array, KeySize: 4, ValueSize: uint32(ref.Size), MaxEntries: 1, Contents: []ebpf.MapKV{{Key: uint32(0), Value: contents}},
			}
			if ref.ReadOnly {
				spec.Maps[name].Flags = abi.ReadOnlyProg
			}
			instructions[i] = kasm.LoadMapValue(ins.Dst, 0, uint32(ins.Constant>>32)).WithReference(name)
		default:
			return errNoVerdict
		}
	}
	spec.Programs = map[string]*ebpf.ProgramSpec{
		"program": {Type: p.Type, AttachType: p.Attach, License: m.Object.License, Instructions: instructions},
	}
	return verdictOf(spec)
}

// prove returns the verifier's result for each of a manifest's programs.
func prove(m *loader.Manifest, kernel *btf.Spec) []proof.Result {
	code := proof.Divide(m.Object)
	var results []proof.Result
	for _, p := range Describe(m, kernel).Programs {
		results = append(results, code.Prove(p.Start, p.Target, proof.Options{}))
	}
	return results
}

func readManifest(t *testing.T, elf []byte, kernel *btf.Spec) *loader.Manifest {
	t.Helper()
	o, err := object.ParseELF(elf)
	if err != nil {
		t.Fatal(err)
	}
	m, err := loader.Read(o)
	if err != nil {
		t.Fatal(err)
	}
	m.Relocate(kernel)
	if err := errors.Join(m.Choose(nil), m.Isolate()); err != nil {
		t.Fatal(err)
	}
	return m
}

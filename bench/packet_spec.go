package main

import (
	"bytes"
	"cmp"
	"debug/elf"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// linuxSpec reads as much of the case's object as Linux needs, with nothing to be pinned.
func (p packetCase) linuxSpec() (*ebpf.CollectionSpec, error) {
	object, err := p.object()
	if err != nil {
		return nil, err
	}
	if object, err = withSymbolSizes(object); err != nil {
		return nil, err
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	for name, value := range p.globals {
		if err := spec.Variables[name].Set(value); err != nil {
			return nil, err
		}
	}
	needed := p.programs()
	for _, m := range spec.Maps {
		m.Pinning, m.Extra = ebpf.PinNone, nil
		for _, entry := range m.Contents {
			if name, ok := entry.Value.(string); ok && m.Type == ebpf.ProgramArray {
				needed = append(needed, name)
			}
		}
	}
	maps.DeleteFunc(spec.Programs, func(name string, _ *ebpf.ProgramSpec) bool { return !slices.Contains(needed, name) })
	for name, program := range spec.Programs {
		program.Type = cmp.Or(p.programType, program.Type)
		if slices.ContainsFunc(program.Instructions, transmits) {
			return nil, fmt.Errorf("%s calls bpf_clone_redirect, which sends packets even in a test run", name)
		}
	}
	return spec, nil
}

func transmits(ins asm.Instruction) bool {
	return ins.IsBuiltinCall() && ins.Constant == int64(asm.FnCloneRedirect)
}

// withSymbolSizes gives each global symbol of an old clang's object the size that
// cilium/ebpf insists on: up to the next one, or to the end of its section.
func withSymbolSizes(object []byte) ([]byte, error) {
	file, err := elf.NewFile(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	symbols, err := file.Symbols()
	if err != nil {
		return nil, err
	}
	const sizeOffset = 16 // of st_size
	object = slices.Clone(object)
	table := object[file.SectionByType(elf.SHT_SYMTAB).Offset+elf.Sym64Size:] // Symbols leaves out the first
	global := func(s elf.Symbol) bool { return elf.ST_BIND(s.Info) == elf.STB_GLOBAL }
	for i, symbol := range symbols {
		if symbol.Size != 0 || !global(symbol) || symbol.Section == elf.SHN_UNDEF || int(symbol.Section) >= len(file.Sections) {
			continue
		}
		end := file.Sections[symbol.Section].Size
		for _, next := range symbols {
			if global(next) && next.Section == symbol.Section && next.Value > symbol.Value {
				end = min(end, next.Value)
			}
		}
		file.ByteOrder.PutUint64(table[i*elf.Sym64Size+sizeOffset:], end-symbol.Value)
	}
	return object, nil
}

// Package machinecode lists what the compiler makes of a program, beside the BPF that it came from.
package machinecode

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"strings"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/disasm"
	"github.com/bpfvm/bpfvm/isa"
	"github.com/bpfvm/bpfvm/linux"
)

// Listing compiles the chosen programs for this machine, and returns the code in the order in which it
// is laid out. An object for Linux is compiled with its maps and helpers, if it loads with no options.
func Listing(o *object.Object, options disasm.Options, forLinux, contextInR1 bool) (string, error) {
	guide, err := disasm.NewGuide(o, options)
	if err != nil {
		return "", err
	}
	var image *native.Image
	if forLinux {
		image = compileForLinux(*o, options.Program)
	}
	if image == nil {
		if image, err = compile(o, guide.Entries(), forLinux || contextInR1); err != nil {
			return "", err
		}
	}
	decode := decoders[runtime.GOARCH]
	// The routines that every module has are the least interesting, so they go last.
	var functions, routines strings.Builder
	out, shown := &functions, -1
	for i, mark := range image.Marks {
		end := len(image.Code)
		if i+1 < len(image.Marks) {
			end = image.Marks[i+1].Offset
		}
		switch {
		case mark.Entry && mark.Index < 0:
			out = &routines
			fmt.Fprint(out, "\n# The runtime's routines.\n")
		case mark.Entry:
			out, shown = &functions, -1
			fmt.Fprintf(out, "\n%s:\n", object.Printable(guide.Label(mark.Index)))
		case mark.Offset == end:
		case mark.JumpTable:
			listJumpTable(out, image.Code[mark.Offset:end], mark.Offset)
			continue
		case mark.Index < 0:
			fmt.Fprint(out, "\t# Exits to the runtime.\n")
		case mark.Index != shown:
			shown = mark.Index
			fmt.Fprint(out, guide.Describe(mark.Index))
		}
		for at := mark.Offset; at < end; {
			text, size := decode(image.Code[at:end], at)
			fmt.Fprintf(out, "\t\t%4x:  %s\n", at, text)
			at += size
		}
	}
	return strings.TrimPrefix(functions.String()+routines.String(), "\n"), nil
}

// listJumpTable shows where each entry leads. It holds a distance from the table's start.
func listJumpTable(out *strings.Builder, table []byte, start int) {
	fmt.Fprint(out, "\t# A jump table.\n")
	for at := 0; at+8 <= len(table); at += 8 {
		fmt.Fprintf(out, "\t\t%4x:  .quad %#x\n", start+at, start+int(binary.LittleEndian.Uint64(table[at:])))
	}
}

func compileForLinux(o object.Object, name string) (image *native.Image) {
	o.Compiled = func(compiled any) { image = compiled.(*native.Image) }
	options := &linux.Options{Engine: bpfvm.Compiler}
	if name != "" {
		options.Programs = []string{name}
	}
	if c, err := linux.Load(runner.Spec(&o), options); err == nil {
		_ = c.Close() // It never fails.
	}
	return image
}

func compile(o *object.Object, entries []int, contextInR1 bool) (*native.Image, error) {
	if err := isa.Validate(o.Code); err != nil {
		return nil, err
	}
	host := newStubHost(&sandbox.Layout{Object: o, Callbacks: map[int]sandbox.Frame{}, Budget: anyBudget, ContextInR1: contextInR1})
	linked, err := link.Link(host.Layout, entries, host)
	if err != nil {
		return nil, err
	}
	return compiler.Image(linked)
}

// anyBudget is ample, like the default.
const anyBudget = 1 << 30

// A stubHost is a host that has whatever code asks for, so that any object can be
// listed. Only the object's own data is real.
type stubHost struct {
	*sandbox.Layout
	data map[int]sandbox.Slot // by Ref
}

func newStubHost(layout *sandbox.Layout) *stubHost {
	s := &stubHost{layout, map[int]sandbox.Slot{}}
	s.Maps, s.Helpers = []sandbox.Map{{}}, []*sandbox.Helper{{}}
	for i, ref := range s.Object.Refs {
		if ref.Kind != object.Data {
			continue
		}
		data := sandbox.Aligned(ref.Size)
		copy(data, ref.Contents)
		// The pointers are not filled in, so the compiler must not rely on what is there.
		s.data[i] = s.AddStatic(sandbox.Static{Data: data, ReadOnly: ref.ReadOnly, Constant: ref.ReadOnly && len(ref.Pointers) == 0})
		for _, pointer := range ref.Pointers {
			if pointer.Ref == object.InCode {
				s.Callbacks[int(pointer.Addend)] = sandbox.Frame{}
			}
		}
	}
	s.data[elsewhere] = s.AddStatic(sandbox.Static{Data: sandbox.Aligned(1 << 16)})
	return s
}

// elsewhere stands for all memory of the host's.
const elsewhere = -1

// Address implements link.Host.
func (s *stubHost) Address(op isa.Op, imm, next int32) (uint64, error) {
	if op == isa.LoadMapByFD || op == isa.LoadMapByIndex {
		return sandbox.MapHandle.Handle(0), nil
	}
	slot, own := s.data[int(imm)]
	if !own || op != isa.LoadMapValueByIndex {
		slot = s.data[elsewhere]
	}
	return slot.Start() + uint64(next), nil
}

// Helper implements link.Host.
func (*stubHost) Helper(isa.Op, int32) (int, error) { return 0, nil }

// AnyHelper implements link.Host.
func (*stubHost) AnyHelper() {}

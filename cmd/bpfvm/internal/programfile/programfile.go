// Package programfile reads a program in any of the formats that the command line
// takes, and recognises which that is.
package programfile

import (
	"errors"
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm/classic"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/conformance"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/isa"
)

// A Format is a way to store a program.
type Format string

// The formats.
const (
	Auto       Format = "auto"
	ELF        Format = "elf"
	Raw        Format = "raw"
	Hex        Format = "hex"
	Assembly   Format = "asm"
	Classic    Format = "classic"
	ClassicRaw Format = "classic-raw" // an array of struct sock_filter
	DataFile   Format = "data"
)

// Formats lists them.
var Formats = []Format{Auto, ELF, Raw, Hex, Assembly, Classic, ClassicRaw, DataFile}

// Options say what a file may not. The zero value recognises everything.
type Options struct {
	Format Format
	Order  *isa.ByteOrder
}

// A Program is a file that has been read.
type Program struct {
	Name   string // for messages
	Format Format // never Auto

	Filter classic.Filter    // of a classic format
	Test   *conformance.Test // of a DataFile

	unit   *assembler.Unit // of Assembly, which may be well formed and yet not link
	object *object.Object
}

// Parse reads a program. Its errors start with name.
func Parse(name string, data []byte, options Options) (*Program, error) {
	p := &Program{Name: name, Format: options.Format}
	var err error
	switch {
	case len(data) > usertext.MaxSize && !object.IsELF(data):
		err = fmt.Errorf("the file has more than the limit of %d MiB for anything but an ELF object", usertext.MaxSize>>20)
	case p.Format == "" || p.Format == Auto:
		p.Format, err = detect(data)
	}
	if err == nil {
		err = p.parse(data, options.Order)
	}
	if err != nil {
		return nil, usertext.InFile(name, err)
	}
	return p, nil
}

func (p *Program) parse(data []byte, order *isa.ByteOrder) (err error) {
	if len(data) > object.MaxFileSize {
		return fmt.Errorf("the file has more than the limit of %d bytes", object.MaxFileSize)
	}
	switch p.Format {
	case ELF:
		if p.object, err = object.ParseELF(data); err == nil && order != nil && *order != p.object.ByteOrder {
			err = fmt.Errorf("the object is %s-endian, not %s-endian", p.object.ByteOrder, *order)
		}
	case Raw:
		p.object, err = bytecode(data, order)
	case Hex:
		if data, err = usertext.HexWords(usertext.Decode(data), orLittle(order).Binary()); err == nil && object.IsELF(data) {
			p.object, err = object.ParseELF(data)
		} else if err == nil {
			p.object, err = bytecode(data, order)
		}
	case Assembly:
		if order == nil {
			p.unit, err = assembler.Assemble(usertext.Decode(data))
		} else {
			p.unit, err = assembler.AssembleAs(usertext.Decode(data), *order)
		}
	case Classic:
		p.Filter, err = classic.Parse(string(data))
	case ClassicRaw:
		p.Filter, err = classic.Decode(data, orLittle(order))
	case DataFile:
		if p.Test, err = conformance.Parse(usertext.Decode(data)); err == nil {
			p.object, err = p.Test.Object(p.Name)
		}
	default:
		err = fmt.Errorf("unknown format %q", p.Format)
	}
	return err
}

func orLittle(order *isa.ByteOrder) isa.ByteOrder {
	if order == nil {
		return isa.LittleEndian
	}
	return *order
}

// bytecode takes code for big-endian only if it is valid in no other way.
func bytecode(data []byte, order *isa.ByteOrder) (*object.Object, error) {
	switch slots := len(data) / isa.SlotSize; {
	case len(data) == 0:
		return nil, errors.New("there are no instructions")
	case slots > object.MaxInstructions:
		return nil, fmt.Errorf("there are %d instructions, but the limit is %d", slots, object.MaxInstructions)
	}
	chosen := orLittle(order)
	if order == nil && !isValid(data, isa.LittleEndian) && isValid(data, isa.BigEndian) && looksBigEndian(data) {
		chosen = isa.BigEndian
	}
	code, err := isa.Decode(data, chosen)
	return object.FromCode(code, chosen), err
}

// IsClassic reports whether the program is a classic filter.
func (p *Program) IsClassic() bool { return p.Format == Classic || p.Format == ClassicRaw }

// NeedsMetadata reports whether the program is a classic filter that reads more
// than a packet and its length, so that its Object takes a context.
func (p *Program) NeedsMetadata() bool {
	return slices.ContainsFunc(p.Filter.Fields(), func(f classic.Field) bool { return f != classic.WireLength })
}

// Object returns the program in linked form. A classic filter is translated.
func (p *Program) Object() (_ *object.Object, err error) {
	switch {
	case p.object != nil:
	case p.unit != nil:
		p.object, err = p.unit.Link(p.Name)
	default:
		translate := p.Filter.Translate
		if p.NeedsMetadata() {
			translate = p.Filter.TranslateWithMetadata
		}
		var code []isa.Instruction
		if code, err = translate(); err == nil {
			p.object = object.FromCode(code, isa.LittleEndian)
		}
	}
	return p.object, usertext.InFile(p.Name, err)
}

// Bytecode returns the program as raw bytecode, which has no data and no relocations.
func (p *Program) Bytecode() ([]byte, error) {
	code, order, err := p.code()
	return isa.Encode(code, order), err
}

// ELF returns the program as an ELF object.
func (p *Program) ELF() ([]byte, error) {
	if p.unit != nil {
		return p.unit.ELF(), nil
	}
	code, order, err := p.code()
	return assembler.CodeELF(code, order), err
}

func (p *Program) code() ([]isa.Instruction, isa.ByteOrder, error) {
	if p.unit != nil {
		code, err := p.unit.Code()
		return code, p.unit.Order, usertext.InFile(p.Name, err)
	}
	o, err := p.Object()
	if err != nil {
		return nil, 0, err
	}
	if p.Format == ELF {
		return nil, 0, fmt.Errorf("%s is an ELF object already: disasm turns it into assembly", p.Name)
	}
	return o.Code, o.ByteOrder, nil
}

package ir

import (
	"reflect"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Word is the offset of a field of sandbox.State.
type Word uint64

// The words that generated code uses.
var (
	FuelWord        = offset[sandbox.State]("Fuel")
	DepthWord       = offset[sandbox.State]("Depth")
	TableWord       = offset[sandbox.State]("Table")
	TableLenWord    = offset[sandbox.State]("TableLen")
	MayGotoLeftWord = offset[sandbox.State]("MayGotoLeft")
	MapsWord        = offset[sandbox.State]("Maps")
	MapsLenWord     = offset[sandbox.State]("MapsLen")
	TailCallsWord   = offset[sandbox.State]("TailCalls")
	ChainWord       = offset[sandbox.State]("Chain")
	NativeHostWord  = offset[sandbox.State]("NativeHost")
	LengthWord      = LimitWord(sandbox.InputSlot, 8)
	CPUWord         = offset[sandbox.State]("CPU")
	MetaWord        = offset[sandbox.State]("Meta")
	SiteWord        = offset[sandbox.State]("Site")
	KeptWord        = offset[sandbox.State]("Kept")
	DecoyWord       = offset[sandbox.State]("Decoy")
	ReturningWord   = offset[sandbox.State]("Returning")

	windows   = offset[sandbox.State]("Windows")
	registers = offset[sandbox.State]("Registers")
	host      = offset[sandbox.Window]("Host")
	limits    = offset[sandbox.Window]("Limits")
	window    = Word(reflect.TypeFor[sandbox.Window]().Size())
)

// The shape of an entry in the region table.
var (
	RegionSize     = uint64(reflect.TypeFor[sandbox.Region]().Size())
	RegionHost     = uint64(offset[sandbox.Region]("Host"))
	RegionReadable = uint64(offset[sandbox.Region]("Readable"))
	RegionWritable = uint64(offset[sandbox.Region]("Writable"))
)

func offset[T any](name string) Word {
	field, ok := reflect.TypeFor[T]().FieldByName(name)
	if !ok {
		panic("no field " + name)
	}
	return Word(field.Offset)
}

// RegisterWord returns where a guest register is passed.
func RegisterWord(r isa.Register) Word { return registers + 8*Word(r) }

// HostWord returns where the host address of the input or the context is.
func HostWord(slot sandbox.Slot) Word { return windows + Word(slot)*window + host }

// LimitWord returns where the limit is for an access to the input or the context.
// The limit for one byte is the length.
func LimitWord(slot sandbox.Slot, width isa.Width) Word {
	return windows + Word(slot)*window + limits + 8*Word(sandbox.SizeClass(width))
}

// Window returns a word of the input's sandbox.Window, or of the context's.
func (c *Cursor) Window(word Word) *Value {
	if c.MovesInput && word < HostWord(sandbox.ContextSlot) {
		return c.LoadStable(c.State(), uint64(word))
	}
	return c.Invariant(word)
}

// LoadStable adds a LoadStable of the word at base plus displacement.
func (c *Cursor) LoadStable(base *Value, displacement uint64) *Value {
	return c.EmitAux(LoadStable, 64, displacement, base, c.Const(0))
}

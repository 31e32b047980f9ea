// Package native is the contract between the back ends and the Go code that runs their output.
//
// Generated code never calls Go and keeps nothing on Go's stack. It returns, leaving the
// number of a [Site] in State, and Go enters it again where that site says. One register
// holds the address of the machine's State, and everything else is found from there:
//
//	State | guest frames | Control | a root's spill slots | a frame of them for each depth
package native

import (
	"unsafe"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Backend generates code for one architecture.
type Backend interface {
	// Select rewrites a lowered function in terms of the target's instructions.
	Select(f *ir.Func)
	// Registers returns those that a root's values may have, and the one of them that other functions keep their frame in.
	Registers() (all regalloc.Set, frame regalloc.Reg)
	// Demand returns what v needs on this target, beyond what it needs on all.
	Demand(v *ir.Value) regalloc.Demand
	// Assemble emits the plan's functions.
	Assemble(plan *Plan) *Image
}

// A Plan is a module that is ready to be assembled.
type Plan struct {
	// Roots holds the versions of each program. One that has a MinInput is for
	// inputs of at least that length, and the next is for the others.
	Roots [][]*regalloc.Allocation
	// Callees holds the functions that are called rather than inlined.
	Callees []*regalloc.Allocation

	// Control, RootSlots and Frames are offsets from State. The frame for a depth
	// is that many times FrameSize after Frames: a return address, then slots.
	Control, RootSlots, Frames, FrameSize int

	Needs

	// Marks asks for Image.Marks.
	Marks bool
}

// Needs is what some functions need of State, of the region table and of other memory.
type Needs struct {
	Setup Setup
	// ReadsTable is set if one consults the region table or the host, which must then know the input.
	ReadsTable bool

	tables [][]byte
}

// Note adds those of a lowered function.
func (n *Needs) Note(f *ir.Func) {
	own := Needs{
		Setup:      Setup{Fuel: f.Has(ir.SpendFuel, ir.Call, ir.CallOut, ir.Trap)},
		ReadsTable: f.Has(ir.LoadStable, ir.TailJump) || f.Invariant(ir.NativeHostWord).Uses > 0, tables: f.Tables,
	}
	for width := isa.Width16; width <= isa.Width64; width *= 2 {
		if f.Invariant(ir.LimitWord(sandbox.InputSlot, width)).Uses > 0 {
			own.Setup.Widths |= width
		}
	}
	n.Add(&own)
}

// Add adds other's.
func (n *Needs) Add(other *Needs) {
	s := &n.Setup
	s.Widths, s.Fuel = s.Widths|other.Setup.Widths, s.Fuel || other.Setup.Fuel
	n.ReadsTable, n.tables = n.ReadsTable || other.ReadsTable, append(n.tables, other.tables...)
}

// Control is the memory through which generated code and Go talk, beyond State.
type Control struct {
	// Target is the address that the Restore and Invoke routines go to.
	Target uint64
	// Saved holds the registers of code that is suspended at a Guard, Speculate or SpendFuel.
	Saved [regalloc.MaxRegs]uint64
	// Calls holds, for each depth, the site of the Call that led there.
	Calls [sandbox.MaxDepth]uint32
	// Predictions holds what each Predict last gave. If two share a word, or an
	// earlier run has left something there, that costs only time.
	Predictions [numPredictions]uint64
}

const numPredictions = 16

// Offsets within Control, and its size.
const (
	ControlTarget      = int(unsafe.Offsetof(Control{}.Target))
	ControlSaved       = int(unsafe.Offsetof(Control{}.Saved))
	ControlCalls       = int(unsafe.Offsetof(Control{}.Calls))
	controlPredictions = int(unsafe.Offsetof(Control{}.Predictions))
	ControlSize        = int(unsafe.Sizeof(Control{}))
)

// ControlOf returns the machine's Control, which starts its scratch memory. That is
// aligned, and Control has no pointers.
func ControlOf(m *sandbox.Machine) *Control {
	return (*Control)(unsafe.Pointer((*[ControlSize]byte)(m.Scratch)))
}

// An Image is position-independent machine code. Its ints are offsets in Code.
type Image struct {
	Code    []byte
	Roots   []Root      // as in Plan
	Callees map[int]int // by the guest's entry
	// Restore reloads the Saved registers and jumps to Target. Invoke calls the
	// callee at Target, and then leaves as Finished.
	Restore, Invoke int
	Sites           []Site
	// Marks says where the code came from, in order of offset, if that was asked for.
	Marks []Mark
	// Tables keeps alive the compiler's own data, whose addresses are in Code.
	Tables [][]byte
}

// A Root is a program's code. Start sets up State for a run on an input, and goes on into Body.
type Root struct{ Start, Body int }

// A Setup is what a Root's Start writes to State, beyond the input's address and length. It
// leaves out what no code of the module reads, for a short run takes about a cycle for each store.
type Setup struct {
	// Widths holds, each as a bit, those of the accesses to the input whose limits are needed.
	Widths isa.Width
	// Fuel is set if that word is needed. FirstFuel is what it starts as.
	Fuel      bool
	FirstFuel int64
}

// Limits yields the Widths.
func (s Setup) Limits(yield func(isa.Width) bool) {
	for width := isa.Width16; width <= isa.Width64; width *= 2 {
		if s.Widths&width != 0 && !yield(width) {
			return
		}
	}
}

// A Mark says that the code from Offset on is for the guest instruction at Index,
// or is the runtime's own if Index is negative.
type Mark struct {
	Offset, Index int
	// Entry is set at the start of a function.
	Entry bool
	// JumpTable is set where what follows is not instructions.
	JumpTable bool
}

// A Site is a place where generated code returns to Go, or makes a Call.
type Site struct {
	Frame *ir.Frame
	// Aux and Op are those of the value. A Guard on a constant has it added to Aux.
	Aux    uint64
	Index  int32 // the guest instruction
	Resume int32 // where to go on
	Op     ir.Op
	// Operand holds a Guard's base if it is not constant, or the result of a Speculate or SpendFuel.
	Operand regalloc.Loc
	Width   isa.Width
	Access  sandbox.Access
	// Neighbours counts the sites after this one that stand for the accesses which share its check. Their Aux is from its address.
	Neighbours uint8
	// Unmapped has a bit for the Depth of each live frame that Go must put in the address space while it serves the site.
	Unmapped uint8
}

func siteAt(f *ir.Func, pos ir.Pos, width isa.Width, writes bool) Site {
	site := Site{Frame: f.Frames[pos.Frame], Index: pos.Index, Width: width}
	if writes {
		site.Access = sandbox.Write
	}
	return site
}

// appendSites describes inst, which is in f, apart from Resume.
func appendSites(sites []Site, f *ir.Func, inst *regalloc.Inst) []Site {
	v := inst.Value
	site, neighbours := siteAt(f, v.Pos, v.Width, v.Flags&ir.Writes != 0), f.Shared[v]
	site.Aux, site.Op, site.Operand, site.Neighbours = v.Aux, v.Op, regalloc.Loc(inst.Result), uint8(len(neighbours))
	for frame := site.Frame; frame != nil; frame = frame.Caller {
		if frame.Function.Frame.Exposed && !frame.Mapped {
			site.Unmapped |= 1 << frame.Depth
		}
	}
	if v.Op == ir.Guard {
		if site.Operand = inst.Args[2]; site.Operand == regalloc.Inline {
			site.Aux += v.Args[2].Aux
		}
	}
	sites = append(sites, site)
	for _, n := range neighbours {
		site = siteAt(f, n.Pos, n.Width, n.Writes)
		site.Aux = n.Offset
		sites = append(sites, site)
	}
	return sites
}

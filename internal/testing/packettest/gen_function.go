package packettest

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// The parts of a frame, as offsets from r10. Keys lie above the buffer, up to the very top.
const (
	bufferAt   = -224
	bufferSize = 128
	slotsAt    = -352 // up to the buffer
	asideAt    = -512 // a list of pointers, or a false context
	asideSize  = slotsAt - asideAt
	longestKey = 80
)

// A function is one that is being written. Four registers that calls preserve have
// roles, for which its lines say $ctx, $data, $end and $sum. All that it learns goes
// into the sum, which also decides its branches, keys and arguments.
type function struct {
	lines   []string
	roles   *strings.Replacer
	out     string // the label of its epilogue
	loaded  bool   // whether $data and $end are what the context says
	limit   effect
	nesting int
	slots   int // bytes in use
}

func (g *generator) emit(format string, args ...any) {
	g.f.lines = append(g.f.lines, strings.Split(g.f.roles.Replace(fmt.Sprintf(format, args...)), "; ")...)
}

func (g *generator) label() string {
	g.labels++
	return fmt.Sprint("l", g.labels)
}

func (g *generator) place(label string) { g.emit("%s:", label) }

// function writes one, whose body must first give $ctx and $sum their values.
func (g *generator) function(limit effect, body func()) []string {
	outer, order := g.f, g.random.Perm(4)
	var roles []string
	for i, role := range []string{"$ctx", "$data", "$end", "$sum"} {
		roles = append(roles, role, fmt.Sprint(6+order[i]))
	}
	f := &function{roles: strings.NewReplacer(roles...), out: g.label(), limit: limit}
	if outer != nil {
		f.nesting = outer.nesting
	}
	g.f = f
	body()
	g.f = outer
	return f.lines
}

// callee writes a function for the current one to call, and returns its name.
func (g *generator) callee(limit effect, body func(name string)) string {
	name := "f" + g.label()[1:]
	// The callee has registers of its own, so it may always repoint them.
	lines := g.function(max(min(limit, g.f.limit), repoints), func() {
		g.place(name)
		body(name)
	})
	g.functions = append(g.functions, lines)
	return name
}

func (g *generator) program(name string, foreign bool, statements int) {
	g.functions = nil
	lines := g.function(moves, func() {
		g.emit("r$ctx = r1; r$sum = %d", g.random.Int32())
		if g.percent(85) {
			skip := g.label()
			g.pointers()
			g.check("r$data", 4, skip)
			g.emit("r1 = *(u32 *)(r$data + 0); r$sum ^= r1")
			g.place(skip)
		}
		if name != "main" && g.percent(50) {
			g.emit("r1 = globals ll; r2 = *(u64 *)(r1 + 8); r2 += 1; *(u64 *)(r1 + 8) = r2")
			g.mix("r2")
		}
		g.block(statements, moves)
		if name != "main" && g.percent(40) {
			g.tailCall()
		}
		g.place(g.f.out)
		g.emit("r0 = r$sum; r0 >>= 32; r0 ^= r$sum; exit")
	})
	g.Programs = append(g.Programs, Program{name, foreign, append(lines, slices.Concat(g.functions...)...)})
}

// slots returns the offset of n free words of the frame, and a function to give them back.
func (g *generator) slots(n int) (offset int, free func()) {
	f := g.f
	offset = slotsAt + f.slots
	f.slots += 8 * n
	return offset, func() { f.slots -= 8 * n }
}

// at spells an address.
func at(base string, offset int) string {
	if offset < 0 {
		return fmt.Sprintf("(%s - %d)", base, -offset)
	}
	return fmt.Sprintf("(%s + %d)", base, offset)
}

func (g *generator) spill(slot int, register string) {
	g.emit("*(u64 *)%s = %s", at("r10", slot), register)
}
func (g *generator) reload(register string, slot int) {
	g.emit("%s = *(u64 *)%s", register, at("r10", slot))
}

func (g *generator) address(register string, offset int) {
	g.emit("%s = r10; %[1]s += %d", register, offset)
}

// narrow returns the name of a register's low half.
func narrow(register string) string { return "w" + register[1:] }

// mix adds a register to the sum, so that neither its value nor its turn is lost.
func (g *generator) mix(register string) {
	g.emit("r$sum *= %d; r$sum %s %s", pick(g, 31, 33, 16777619), pick(g, "+=", "^="), register)
}

// call calls a helper, and adds its result to the sum unless the program ignores it.
func (g *generator) call(helper string) {
	if g.emit("call %s", helper); g.percent(90) {
		g.mix("r0")
	}
}

// number sets a register to some bits of the sum.
func (g *generator) number(register string, mask int) {
	g.emit("%s = r$sum; %[1]s >>= %d; %s &= %d", register, g.random.IntN(24), pick(g, register, narrow(register)), mask)
}

// sometimes jumps for about half of the packets.
func (g *generator) sometimes(label string) {
	g.emit("if r$sum & %d goto %s", 1<<g.random.IntN(24), label)
}

func (g *generator) constant(register string, n int64) {
	if n < math.MinInt32 || n > math.MaxInt32 {
		g.emit("%s = %#x ll", register, uint64(n))
	} else {
		g.emit("%s = %d", register, n)
	}
}

// argument sets a register to a usual value or, less often, to an edge. At times
// the choice is made in the run, so that the compiler cannot specialise the call.
func (g *generator) argument(register string, usual []int64, edges ...int64) {
	choose := func() {
		if len(edges) > 0 && g.percent(15) {
			g.constant(register, pick(g, edges...))
		} else {
			g.constant(register, pick(g, usual...))
		}
	}
	if choose(); g.percent(25) {
		done := g.label()
		g.sometimes(done)
		choose()
		g.place(done)
	}
}

// ignoredHalf may change the top of an argument that helpers take as 32 bits.
func (g *generator) ignoredHalf(register string) {
	switch n := g.random.IntN(100); {
	case n < 30:
		g.emit("%s = %[1]s", narrow(register))
	case n < 36:
		g.emit("r0 = %#x ll; %s ^= r0", uint64(g.random.Uint32())<<32, register)
	}
}

func of(values ...int64) []int64 { return values }

// width returns the size of an access that fits in so many bytes.
func (g *generator) width(room int) int {
	width := pick(g, 1, 2, 4, 4, 8, 8)
	for width > room && width > 1 {
		width /= 2
	}
	return width
}

// touch reads or writes memory, using r1.
func (g *generator) touch(base string, offset, width int, write bool) {
	switch place := fmt.Sprintf("%d *)%s", 8*width, at(base, offset)); {
	case write && g.percent(25):
		g.emit("*(u%s = %d", place, g.between(-100, 100))
	case write:
		g.emit("*(u%s = r$sum", place)
	case width < 8 && g.percent(10):
		g.emit("r1 = *(s%s", place)
		g.mix("r1")
	default:
		if g.emit("r1 = *(u%s", place); width > 1 && g.percent(25) {
			g.emit("r1 = be%d r1", 8*width)
		}
		g.mix("r1")
	}
}

// access touches base[low:high], always at its end and often at its start. It uses r0 and r1.
func (g *generator) access(base string, low, high int, writable bool) {
	const longestRun = 8
	if size := high - low; size > 1 && base != "r0" && g.percent(15) {
		// clang assembles an unaligned field from bytes, which invites one load and one check.
		g.emit("r0 = 0")
		for _, i := range g.random.Perm(min(size, pick(g, 2, 4, longestRun))) {
			g.emit("r1 = *(u8 *)%s; r1 <<= %d; r0 |= r1", at(base, high-1-i), 8*i)
		}
		g.mix("r0")
		return
	}
	count := g.between(1, 4)
	last := g.random.IntN(count)
	for i := range count {
		width := g.width(high - low)
		offset := pick(g, low, g.between(low, high-width))
		if i == last {
			offset = high - width
		}
		g.touch(base, offset, width, writable && g.percent(35))
	}
}

// fill writes size bytes of the buffer, in pieces.
func (g *generator) fill(size int) {
	for offset := 0; offset < size; {
		width := g.width(size - offset)
		if size-offset > 24 {
			width = 8
		}
		g.touch("r10", bufferAt+offset, width, true)
		offset += width
	}
}

// readBack adds size bytes of the buffer to the sum, and some after them that must not have changed.
func (g *generator) readBack(size int) {
	for offset := 0; offset <= size && offset < bufferSize; offset += 8 {
		g.reload("r1", bufferAt+offset)
		g.mix("r1")
	}
}

// pointer sets a register to the address of size bytes of the frame, unless it is to be a bad one.
func (g *generator) pointer(register string, offset, size int) {
	if g.percent(70) && g.errs(BadPointer) {
		g.badPointer(register, size)
	} else {
		g.address(register, offset)
	}
}

// badPointer sets a register to where size bytes do not fit, or only just do.
func (g *generator) badPointer(register string, size int) {
	switch g.random.IntN(6) {
	case 0:
		g.address(register, 1-size)
	case 1:
		g.address(register, -513)
	case 2:
		g.constant(register, pick[int64](g, 0, -1, 1<<32))
	case 3:
		g.emit("%s = *(u32 *)%s; %[1]s += %[3]d", register, at("r$ctx", g.layout.end), pick(g, 1, 1, 0)-size)
	case 4:
		g.emit("%s = r$ctx; %[1]s += %d", register, g.layout.size+pick(g, 1, 1, 0)-size)
	default:
		g.emit("%s = globals ll; %[1]s += %d", register, globalsSize+1-size)
	}
}

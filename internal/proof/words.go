package proof

import (
	"fmt"
	"math"
	"math/bits"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

const (
	nullFix      = "check it first: if (!p) return ...;"
	sizeFix      = "make the size or the offset smaller, or the buffer larger"
	truncatedFix = "keep the pointer in a pointer or a long, not an int or a __u32"
	indirectFix  = "call the function by name, or choose between calls with a switch"
)

func byteCount(n int64) string {
	if n == 1 {
		return "1 byte"
	}
	return fmt.Sprint(n, " bytes")
}

func bytesAre(n int64) string {
	if n == 1 {
		return "1 byte is"
	}
	return fmt.Sprint(n, " bytes are")
}

// offsetRange words where pointer+extra can be, as in "4" or "0..252".
func offsetRange(pointer *value, extra int64) string {
	if pointer.kind != Input {
		extra += int64(pointer.offset)
	}
	switch {
	case !pointer.bounded():
		return "anything"
	case pointer.isConst():
		return fmt.Sprint(pointer.SMin() + extra)
	}
	return fmt.Sprintf("%d..%d", pointer.SMin()+extra, pointer.SMax()+extra)
}

// offsetText is offsetRange as a suffix, as in "+4" or "+(0..252)".
func offsetText(pointer *value, extra int64) string {
	switch text := offsetRange(pointer, extra); {
	case !pointer.isConst():
		return "+(" + text + ")"
	case text[0] == '-':
		return text
	default:
		return "+" + text
	}
}

// regionName words what a pointer points into.
func (p *prover) regionName(v *value) string {
	switch v.kind {
	case Input:
		return "the input"
	case Stack:
		return "the stack"
	case Packet, PacketEnd:
		return "the packet"
	case Metadata:
		return "the metadata"
	case Function:
		return p.functions[v.region].name
	}
	return p.typeOf(v).Name
}

// describe words what is known of a value.
func (p *prover) describe(v *value) string {
	var text string
	switch v.kind {
	case Nothing:
		return "unset"
	case Number:
		return describeNumber(v)
	case Input:
		text = "input" + offsetText(v, 0)
	case Stack:
		text = "fp" + offsetText(v, 0)
	case Packet, Metadata:
		text = fmt.Sprintf("%s%s, with %s proved", strings.TrimPrefix(p.regionName(v), "the "), offsetText(v, 0), byteCount(max(0, int64(v.room-v.offset))))
	case PacketEnd:
		text = "the packet's end"
	case Memory, Object:
		if text = "a pointer to " + p.regionName(v); !v.atStart() {
			text = fmt.Sprintf("a pointer to offset %s of %s", offsetRange(v, 0), p.regionName(v))
		}
	default:
		text = p.regionName(v)
	}
	if v.is(maybeNull) {
		text += ", or NULL"
	}
	return text
}

func describeNumber(v *value) string {
	switch {
	case v.lost == stale:
		return "an old pointer into the packet"
	case v.lost == released:
		return "a pointer that is no longer valid"
	case v.lost == wasNull && v.isZero():
		return "NULL"
	case v.isConst():
		return fmt.Sprint(v.SMin())
	}
	text := "a number"
	if step := bits.TrailingZeros64(^v.Zeros()); step > 0 && step < 32 {
		text = fmt.Sprint("a multiple of ", uint64(1)<<step)
	}
	switch low := v.Truncate(isa.Width32); {
	case v.bounded():
		return fmt.Sprintf("%s from %d to %d", text, v.SMin(), v.SMax())
	case v.SMin() >= 0:
		return text + " that may be huge"
	case v.SMax() < 1<<40:
		return fmt.Sprintf("%s up to %d, which may be hugely negative", text, v.SMax())
	case low.UMax() < math.MaxInt32:
		return fmt.Sprintf("%s whose low 32 bits are from %d to %d, but whose high ones are unknown", text, low.UMin(), low.UMax())
	}
	return text + " without bounds"
}

// notAPointer words a number that is used as a pointer, and the likely remedy.
func (p *prover) notAPointer(v *value) (what, fix string) {
	switch {
	case v.lost == stale:
		return "a pointer from before a call that may have moved the packet", "load data and data_end from the context again after the call, and repeat the check"
	case v.lost == released:
		return "a pointer that has been released", "finish with it before releasing it, and release it once"
	case v.lost == truncated:
		return "a pointer that was cut to 32 bits", truncatedFix
	case v.lost == wasNull:
		return "a pointer that is NULL on this path", "use it only where the check has found it not to be NULL"
	case v.isZero():
		return "NULL", "make the pointer point to something on every path"
	case v.lost == unsaved:
		return "stack bytes that hold no known pointer", "initialise the pointer on every path, and do not index an array of pointers with a variable"
	case p.target.Context == nil:
		return "a number", "a pointer that was stored outside the stack comes back as a number: keep an offset there instead"
	}
	return "a number", "read the kernel's or a process's memory with bpf_probe_read_kernel, bpf_probe_read_user or BPF_CORE_READ; a pointer that was kept in a map comes back as a number"
}

// indexFix suggests how to bound a number, or the variable part of a pointer.
func (p *prover) indexFix(v *value) string {
	switch {
	case v.lost == untracked:
		return "Linux does not follow the result of /, % or a shift by a variable: mask the result (i & (N - 1)), or test it after barrier_var(i)"
	case v.lost == widened:
		return "the loop may run any number of times: check the variable's bounds inside it"
	case v.lost == unsaved && v.checked == 0:
		return "check the value after it is loaded, and use that same copy; without -O2, compilers reload it from the stack"
	case v.SMin() < 0 && v.SMin() >= -MaxErrno && v.checked == 0:
		return "test first that it is not negative, as the result of a helper that failed is"
	case v.SMin() < 0 && v.checked != 0:
		return "the check lets a negative number through: make the variable unsigned, or also test that it is >= 0"
	case v.checked != 0:
		return "tighten the check: compare with a constant, and mind that the last element is at N - 1"
	}
	return "check it against a constant first, as an unsigned number: if (i >= N) return ...;"
}

// unbounded refuses an access to what through a pointer whose offset may be anything.
func (p *prover) unbounded(pointer *value, a access, what string) *Refusal {
	return Refuse(p.indexFix(pointer), "%s, but the offset has no useful bounds", a.of(what))
}

// boundsFix suggests a remedy for an access that does not fit.
func (p *prover) boundsFix(pointer *value, a access) string {
	switch {
	case !pointer.isConst():
		return p.indexFix(pointer)
	case a.upTo:
		return "limit the size to that of the buffer: if (size > sizeof(buffer)) size = sizeof(buffer);"
	}
	return sizeFix
}

func (p *prover) logf(format string, args ...any) {
	if p.options.Log != nil {
		fmt.Fprintf(p.options.Log, format+"\n", args...)
	}
}

// logStep logs an instruction, with what is known of the registers that it reads.
func (p *prover) logStep(ins *instruction) {
	if line := p.object.LineAt(int(ins.index)); line != nil && line.Index == int(ins.index) {
		p.logf("        ; %s", p.cite(p.pc))
	}
	var known []string
	for rest := uint16(ins.reads & allRegisters); rest != 0; rest &= rest - 1 {
		r := isa.Register(bits.TrailingZeros16(rest))
		v := p.register(r)
		text := p.describe(v)
		if v.kind == Number {
			text = v.String()
		}
		known = append(known, fmt.Sprintf("r%d: %s", r, text))
	}
	p.logf("%s", strings.TrimRight(fmt.Sprintf("%7d %-40s %s", ins.index, p.format(p.pc), strings.Join(known, "; ")), " "))
}

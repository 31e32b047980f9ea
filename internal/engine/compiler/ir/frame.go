package ir

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A Frame is the function itself, or one inlined call.
type Frame struct {
	Function *link.Function
	ID       int32 // in Func.Frames
	Caller   *Frame
	CallAt   int // the index of the call in Caller
	Depth    int // below the Func's own frame

	// Promoted holds the bytes that are kept in values instead of memory, and Pinned those that must not be.
	Promoted, Pinned Bytes
	// Reached holds the bytes that something other than a FrameRead or FrameWrite
	// may access. The Func is right only if none of them is Promoted.
	Reached Bytes
	// Mapped is set if generated code keeps the frame in the region table. Go puts
	// any other exposed frame there for as long as it serves the code.
	Mapped bool
}

// At returns the frame that is live at depth while f is, or nil.
func (f *Frame) At(depth int) *Frame {
	for f != nil && f.Depth != depth {
		f = f.Caller
	}
	return f
}

// Bytes is a set of the bytes of a frame.
type Bytes [sandbox.FrameSize / 64]uint64

// Span returns the bytes from start up to end.
func Span(start, end int) (span Bytes) {
	for i := range span {
		if from, to := max(start-64*i, 0), min(end-64*i, 64); from < to {
			span[i] = ^uint64(0) >> (64 - (to - from)) << from
		}
	}
	return span
}

// WholeFrame holds every byte.
var WholeFrame = Span(0, sandbox.FrameSize)

// Add adds the bytes of other to b.
func (b *Bytes) Add(other Bytes) {
	for i := range b {
		b[i] |= other[i]
	}
}

// Remove takes the bytes of other out of b.
func (b *Bytes) Remove(other Bytes) {
	for i := range b {
		b[i] &^= other[i]
	}
}

// Overlaps reports whether some byte is in both sets.
func (b *Bytes) Overlaps(other Bytes) bool {
	for i := range b {
		if b[i]&other[i] != 0 {
			return true
		}
	}
	return false
}

// Hull returns the least span that holds b.
func (b *Bytes) Hull() (start, end int) {
	for i, word := range b {
		if word != 0 {
			if end == 0 {
				start = 64*i + bits.TrailingZeros64(word)
			}
			end = 64*i + bits.Len64(word)
		}
	}
	return start, end
}

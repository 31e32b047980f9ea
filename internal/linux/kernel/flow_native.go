package kernel

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

var (
	aProgram      Program
	programEntry  = build.FieldOf(&aProgram, &aProgram.entry)
	programObject = build.FieldOf(&aProgram, &aProgram.object)
)

func (b *body) tailCall() {
	if b.PrepareJump() {
		onEachMap((*body).jumpThrough)(b)
	}
}

func (b *body) jumpThrough(m *Map) {
	empty := b.Label(0)
	next := m.Ref(b.Call).Object([]build.Value{b.Arg(2).Uint32()}, empty).Container(programObject)
	entry := next.Get(programEntry).Acquire(build.At(0, 8))
	b.Require(entry.IsNot(0))
	b.Require(b.get(runLock).Is(0)) // or the dynamic region that keeps its memory alive would be overwritten
	b.Jump(entry)
	b.Bind(empty)
	b.Return(b.Const(abi.ENOENT.R0()))
}

// loop leaves nothing to Go, which could reach all of the stack through the callback.
func (b *body) loop() {
	callback, ok := b.Specialize(b.Arg(1)).Constant()
	if !ok || !b.IsCallback(callback) {
		return
	}
	count, done := b.Arg(0).Uint32(), b.Label(0)
	b.ReturnIf(b.Arg(3).IsNot(0), b.Const(abi.EINVAL.R0()))
	b.ReturnIf(count.AtMost(maxLoops).Not(), b.Const(abi.E2BIG.R0()))
	b.Count(count, done, func(i build.Value) {
		b.ReturnIf(b.CallBack(callback, i, b.Arg(2)).IsNot(0), i.Plus(1))
	})
	b.Bind(done)
	b.Return(count)
}

// setIterator writes the halves apart, as the program reads them.
func (b *body) setIterator(last, end build.Value) {
	b.Write(b.Arg(0), 4, last)
	b.Write(b.Arg(0).Plus(4), 4, end)
}

func (b *body) iterNumNew() {
	b.changes(iteratorSize)
	start, end := b.Arg(1).Int32(), b.Arg(2).Int32()
	b.Require(end.Sub(start).AtMost(maxLoops))
	b.setIterator(start.Minus(1), end)
	b.succeed()
}

func (b *body) iterNumNext() {
	b.changes(iteratorSize)
	next, end := b.Read(b.Arg(0), 4)[0].Plus(1), b.Read(b.Arg(0).Plus(4), 4)[0]
	b.If(end.Int32().LeSigned(next.Int32()), b.iterNumDestroy)
	b.Write(b.Arg(0), 4, next)
	b.Return(b.Arg(0))
}

func (b *body) iterNumDestroy() {
	b.changes(iteratorSize)
	b.setIterator(b.Const(0), b.Const(0))
	b.succeed()
}

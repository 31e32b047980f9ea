package disasm

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// isBare reports whether an object is only instructions, and did not come from an ELF file.
func isBare(o *object.Object) bool { return o.Functions[0].Section == "" }

// instructions yields the index of each instruction of f, and of each slot that is none.
func instructions(o *object.Object, f *object.Function) iter.Seq[int] {
	return func(yield func(int) bool) {
		for at := f.Start; at < f.End && yield(at); at++ {
			if form := isa.FormAt(o.Code, at); form != nil {
				at += form.Slots() - 1
			}
		}
	}
}

// ErrNoFunction matches the error for an [Options.Program] that names nothing.
var ErrNoFunction = errors.New("there is no function")

// A selection is the part of an object that is printed.
type selection struct {
	functions []*object.Function // in order
	used      map[int]bool       // by Ref
}

// choose returns the named function or section with all that it can reach, or else everything.
func choose(o *object.Object, name string) (selection, error) {
	w := walk{Object: o, reached: map[*object.Function]bool{}, used: map[int]bool{}}
	var all []string
	for i := range o.Functions {
		f := &o.Functions[i]
		if all = append(all, f.Name); name == "" || f.Name == name || f.Section == name {
			w.reach(f.Start)
		}
	}
	if len(o.Functions) == 0 {
		return selection{}, object.ErrNoCode
	} else if len(w.pending) == 0 {
		return selection{}, fmt.Errorf("%w named %q: choose from %s", ErrNoFunction, name, strings.Join(all, ", "))
	}
	for ref := range o.Refs {
		if name == "" {
			w.use(ref)
		}
	}
	for i := 0; i < len(w.pending); i++ {
		for at := range instructions(o, w.pending[i]) {
			if target, ok := o.Code[at].Target(at); ok {
				w.reach(target)
			} else if ref, ok := o.RefAt(at); ok {
				w.use(ref)
			}
		}
	}
	slices.SortFunc(w.pending, func(a, b *object.Function) int { return a.Start - b.Start })
	return selection{w.pending, w.used}, nil
}

type walk struct {
	*object.Object
	pending []*object.Function
	reached map[*object.Function]bool
	used    map[int]bool
}

func (w *walk) reach(index int) {
	if f := w.FunctionAt(index); f != nil && !w.reached[f] {
		w.reached[f], w.pending = true, append(w.pending, f)
	}
}

func (w *walk) use(ref int) {
	if w.used[ref] {
		return
	}
	w.used[ref] = true
	for _, pointer := range w.Refs[ref].Pointers {
		if pointer.Ref == object.InCode {
			w.reach(int(pointer.Addend))
		} else {
			w.use(pointer.Ref)
		}
	}
}

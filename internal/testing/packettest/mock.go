package packettest

import (
	"errors"
	"fmt"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// A Behaviour is what a Mock does.
type Behaviour string

// The behaviours. The last four call the built-in helper first.
const (
	Returns       Behaviour = "returns N"
	Fails         Behaviour = "fails"
	Panics        Behaviour = "panics"
	Wraps         Behaviour = "wraps"
	WritesContext Behaviour = "adds N to the context's field"
	CutsInput     Behaviour = "cuts the input to N bytes" // and leaves the context as it was
	DeletesKey    Behaviour = "deletes its key"
)

// A Mock replaces a helper. Its calls are counted, so an engine cannot skip or repeat one.
type Mock struct {
	Helper    string
	Behaviour Behaviour
	N         int
	Field     int // an offset in the context
}

func (m Mock) String() string {
	return fmt.Sprintf("%s %s (N = %d, field %d)", m.Helper, m.Behaviour, m.N, m.Field)
}

var errMock = errors.New("the mock fails")

func (h *host) mock(m Mock, calls *int) linux.HelperFunc {
	builtin := linux.Builtin(m.Helper)
	return func(call *bpfvm.Call) (uint64, error) {
		*calls++
		switch m.Behaviour {
		case Returns:
			return uint64(m.N), nil
		case Fails:
			return 0, errMock
		case Panics:
			panic(errMock)
		}
		r0, err := builtin(call)
		if err != nil {
			return r0, err
		}
		switch m.Behaviour {
		case WritesContext:
			var field []byte
			if field, err = call.Writable(bpfvm.ContextAddress+uint64(m.Field), 4); err == nil {
				h.order().PutUint32(field, h.order().Uint32(field)+uint32(m.N))
			}
		case CutsInput:
			err = call.SetInput(call.Input()[:min(m.N, len(call.Input()))])
		case DeletesKey:
			err = deleteKey(call)
		}
		return r0, err
	}
}

func deleteKey(call *bpfvm.Call) error {
	m, err := linux.MapArg(call, 0)
	if err != nil {
		return err
	}
	key, err := call.Readable(call.Arg(1), uint64(m.Spec().KeySize))
	if err == nil {
		_ = m.Delete(key) // The key may be absent, or the map an array.
	}
	return err
}

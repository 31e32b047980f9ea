package packettest

import (
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

// A flaw spoils a call of a helper, as a faulty engine might.
type flaw struct {
	name, helper string
	budget       Budget
	spoil        func(call *bpfvm.Call, builtin linux.HelperFunc) (uint64, error)
}

// flawed returns the interpreter, but for the flaw.
func flawed(f flaw) Configuration {
	adjust := func(o *linux.Options) {
		interpreted(o)
		if o.Helpers = maps.Clone(o.Helpers); o.Helpers[f.helper] == nil {
			o.Helpers[f.helper] = func(call *bpfvm.Call) (uint64, error) { return f.spoil(call, linux.Builtin(f.helper)) }
		}
	}
	return Configuration{Name: f.name, Own: adjust, Foreign: adjust, Budget: f.budget}
}

func twice(call *bpfvm.Call, builtin linux.HelperFunc) (uint64, error) {
	r0, err := builtin(call)
	if err == nil {
		_, err = builtin(call)
	}
	return r0, err
}

var flaws = []flaw{
	{"a packet moved twice", "bpf_xdp_adjust_head", Ample, twice},
	{"an event sent twice", "bpf_ringbuf_output", Ample, twice},
	{"an update that is undone", "bpf_map_update_elem", Ample, func(call *bpfvm.Call, builtin linux.HelperFunc) (uint64, error) {
		r0, err := builtin(call)
		if err == nil {
			err = deleteKey(call)
		}
		return r0, err
	}},
	{"a redirect that is not recorded", "bpf_redirect_map", Ample, func(call *bpfvm.Call, builtin linux.HelperFunc) (uint64, error) {
		if call.Arg(2) == 0 {
			return 4, nil
		}
		return builtin(call)
	}},
	{"a fault that is dropped", "bpf_spin_unlock", Ample, func(call *bpfvm.Call, builtin linux.HelperFunc) (uint64, error) {
		r0, _ := builtin(call)
		return r0, nil
	}},
	{"one instruction too many", "bpf_csum_diff", Exact, func(call *bpfvm.Call, builtin linux.HelperFunc) (uint64, error) {
		if err := call.Charge(1); err != nil {
			return 0, err
		}
		return builtin(call)
	}},
}

// exposing returns the first case that shows a flaw.
func exposing(t *testing.T, f flaw) *Case {
	t.Helper()
	for seed := range uint64(3000) {
		c := Generate(seed)
		if !calls(c, f.helper) {
			continue
		}
		r, err := newReferee(c)
		if err != nil {
			t.Fatal(err)
		}
		if r.check(flawed(f), wayOf(c, flawed(f))) != nil {
			return c
		}
	}
	t.Fatal("no case shows it")
	return nil
}

func calls(c *Case, helper string) bool {
	return strings.Contains(strings.Join(c.Programs[0].Lines, "\n"), helper)
}

func TestFlawsAreFound(t *testing.T) {
	for _, f := range flaws {
		t.Run(f.name, func(t *testing.T) {
			c := exposing(t, f)
			f.spoil = func(call *bpfvm.Call, builtin linux.HelperFunc) (uint64, error) { return builtin(call) }
			if err := Compare(c, []Configuration{flawed(f)}); err != nil {
				t.Errorf("the case differs without the flaw too: %v", err)
			}
		})
	}
}

func TestAMismatchIsShrunk(t *testing.T) {
	f := flaws[0]
	mismatch, ok := errors.AsType[*Mismatch](Compare(exposing(t, f), []Configuration{flawed(f)}))
	if !ok {
		t.Fatal("there is no mismatch")
	}
	small := mismatch.Case
	if len(small.Programs[0].Lines) > 10 || len(small.Rounds) != 1 || len(small.Rounds[0].Packets) != 1 || len(small.Maps) > 0 {
		t.Errorf("this is not small:\n%v", mismatch)
	}
	if t.Log(mismatch); !strings.Contains(mismatch.Error(), "\tcall "+f.helper) {
		t.Error("the report lacks the call")
	}
}

package kernel

import (
	"errors"
	"path"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// A Sysctl is the one that is being read or written. The public type explains it.
type Sysctl struct{ Name, Value, Written string }

// onSysctl returns a helper that needs one.
func onSysctl(function func(call, *Sysctl, []byte) (uint64, error)) func(call, []byte) (uint64, error) {
	return func(c call, buffer []byte) (uint64, error) {
		if c.run.setup.Sysctl == nil {
			return 0, errors.New(`the run has no sysctl: give one in linux.RunOptions.Sysctl, or "sysctl" in the setup file`)
		}
		if len(buffer) == 0 {
			return errno(abi.E2BIG)
		}
		return function(c, c.run.setup.Sysctl, buffer)
	}
}

// copyText returns the length of some text, unless it has been cut short.
func copyText[Text string | []byte](to []byte, text Text) (uint64, error) {
	if terminate(to, text) < len(text) {
		return errno(abi.E2BIG)
	}
	return uint64(len(text)), nil
}

func copyValue(to, value []byte) (uint64, error) {
	if clear(to); len(value) == 0 {
		return errno(abi.EINVAL)
	}
	return copyText(to, value)
}

func sysctlGetName(c call, s *Sysctl, to []byte) (uint64, error) {
	const baseName = 1
	if c.Arg(3)&baseName != 0 {
		return copyText(to, path.Base(s.Name))
	}
	return copyText(to, s.Name)
}

func sysctlGetCurrentValue(_ call, s *Sysctl, to []byte) (uint64, error) {
	return copyValue(to, []byte(s.Value))
}

func sysctlGetNewValue(c call, s *Sysctl, to []byte) (uint64, error) {
	if set := c.run.state().newValue; set != nil {
		return copyValue(to, set)
	}
	return copyValue(to, []byte(s.Written))
}

func sysctlSetNewValue(c call, s *Sysctl, value []byte) (uint64, error) {
	switch {
	case s.Written == "":
		return errno(abi.EINVAL)
	case len(value) >= memory.PageSize:
		return errno(abi.E2BIG)
	}
	c.run.state().newValue = append([]byte{}, value...)
	return c.record(value)
}

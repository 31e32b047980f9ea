package abi

import (
	"errors"
	"syscall"

	"github.com/cilium/ebpf"
)

// An Errno is one of Linux's error numbers, or OK.
type Errno int32

// The numbers that maps and helpers return.
const (
	OK              Errno = 0
	EPERM           Errno = 1
	ENOENT          Errno = 2
	ESRCH           Errno = 3
	E2BIG           Errno = 7
	EAGAIN          Errno = 11
	ENOMEM          Errno = 12
	EACCES          Errno = 13
	EFAULT          Errno = 14
	EBUSY           Errno = 16
	EEXIST          Errno = 17
	ENODEV          Errno = 19
	EINVAL          Errno = 22
	ENOSPC          Errno = 28
	ERANGE          Errno = 34
	EDEADLK         Errno = 35
	ENAMETOOLONG    Errno = 36
	ENOMSG          Errno = 42
	ENONET          Errno = 64
	EPROTO          Errno = 71
	EBADFD          Errno = 77
	EPROTOTYPE      Errno = 91
	ENOPROTOOPT     Errno = 92
	EPROTONOSUPPORT Errno = 93
	ESOCKTNOSUPPORT Errno = 94
	EOPNOTSUPP      Errno = 95
	EAFNOSUPPORT    Errno = 97
	EADDRINUSE      Errno = 98
	EALREADY        Errno = 114
	ENOTSUPP        Errno = 524
)

// errnos holds the name of each number, and the errors that it matches. The first is its text.
var errnos = map[Errno]struct {
	name    string
	matches []error
}{
	EPERM:           {"EPERM", []error{syscall.EPERM}},
	ENOENT:          {"ENOENT", []error{ebpf.ErrKeyNotExist, syscall.ENOENT}},
	ESRCH:           {"ESRCH", []error{syscall.ESRCH}},
	E2BIG:           {"E2BIG", []error{errors.New("the map is full, or the index is past its end"), syscall.E2BIG}},
	EAGAIN:          {"EAGAIN", []error{syscall.EAGAIN}},
	ENOMEM:          {"ENOMEM", []error{errors.New("the maps' memory is used up: raise its limit"), syscall.ENOMEM}},
	EACCES:          {"EACCES", []error{syscall.EACCES}},
	EFAULT:          {"EFAULT", []error{syscall.EFAULT}},
	EBUSY:           {"EBUSY", []error{errors.New("a program holds the value's lock"), syscall.EBUSY}},
	EEXIST:          {"EEXIST", []error{ebpf.ErrKeyExist, syscall.EEXIST}},
	ENODEV:          {"ENODEV", []error{syscall.ENODEV}},
	EINVAL:          {"EINVAL", []error{syscall.EINVAL}},
	ENOSPC:          {"ENOSPC", []error{errors.New("the map is full"), syscall.ENOSPC}},
	ERANGE:          {"ERANGE", []error{syscall.ERANGE}},
	EDEADLK:         {"EDEADLK", []error{syscall.EDEADLK}},
	ENAMETOOLONG:    {"ENAMETOOLONG", []error{syscall.ENAMETOOLONG}},
	ENOMSG:          {"ENOMSG", []error{syscall.ENOMSG}},
	ENONET:          {"ENONET", nil}, // which only Linux has
	EPROTO:          {"EPROTO", []error{syscall.EPROTO}},
	EBADFD:          {"EBADFD", []error{errors.New("the socket is of another group")}},
	EPROTOTYPE:      {"EPROTOTYPE", []error{syscall.EPROTOTYPE}},
	ENOPROTOOPT:     {"ENOPROTOOPT", []error{syscall.ENOPROTOOPT}},
	EPROTONOSUPPORT: {"EPROTONOSUPPORT", []error{syscall.EPROTONOSUPPORT}},
	ESOCKTNOSUPPORT: {"ESOCKTNOSUPPORT", []error{syscall.ESOCKTNOSUPPORT}},
	EOPNOTSUPP:      {"EOPNOTSUPP", []error{syscall.EOPNOTSUPP}},
	EAFNOSUPPORT:    {"EAFNOSUPPORT", []error{syscall.EAFNOSUPPORT}},
	EADDRINUSE:      {"EADDRINUSE", []error{syscall.EADDRINUSE}},
	EALREADY:        {"EALREADY", []error{syscall.EALREADY}},
	ENOTSUPP:        {"ENOTSUPP", []error{errors.New("this type of map has no such operation"), ebpf.ErrNotSupported, errors.ErrUnsupported}},
}

// R0 returns the number as a helper does: negated.
func (e Errno) R0() uint64 { return uint64(-int64(e)) }

func (e Errno) Error() string {
	if e == OK {
		return "success"
	}
	return errnos[e].matches[0].Error()
}

// Unwrap returns the host's error of the same meaning, and cilium/ebpf's if it has one.
func (e Errno) Unwrap() []error { return errnos[e].matches }

// Name returns the number's name in C, or "" unless it is one of the above.
func (e Errno) Name() string { return errnos[e].name }

// Package abi has Linux's error numbers, which are the same on every host.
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
	OK           Errno = 0
	EPERM        Errno = 1
	ENOENT       Errno = 2
	E2BIG        Errno = 7
	EAGAIN       Errno = 11
	ENOMEM       Errno = 12
	EACCES       Errno = 13
	EFAULT       Errno = 14
	EBUSY        Errno = 16
	EEXIST       Errno = 17
	EINVAL       Errno = 22
	ENOSPC       Errno = 28
	ERANGE       Errno = 34
	EPROTO       Errno = 71
	EOPNOTSUPP   Errno = 95
	EAFNOSUPPORT Errno = 97
	EALREADY     Errno = 114
	ENOTSUPP     Errno = 524
)

// equivalents holds the errors that each number matches. The first is its text.
var equivalents = map[Errno][]error{
	EPERM:        {syscall.EPERM},
	ENOENT:       {ebpf.ErrKeyNotExist, syscall.ENOENT},
	E2BIG:        {errors.New("the map is full, or the index is past its end"), syscall.E2BIG},
	EAGAIN:       {syscall.EAGAIN},
	ENOMEM:       {errors.New("the maps' memory is used up: raise its limit"), syscall.ENOMEM},
	EACCES:       {syscall.EACCES},
	EFAULT:       {syscall.EFAULT},
	EBUSY:        {errors.New("a program holds the value's lock"), syscall.EBUSY},
	EEXIST:       {ebpf.ErrKeyExist, syscall.EEXIST},
	EINVAL:       {syscall.EINVAL},
	ENOSPC:       {errors.New("the map is full"), syscall.ENOSPC},
	ERANGE:       {syscall.ERANGE},
	EPROTO:       {syscall.EPROTO},
	EOPNOTSUPP:   {syscall.EOPNOTSUPP},
	EAFNOSUPPORT: {syscall.EAFNOSUPPORT},
	EALREADY:     {syscall.EALREADY},
	ENOTSUPP:     {errors.New("this type of map has no such operation"), ebpf.ErrNotSupported, errors.ErrUnsupported},
}

// R0 returns the number as a helper does: negated.
func (e Errno) R0() uint64 { return uint64(-int64(e)) }

func (e Errno) Error() string {
	if e == OK {
		return "success"
	}
	return equivalents[e][0].Error()
}

// Unwrap returns the host's error of the same meaning, and cilium/ebpf's if it has one.
func (e Errno) Unwrap() []error { return equivalents[e] }

var names = map[Errno]string{
	EPERM: "EPERM", ENOENT: "ENOENT", E2BIG: "E2BIG", EAGAIN: "EAGAIN", ENOMEM: "ENOMEM", EACCES: "EACCES", EFAULT: "EFAULT",
	EBUSY: "EBUSY", EEXIST: "EEXIST", EINVAL: "EINVAL", ENOSPC: "ENOSPC", ERANGE: "ERANGE", EPROTO: "EPROTO",
	EOPNOTSUPP: "EOPNOTSUPP", EAFNOSUPPORT: "EAFNOSUPPORT", EALREADY: "EALREADY", ENOTSUPP: "ENOTSUPP",
}

// Name returns the number's name in C, or "" unless it is one of the above.
func (e Errno) Name() string { return names[e] }

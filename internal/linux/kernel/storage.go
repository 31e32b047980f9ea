package kernel

import "github.com/bpfvm/bpfvm/internal/linux/abi"

// This file has the maps that keep a value for each socket, task, inode or cgroup.

// owner returns the key for the one in the second argument: its address, or the cookie of a socket that is ours.
// It is 0 for a socket that is not a full one, which has nowhere to keep a value.
func owner(c call) uint64 {
	address := c.pointer(1)
	if !isSocket(address) {
		return address
	}
	switch s := c.run.socketAt(address); {
	case s == nil:
		return address
	case s.IsFull():
		return s.Cookie
	}
	return 0
}

// storageGet finds a socket's, a task's or another owner's own value.
func storageGet(c call) (_ uint64, err error) {
	const create = 1
	owner, flags := owner(c), c.Arg(3)
	if owner == 0 || flags&^create != 0 {
		return 0, nil
	}
	key := c.run.key64(owner)
	value, e := c.m.Hash.Lookup(key, 0)
	if e != abi.OK && flags == create {
		var initial []byte
		if c.Arg(2) != 0 {
			initial, err = c.readable(2, uint64(c.m.ValueSize))
		} else {
			err = c.charge(c.m.ValueSize)
		}
		if err != nil {
			return 0, err
		}
		value, e = c.m.Hash.Ensure(key, initial, 0)
	}
	return c.m.lendIfFound(c, value, e)
}

func storageDelete(c call) (uint64, error) {
	owner := owner(c)
	if owner == 0 {
		return errno(abi.EINVAL)
	}
	return outcome(c.m.Hash.Delete(c.run.key64(owner)))
}

func getLocalStorage(c call) (uint64, error) {
	r := c.run
	value, e := c.m.Hash.Ensure(r.key64(r.setup.Task.CgroupID), nil, r.setup.CPU)
	return c.m.lendIfFound(c, value, e)
}

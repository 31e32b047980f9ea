package memory

import (
	"bytes"
	"cmp"
	"hash/crc32"
	"path"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// describeText lets text stand for the structs that hold a file's name, with all that they link to.
func (b *Builder) describeText(at, text string, t btf.Type, data []byte) (bool, error) {
	var fields marshal.Optional
	switch kind, _, _ := strings.Cut(t.TypeName(), "___"); kind {
	case "qstr":
		fields = marshal.Optional{"len": len(text), "name": Object{Value: text}}
	case "dentry":
		parent, err := b.dentry(at, path.Dir(path.Join("/", text)))
		if err != nil {
			return true, err
		}
		fields = marshal.Optional{"d_name": path.Base(text), "d_iname": path.Base(text), "d_parent": parent}
	case "file":
		const regular = 0o100644
		fields = marshal.Optional{"f_path": text, "f_inode": marshal.Optional{"i_mode": regular, "i_ino": crc32.ChecksumIEEE([]byte(text))}}
	case "path":
		dentry, err := b.dentry(at, path.Join("/", text))
		if err != nil {
			return true, err
		}
		fields = marshal.Optional{"dentry": dentry, "mnt": b.rootMount(at)}
	default:
		return false, nil
	}
	return true, b.Encode(at, fields, t, data, false)
}

// dentry returns the address of the directory entry for a clean, absolute name. The root is its own parent.
func (b *Builder) dentry(at, name string) (address uint64, err error) {
	for address, known := range b.paths {
		if known == name {
			return address, nil
		}
	}
	var parent uint64
	if name != "/" {
		if parent, err = b.dentry(at, path.Dir(name)); err != nil {
			return 0, err
		}
	}
	address, data, err := b.blank("dentry", name)
	if err != nil {
		return 0, marshal.ErrorAt(at, err)
	}
	if parent == 0 {
		parent = address
	}
	b.remember(address, name)
	b.Describe(data, "dentry", marshal.Optional{"d_name": path.Base(name), "d_iname": path.Base(name), "d_parent": parent})
	return address, nil
}

// rootMount returns the address of the one struct vfsmount, which is inside a struct mount that is its own parent.
func (b *Builder) rootMount(at string) uint64 {
	const name = "" // which no dentry has
	offset, _, _ := b.Locate("mount", "mnt")
	for address, known := range b.paths {
		if known == name {
			return address + uint64(offset)
		}
	}
	root, _ := b.dentry(at, "/") // The caller has built it.
	address, data, err := b.blank("mount", name)
	if err != nil {
		return 0
	}
	b.remember(address, name)
	b.Describe(data, "mount", marshal.Optional{"mnt_parent": address, "mnt_mountpoint": root})
	b.Describe(data[offset:], "vfsmount", marshal.Optional{"mnt_root": root})
	return address + uint64(offset)
}

func (b *Builder) remember(address uint64, name string) {
	if b.paths == nil {
		b.paths = map[uint64]string{}
	}
	b.paths[address] = name
}

// blank adds zeros with room for a kind of struct, whether or not the object has a layout for it.
func (b *Builder) blank(kind, path string) (uint64, []byte, error) {
	return b.allocate(sized{Object: Object{Value: []string{kind, path}}, size: b.SizeOf(kind)})
}

// SizeOf returns the size of the struct with a name, or 0.
func (t *Types) SizeOf(name string) int {
	if size := marshal.SizeFor(nil, t.Named(name)); size <= maxObjectSize {
		return max(size, 0)
	}
	return 0
}

// Describe sets those of some fields that the object has a layout for, in the struct with a name that data starts with.
func (b *Builder) Describe(data []byte, name string, fields marshal.Optional) {
	if size := b.SizeOf(name); size > 0 && size <= len(data) {
		_ = b.Encode(name, fields, b.Named(name), data[:size], false) // What does not suit is left out.
	}
}

// PathOf returns the name of the file that the struct path at the start of data stands for.
func (b *Builder) PathOf(data []byte) (name string, ok bool) {
	const usualOffset, maxName = 8, 255
	dentry, ok := b.Number(data, "path", "dentry")
	if !ok && len(data) >= usualOffset+8 {
		dentry = sandbox.Decode(data[usualOffset:][:8], b.order())
	}
	for len(name) < PageSize {
		_, earlier := b.store.find(dentry)
		if known := cmp.Or(b.paths[dentry], earlier); known != "" {
			return path.Join(known, name), true
		}
		text, ok := b.Number(b.Find(dentry), "dentry", "d_name.name")
		if !ok {
			return "", false
		}
		part := b.Find(text)
		part, _, _ = bytes.Cut(part[:min(len(part), maxName)], []byte{0})
		parent, _ := b.Number(b.Find(dentry), "dentry", "d_parent")
		if parent == dentry {
			break
		}
		if name, dentry = "/"+string(part)+name, parent; parent == 0 {
			break
		}
	}
	return path.Join("/", name), true
}

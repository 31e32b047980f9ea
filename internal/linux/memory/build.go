package memory

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
)

// Limits on what a value can make us allocate and walk.
const (
	maxObjectSize = 16 << 20
	maxBuilt      = 128 << 20
	maxLinks      = 1000
	// Text stands for a file, which has a path, which has a dentry, which has a name. Odd types could go on for ever.
	maxTextDepth = 4
)

// An Object says more about a value than its place does. The public type explains it.
type Object struct {
	Type    string
	Address uint64
	User    bool
	Socket  uint64
	Value   any
}

// AsObject returns the Object that a value is, in Go or in JSON, unless it names fields of the type that is expected.
func AsObject(value any, expected btf.Type) (o Object, ok bool, err error) {
	if v, object := reflect.ValueOf(value), reflect.TypeFor[Object](); v.Kind() == reflect.Struct && v.CanConvert(object) {
		return v.Convert(object).Interface().(Object), true, nil
	}
	keys, _ := value.(map[string]any)
	isOwn := true
	for key, given := range keys {
		var failure error
		switch isOwn = isOwn && marshal.HasField(expected, key); key {
		case "value":
			o.Value = given
		case "address":
			o.Address, failure = marshal.Word(given)
		case "socket":
			o.Socket, failure = marshal.Word(given)
		case "type":
			if o.Type, ok = given.(string); !ok {
				return o, false, nil
			}
		case "user":
			if o.User, ok = given.(bool); !ok {
				return o, false, nil
			}
		default:
			return o, false, nil
		}
		err = cmp.Or(err, marshal.ErrorAt(key, failure))
	}
	if isOwn && (o.Type == "" || o.Value == nil) || keys["value"] == nil && keys["socket"] == nil {
		return o, false, nil
	}
	return o, true, err
}

// A Builder lays values out in a Space. Where a pointer is given a value that is
// not a number, it builds that value too, and stores the address.
type Builder struct {
	Space
	*Types
	// SocketAt returns the address of the socket with a cookie.
	SocketAt func(cookie uint64) (uint64, error)

	base         uint64 // of what it builds for the kernel
	kernel, user uint64 // how much it has built for each
	total        int
	inUser       bool // whether what is being built is in the process
	links        int  // how many pointers lead to it
	texts        int  // how many of the structs that lead to it were given as text
	built        map[identity]uint64
	paths        map[uint64]string // by the address of a dentry
}

// An identity makes a Go map that is used twice, or that holds itself, one object.
type identity struct {
	fields uintptr
	typ    btf.Type
}

// Reset empties the builder. Objects of the kernel's will lie from base on.
func (b *Builder) Reset(types *Types, base uint64) {
	b.Clear()
	*b = Builder{Space: b.Space, Types: types, base: base}
}

// Encode stores a value of a type, which may be nil, in data. inUser says that untyped text and what follows it is the process's.
func (b *Builder) Encode(path string, value any, t btf.Type, data []byte, inUser bool) error {
	defer func(before bool) { b.inUser = before }(b.inUser)
	b.inUser = inUser
	return marshal.Encoder{Intercept: b.intercept}.Encode(path, value, t, data, b.order())
}

// Bytes returns a value as the bytes of a type. Without a type, the value's own shape gives one.
func (b *Builder) Bytes(path string, value any, t btf.Type, inUser bool) ([]byte, error) {
	o, err := b.unwrap(value, t, inUser)
	if err != nil {
		return nil, marshal.ErrorAt(path, err)
	}
	data := make([]byte, o.size)
	return data, b.fill(path, o, data)
}

// A sized is an Object with its type worked out.
type sized struct {
	Object
	typ  btf.Type
	size int
}

// Word is the type of a number or a pointer of which no more is known.
var Word = &btf.Int{Name: "unsigned long", Size: 8}

var char = &btf.Int{Name: "char", Size: 1}

func (b *Builder) unwrap(value any, t btf.Type, inUser bool) (sized, error) {
	if t != nil {
		t = b.Complete(t)
	}
	given, ok, err := AsObject(value, t)
	if !ok {
		given = Object{User: inUser, Value: value}
	} else if given.User = given.User || inUser && given.Type == "" && !InKernel(given.Address); given.Type != "" && err == nil {
		t, err = b.Require(given.Type)
	}
	o := sized{Object: given}
	if err != nil || o.Value == nil {
		return o, err
	}
	if o.typ, err = b.typeFor(o.Value, t); err != nil {
		return o, err
	}
	if o.size = marshal.SizeFor(o.Value, o.typ); o.size < 0 || o.size > maxObjectSize {
		return o, fmt.Errorf("it cannot be built: its type has no size, or one of over %d bytes", maxObjectSize)
	}
	return o, nil
}

// typeFor returns the type of a value that a pointer to t points to. Text and lists are arrays of t, and t may be nil or void.
func (b *Builder) typeFor(value any, t btf.Type) (btf.Type, error) {
	_, isText := value.(string)
	_, isRaw, _ := marshal.Raw(value)
	_, isList := marshal.Elements(value)
	fields, isStruct := marshal.FieldsOf(value)
	switch under := btf.UnderlyingType(t).(type) {
	case *btf.Array:
		return t, nil
	case *btf.Fwd:
		if _, optional := value.(marshal.Optional); isStruct && !isRaw && !optional && len(fields) > 0 {
			return nil, fmt.Errorf("the object reads no field of struct %s, so it has no layout for it: leave the fields out, or give the kernel's types", under.Name)
		}
		fields, t = nil, nil
	case *btf.Void, *btf.FuncProto:
		t = nil
	}
	switch {
	case isRaw && !marshal.HasField(t, "hex"), isText && marshal.Members(t) == nil && !isAddress(value, t):
		return &btf.Array{Type: char}, nil
	case isList:
		return &btf.Array{Type: cmp.Or[btf.Type](t, Word)}, nil
	case t != nil:
		return t, nil
	case isStruct && len(fields) == 0:
		return &btf.Struct{}, nil
	case isStruct:
		return b.withFields(fields)
	}
	return Word, nil
}

// isAddress reports whether text is better taken for a number, since it is the value of a type that is wider than a character.
func isAddress(text any, t btf.Type) bool {
	if t == nil {
		return false
	}
	size, _ := btf.Sizeof(t)
	_, isEnum := btf.As[*btf.Enum](t)
	_, err := marshal.Integer(text)
	return size > 1 && (err == nil || isEnum)
}

func (b *Builder) fill(path string, o sized, data []byte) error {
	if o.Value == nil {
		return nil
	}
	return b.Encode(path, o.Value, o.typ, data[:o.size], o.User)
}

// Place builds what a pointer to t is to point to, and returns its address. t may be nil.
func (b *Builder) Place(path string, value any, t btf.Type, inUser bool) (uint64, error) {
	o, err := b.unwrap(value, t, inUser)
	switch {
	case err != nil:
		return 0, marshal.ErrorAt(path, err)
	case o.Socket != 0 && b.SocketAt == nil:
		return 0, marshal.ErrorAt(path, errors.New("it cannot point to a socket"))
	case o.Socket != 0:
		address, err := b.SocketAt(o.Socket)
		return address, marshal.ErrorAt(path, err)
	case o.Value == nil:
		return o.Address, nil
	}
	var id identity
	if v := reflect.ValueOf(o.Value); v.Kind() == reflect.Map && o.Address == 0 {
		if id = (identity{v.Pointer(), o.typ}); b.built[id] != 0 {
			return b.built[id], nil
		}
	}
	address, data, err := b.allocate(o)
	if err != nil {
		return 0, marshal.ErrorAt(path, err)
	}
	if _, isOurs := o.Value.(marshal.Optional); id.fields != 0 && !isOurs { // ours may be collected, and their addresses reused
		if b.built == nil {
			b.built = map[identity]uint64{}
		}
		b.built[id] = address
	}
	b.links++
	defer func() { b.links-- }()
	return address, b.fill(path, o, data)
}

func (b *Builder) allocate(o sized) (address uint64, data []byte, err error) {
	size := o.size
	if address = o.Address; address == 0 {
		next, base := &b.kernel, b.base
		if o.User {
			next, base = &b.user, UserObjects
		}
		size = (size + PageSize) &^ (PageSize - 1)
		address, *next = base+*next+PageSize, *next+PageSize+uint64(size)
	}
	if b.total += size; b.total > maxBuilt || b.links > maxLinks {
		return 0, nil, fmt.Errorf("objects may take %d MiB together, and be linked %d deep", maxBuilt>>20, maxLinks)
	}
	data = make([]byte, size)
	return address, data, b.Add(address, data)
}

// intercept takes over the values that stand for other objects.
func (b *Builder) intercept(path string, value any, t btf.Type, data []byte) (bool, error) {
	if text, ok := value.(string); ok && marshal.Members(t) != nil {
		if len(text) >= PageSize || b.texts == maxTextDepth {
			return true, fmt.Errorf("%s: a file's name must be under %d bytes, and the structs that hold it nested as in Linux", path, PageSize)
		}
		b.texts++
		defer func() { b.texts-- }()
		return b.describeText(path, text, t, data)
	}
	var target btf.Type
	inUser := b.inUser
	switch t := t.(type) {
	case *btf.Pointer:
		tag, isTagged := t.Target.(*btf.TypeTag)
		target, inUser = t.Target, inUser || isTagged && tag.Value == "user"
	case *btf.Int: // as a register is
	default:
		return false, nil
	}
	raw, isRaw, _ := marshal.Raw(value)
	_, isBytes := value.([]byte)
	if _, err := marshal.Integer(value); err == nil || len(data) != 8 || isRaw && !isBytes && len(raw) == len(data) {
		return false, nil
	}
	address, err := b.Place(path, value, target, inUser)
	sandbox.Encode(data, address, b.order())
	return true, err
}

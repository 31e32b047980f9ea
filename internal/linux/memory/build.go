package memory

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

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
	// TakesText has text be text even if it spells a number, unless that is in hex.
	TakesText bool

	store *Store
	owner Owner

	total   int
	inUser  bool // whether what is being built is in the process
	links   int  // how many pointers lead to it
	texts   int  // how many of the structs that lead to it were given as text
	built   map[key]uint64
	repeats map[key]int
	paths   map[uint64]string // by the address of a dentry
	fresh   []Piece           // those that the store has yet to get
}

// An Owner has objects of its own, which values can stand for.
type Owner interface {
	// AddressOf returns that of one of them, or 0 if o is none.
	AddressOf(o Object) (uint64, error)
}

// Reset empties the builder. owner may be nil.
func (b *Builder) Reset(types *Types, store *Store, owner Owner) {
	b.Clear()
	*b = Builder{Space: b.Space, Types: types, store: store, owner: owner}
}

// AddLasting is Add for an object that later runs can read too, once it is published.
func (b *Builder) AddLasting(address uint64, data []byte) error {
	err := b.Add(address, data)
	if err == nil && len(data) > 0 {
		b.fresh = append(b.fresh, Piece{address, data})
	}
	return err
}

// Publish gives the store what has been built, which must not change any more.
func (b *Builder) Publish() {
	if b.fresh != nil {
		b.store.keep(b.fresh, b.paths)
		b.fresh = nil
	}
}

// Find is From, with the objects of earlier runs behind those of this one.
func (b *Builder) Find(address uint64) []byte {
	if data := b.From(address); data != nil {
		return data
	}
	if piece, _ := b.store.find(address); piece.Data != nil {
		return piece.Data[address-piece.Address:]
	}
	return nil
}

// Change is Write, also for an object of an earlier run.
func (b *Builder) Change(address uint64, data []byte) (copied int, ok bool) {
	if b.From(address) == nil {
		piece, _ := b.store.find(address)
		_ = b.Add(piece.Address, piece.Data) // or else the write fails
	}
	return b.Write(address, data)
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
	isList := slices.Contains([]reflect.Kind{reflect.Slice, reflect.Array}, reflect.ValueOf(value).Kind())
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
	var owned uint64
	if err == nil && b.owner != nil {
		owned, err = b.owner.AddressOf(o.Object)
	} else if err == nil && o.Socket != 0 {
		err = errors.New("it cannot point to a socket")
	}
	if err != nil || owned != 0 || o.Value == nil {
		return cmp.Or(owned, o.Address), marshal.ErrorAt(path, err)
	}
	if address := b.built[o.identity()]; address != 0 {
		return address, nil
	}
	address, data, err := b.allocate(o)
	if err != nil {
		return 0, marshal.ErrorAt(path, err)
	}
	b.links++
	defer func() { b.links-- }()
	return address, b.fill(path, o, data)
}

// identity makes a Go map that is used twice, or that holds itself, one object. Other values have none.
func (o *sized) identity() key {
	if _, ok := o.Value.(map[string]any); !ok || o.Address != 0 {
		return key{}
	}
	return key{kind: marshal.TypeName(o.typ), fields: reflect.ValueOf(o.Value).Pointer(), size: o.padded(), user: o.User}
}

func (o *sized) padded() int { return (o.size + PageSize) &^ (PageSize - 1) }

func (b *Builder) allocate(o sized) (address uint64, data []byte, err error) {
	size := o.size
	if o.Address == 0 {
		size = o.padded()
	}
	if b.total += size; b.total > maxBuilt || b.links > maxLinks {
		return 0, nil, fmt.Errorf("objects may take %d MiB together, and be linked %d deep", maxBuilt>>20, maxLinks)
	}
	if address, data = o.Address, make([]byte, size); address == 0 {
		address = b.addressFor(o)
	}
	return address, data, b.AddLasting(address, data)
}

func (b *Builder) addressFor(o sized) uint64 {
	if b.built == nil {
		b.built, b.repeats = map[key]uint64{}, map[key]int{}
	}
	id, alike := o.identity(), key{kind: marshal.TypeName(o.typ), contents: digest(o.Value), size: o.padded(), user: o.User}
	b.repeats[alike]++
	if alike.repeat = b.repeats[alike] - 1; id.fields == 0 {
		return b.store.addressFor([]key{alike}, nil, &b.Space)
	}
	b.built[id] = b.store.addressFor([]key{id, alike}, o.Value, &b.Space)
	return b.built[id]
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
	text, isText := value.(string)
	isText = isText && !strings.HasPrefix(text, "0x") && (b.TakesText && (t == Word || target != nil) || t == Word && b.links > 0)
	if _, err := marshal.Integer(value); err == nil && !isText || len(data) != 8 || isRaw && !isBytes && len(raw) == len(data) {
		return false, nil
	}
	address, err := b.Place(path, value, target, inUser)
	sandbox.Encode(data, address, b.order())
	return true, err
}

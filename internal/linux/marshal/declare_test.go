package marshal

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/isa"
)

const eventHeader = `#ifndef EVENT_H
#define EVENT_H
#define NAME_LEN 5 /* with its NUL */
#define COMM_LEN (NAME_LEN)
typedef unsigned short port;
struct pair { char a; long long b; };
struct bytes { char eight[8]; };

// What the program sends.
struct event {
	const char comm[COMM_LEN];
	unsigned int pid, *where;
	_Bool done;
	struct bytes unaligned;
	port ports[2][3];
	union { unsigned char v4[4]; unsigned __int128 v6; };
	signed char sign;
	struct pair pairs[2 * 0x2];
	struct { short x; } inner;
	struct unknown *other;
	unsigned long long int last;
	char rest[];
};
#endif
`

func none(string) btf.Type { return nil }

func describe(t btf.Type) string {
	members, _ := fields(t, sizeOf(t))
	text := fmt.Sprintln(sizeOf(t))
	for _, m := range members {
		text += fmt.Sprintln(m.name, m.offset, m.width, isSigned(btf.UnderlyingType(m.typ)))
	}
	return text
}

func TestDeclarationsAreLaidOutAsByClang(t *testing.T) {
	if err := cc.Need("clang"); err != nil {
		testenv.Missing(t, "clang")
	}
	program := cc.Programs(fstest.MapFS{"src/event.c": {Data: []byte(eventHeader + "struct event *used;")}})[0]
	object, err := program.Object("clang -target bpfel -O2 -g")
	if err != nil {
		t.Fatal(err)
	}
	spec, err := btf.LoadSpecFromReader(bytes.NewReader(object))
	if err != nil {
		t.Fatal(err)
	}
	want, _ := spec.AnyTypeByName("event")
	for _, text := range []string{eventHeader, strings.ReplaceAll(eventHeader, "\n", "\r\n")} {
		if got, err := Declare(text, none); err != nil || describe(got) != describe(want) {
			t.Errorf("got %s, %v; want %s", describe(got), err, describe(want))
		}
	}
}

func TestDeclarationsKnowLinuxsTypes(t *testing.T) {
	state := &btf.Enum{Name: "state", Size: 4, Values: []btf.EnumValue{{Name: "UP", Value: 1}}}
	declared, err := Declare("struct { __be16 port; int8_t n; bool b; pid_t pid; enum state s; };", func(string) btf.Type { return state })
	if err != nil {
		t.Fatal(err)
	}
	const want = `{"port":80,"n":-1,"b":true,"pid":7,"s":"UP"}`
	if got := ToJSON(declared, []byte{0, 80, 255, 1, 7, 0, 0, 0, 1, 0, 0, 0}, isa.LittleEndian); string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestBadDeclarations(t *testing.T) {
	for text, want := range map[string]string{
		"struct {\nint a: 3; };":                             `line 2 of the declaration: it needs ";", not ":"`,
		"struct { char a; int b; } __attribute__((packed));": "attributes",
		"#pragma pack(1)\nstruct { char a; int b; };":        "#pragma pack",
		"struct {\n#if X\nint a;\n#endif\n};":                "within a struct",
		"struct { dev_t a; };":                               "the type of a is not known",
		"struct { char a[LEN]; };":                           `"LEN" is not a length`,
		"#define A A\nstruct { char a[A]; };":                `"A" is not a length`,
		"struct { long a[4096][4096]; };":                    "16 MiB",
		"struct { int a; /*":                                 "not terminated",
		"struct { int; };":                                   "it needs a name",
		"union { int a; };":                                  "there is no struct",
		strings.Repeat("struct {", 1000):                     "nest",
	} {
		if _, err := Declare(text, none); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzDeclare(f *testing.F) {
	f.Add(eventHeader)
	f.Fuzz(func(_ *testing.T, text string) {
		if t, err := Declare(text, none); err == nil {
			EventToJSON(t, make([]byte, 64), isa.LittleEndian)
		}
	})
}

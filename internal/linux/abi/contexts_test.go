package abi

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

// offsets notes where each member of t starts, and those of its unnamed members.
func offsets(t btf.Type, base int, into map[string]int) {
	for _, m := range marshal.Members(t) {
		if into[m.Name] = base + int(m.Offset.Bytes()); m.Name == "" {
			offsets(m.Type, into[""], into)
		}
	}
}

func TestLayoutsMatchLinuxsHeader(t *testing.T) {
	structs := []*Struct{Sock, TCPSock, XDPSock, xdpMD, skBuff, sockAddr, sockOps, skMsg, skReuseport, skLookup, cgroupDevice, sysctl, sockopt,
		{Name: "bpf_flow_keys", Size: FlowKeysSize}}
	source := "#include <linux/bpf.h>\n"
	for _, s := range structs {
		source += fmt.Sprintf("struct %s a_%[1]s;\n", s.Name)
	}
	path := filepath.Join(t.TempDir(), "contexts.o")
	clang := exec.Command(testenv.Tool(t, "clang-19"), "-target", "bpfel", "-g", "-I/usr/include/x86_64-linux-gnu", "-I/usr/include/aarch64-linux-gnu", "-xc", "-c", "-", "-o", path)
	clang.Stdin = strings.NewReader(source)
	if output, err := clang.CombinedOutput(); err != nil {
		testenv.Missing(t, fmt.Sprintf("Linux's headers: %s", output))
	}
	types, err := btf.LoadSpec(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range structs {
		var theirs *btf.Struct
		if err := types.TypeByName(s.Name, &theirs); err != nil {
			t.Fatal(err)
		}
		want, size := map[string]int{}, int(theirs.Size)
		offsets(theirs, 0, want)
		for _, f := range s.Fields {
			switch at, ok := want[f.Name]; {
			case !ok && f.Offset == size: // The header is older than the field.
				size += f.Size
			case s == sockOps && f.Name == "args": // Its first word is reply, which has other rights.
				at += 4
				fallthrough
			default:
				if !ok || at != f.Offset {
					t.Errorf("%s.%s is at %d, but the header has it at %d (%v)", s.Name, f.Name, f.Offset, at, ok)
				}
			}
		}
		if size != s.Size {
			t.Errorf("struct %s has %d bytes, but the header's has %d", s.Name, s.Size, size)
		}
	}
}

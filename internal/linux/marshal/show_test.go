package marshal

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/isa"
)

func TestShowHasLinuxsOddities(t *testing.T) {
	short := &btf.Int{Name: "short", Size: 2}
	two := func(t btf.Type) btf.Type { return &btf.Array{Type: t, Nelems: 2} }
	holding := func(name string, t btf.Type) btf.Type {
		return &btf.Struct{Name: "s", Size: uint32(sizeOf(t)), Members: []btf.Member{{Name: name, Type: t}}}
	}
	long, data := strings.Repeat("n", 76), []byte{1, 0, 2, 0, 3, 0, 4, 0, 5, 15: 0}
	for _, test := range []struct {
		btf.Type
		Style
		want string
	}{
		{holding("a", &btf.Const{Type: short}), 0, "(struct s){.a = ()1,}"},
		{holding(long, short), 0, "(struct s){." + long + " =1,}"},
		{holding("a", &btf.Float{Name: "float", Size: 4}), 0, "(struct s){<unsupported kind:16>}"},
		{two(&btf.Pointer{Target: short}), 0, "(short *[])0x0004000300020001,0x0004000300020001,]"},
		{two(two(short)), 0, "(short[][])[(short[])[1,2,],(short[])[1,2,],]"},
		{two(two(short)), WithZeros, "(short[][])[1,2,],1,2,],]"},
		{two(holding("a", short)), 0, "(struct s[])[1,},2,},]"},
		{two(holding("a", two(short))), 0, "(struct s[])[(struct s){.a = (short[])[1,2,],},(struct s){.a = (short[])[3,4,],},]"},
	} {
		if got, ok := Show(test.Type, data[:sizeOf(test.Type)], isa.LittleEndian, Compact|test.Style); !ok || string(got) != test.want {
			t.Errorf("got %s, want %s", got, test.want)
		}
	}
}

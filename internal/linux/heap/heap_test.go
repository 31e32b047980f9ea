package heap

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/isa"
)

// walk appends the objects under n in order, and returns how many black nodes each path has.
func walk(t *testing.T, n *node, objects *[]*Object) (black int) {
	if n == nil {
		return 0
	}
	for _, child := range n.child {
		if child != nil && (child.parent != n || child.red && n.red) {
			t.Fatal("a child has another parent, or is red under red")
		}
	}
	black = walk(t, n.child[Left], objects)
	if *objects = append(*objects, n.Object); walk(t, n.child[Right], objects) != black {
		t.Fatal("two paths differ in their black nodes")
	} else if !n.red {
		black++
	}
	return black
}

func TestAContainerKeepsItsOrderAndBalance(t *testing.T) {
	h, head, random := New(isa.LittleEndian, mapstore.NewLimit(1<<30)), make([]byte, 8), rand.New(rand.NewPCG(1, 1))
	var want, got []*Object
	for i := range 5000 {
		if end := Side(random.IntN(2)); len(want) == 0 || random.IntN(100) < 70-i/100 {
			o := h.Allocate(8, 0, nil)
			if err := h.Insert(head, Node{Object: o}, h.End(head, end), end); err != nil {
				t.Fatal(err)
			}
			want = slices.Insert(want, int(end)*len(want), o)
		} else if at := random.IntN(len(want)); h.Remove(head, Node{Object: want[at]}) {
			want = slices.Delete(want, at, at+1)
		}
		got = got[:0]
		if walk(t, h.containerIn(head).root, &got); !slices.Equal(got, want) {
			t.Fatalf("after %d steps it has %d objects in another order than the %d wanted", i, len(got), len(want))
		}
	}
}

func TestALongChainIsFreed(t *testing.T) {
	const length = 200_000
	limit := mapstore.NewLimit(length * (overhead + 8))
	h, link := New(isa.LittleEndian, limit), []mapstore.Field{{Kind: mapstore.KernelPointer, Size: 8}}
	first := make([]byte, 8)
	for field, o := first, h.Allocate(8, 0, link); o != nil; field, o = o.Data, h.Allocate(8, 0, link) {
		_, _, _ = h.Exchange(o, func() (uint64, error) {
			h.order.PutUint64(field, o.Address)
			return 0, nil
		})
	}
	if h.Release(first, link); len(h.things) > 0 || !limit.Take(length*(overhead+8)) {
		t.Errorf("%d objects are left, or their memory is", len(h.things))
	}
}

func TestACopiedTokenIsNothing(t *testing.T) {
	h, field := New(isa.LittleEndian, mapstore.NewLimit(1<<20)), make([]byte, 8)
	if e := h.InitTimer(field, nil); e != 0 {
		t.Fatal(e)
	}
	if e := h.SetCallback(slices.Clone(field), 1); e == 0 {
		t.Error("a copy of a timer's field is that timer")
	}
}

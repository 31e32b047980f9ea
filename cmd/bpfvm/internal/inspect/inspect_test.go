package inspect

import (
	"math/rand/v2"
	"os"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/mutate"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

func TestDamagedDeclarationsAreDescribedOrRefused(t *testing.T) {
	var described, refused int
	for i, name := range []string{"firewall", "tracing", "externs", "legacy", "maps"} {
		original, err := os.ReadFile(testenv.Root(t, "linux", "testdata", "objects", name+".o"))
		if err != nil {
			t.Fatal(err)
		}
		random := rand.New(rand.NewPCG(5, uint64(i)))
		for range 100 {
			spec, err := bpfvm.Parse(mutate.Declarations(t, random, original))
			if err != nil {
				continue
			}
			if _, err := Describe(object.Reveal((*object.Opaque)(spec))); err != nil {
				refused++
			} else {
				described++
			}
		}
	}
	if described == 0 || refused == 0 {
		t.Errorf("%d objects are described and %d refused: the damage misses one of the two", described, refused)
	}
}

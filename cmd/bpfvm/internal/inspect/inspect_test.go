package inspect

import (
	"math/rand/v2"
	"os"
	"strings"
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

func describeObject(t *testing.T, name string) *Report {
	t.Helper()
	spec, err := bpfvm.ReadFile(testenv.Root(t, "linux", "testdata", "objects", name+".o"))
	if err != nil {
		t.Fatal(err)
	}
	report, err := Describe(object.Reveal((*object.Opaque)(spec)))
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func TestBadProgramsAreDescribedToo(t *testing.T) {
	causes := map[string]string{"invalid": "r10 is the frame pointer", "unlinkable": "where no map starts"}
	for _, p := range describeObject(t, "neighbours").Programs {
		if cause := causes[p.Name]; (cause == "") != (p.Error == "") || !strings.Contains(p.Error, cause) {
			t.Errorf("%s: got the error %q, want %q", p.Name, p.Error, cause)
		}
	}
}

func TestObjectOfOnlyMaps(t *testing.T) {
	if r := describeObject(t, "maps_only"); len(r.Programs) != 0 || len(r.Maps) != 1 || r.Maps[0].Name != "shared" {
		t.Errorf("got %+v, want only the map shared", r)
	}
}

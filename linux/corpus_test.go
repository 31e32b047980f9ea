package linux_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testenv"
	"github.com/bpfvm/bpfvm/linux"
)

// refusedSamples have maps that Linux would not create.
var refusedSamples = map[string]string{
	"badrelo.o":    "the value of a map of type Array must have",
	"exposeptr2.o": "the key of a map of type Array must have 4 bytes",
}

func TestCorpusLoads(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Samples(t), "*", "*.o"))
	objects, programs := 0, 0
	for _, path := range paths {
		if filepath.Base(filepath.Dir(path)) == "invalid" {
			continue
		}
		spec, err := bpfvm.ReadFile(path)
		if err != nil {
			t.Error(err)
			continue
		}
		c, err := linux.Load(spec, nil)
		if reason := refusedSamples[filepath.Base(path)]; err != nil || reason != "" {
			if err == nil || reason == "" || !strings.Contains(err.Error(), reason) {
				t.Errorf("%s: got %v, want %q", path, err, reason)
			}
			continue
		}
		_ = c.Close()
		objects, programs = objects+1, programs+len(c.Programs)
	}
	t.Logf("%d objects, %d programs", objects, programs)
}

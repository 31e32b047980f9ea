package linux

import (
	"cmp"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/rules"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/verifier"
)

// Platform returns what makes [verifier.Verify] answer as Linux would answer a
// privileged loader. The options choose the programs and their types, and give the
// constants and the kernel's types, as they do for loading. They may be nil.
func Platform(options *Options) verifier.Platform {
	return platform{cmp.Or(options, &Options{})}
}

type platform struct{ options *Options }

func (p platform) Describe(o *object.Object) (*proof.Description, error) {
	m, err := loader.Read(o)
	if err != nil {
		return nil, err
	}
	if err := p.options.complete(m); err != nil {
		return nil, err
	}
	if len(m.Programs) == 0 {
		return nil, object.CannotChoose("", nil, false)
	}
	return rules.Describe(m, p.options.KernelTypes), nil
}

// prepared is the platform of an object that is being loaded.
type prepared struct {
	manifest *loader.Manifest
	kernel   *btf.Spec
}

func (p prepared) Describe(*object.Object) (*proof.Description, error) {
	return rules.Describe(p.manifest, p.kernel), nil
}

// verify refuses a manifest unless each of its programs is proved safe.
func verify(m *loader.Manifest, options *Options) error {
	return verifier.Check(&verifier.Options{Platform: prepared{m, options.KernelTypes}})((*bpfvm.Spec)(object.Hide(m.Object)))
}

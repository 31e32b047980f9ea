package compiler

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/link"
)

const (
	// inlineAllowance is how much a module may inline beyond its own weight.
	inlineAllowance = 1 << 17
	// It may spend on the native bodies of helpers bodyAllowance, and bodyFactor times its weight.
	bodyAllowance, bodyFactor = 1 << 17, 4

	// A worker is worth starting for minShare of weight, which takes it a millisecond or so.
	maxWorkers, minShare = 8, 512
)

// A share is what one worker is to compile.
type share struct {
	programs  []int
	weight    build.Weight
	allowance build.Allowance
}

// partition shares out the programs and the allowance. It takes no account of
// how many cores there are, so that every machine makes the same code.
func partition(p *link.Program, module *build.Module, settings *Settings) []share {
	weight := module.Weight()
	var total build.Allowance
	if settings.enabled(inline) {
		total.Inline = min(weight+inlineAllowance, maxWeight-weight)
	}
	if settings.enabled(bodies) {
		total.Bodies = min(bodyFactor*weight+bodyAllowance, maxWeight-weight-total.Inline)
	}
	shares := make([]share, max(min(len(p.Entries), int(weight/minShare), maxWorkers), 1))
	var own build.Weight
	for i, entry := range p.Entries {
		lightest := &shares[0]
		for j := range shares {
			if shares[j].weight < lightest.weight {
				lightest = &shares[j]
			}
		}
		its := module.WeightOf(p.Functions[entry])
		lightest.programs, lightest.weight, own = append(lightest.programs, i), lightest.weight+its, own+its
	}
	// Half goes evenly, because a small program may inline much, and half by weight.
	for i := range shares {
		part := (1/float64(len(shares)) + float64(shares[i].weight)/float64(max(own, 1))) / 2
		shares[i].allowance = build.Allowance{Inline: build.Weight(part * float64(total.Inline)), Bodies: build.Weight(part * float64(total.Bodies))}
	}
	return shares
}

package packettest

import (
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

func compiled(o *linux.Options) { o.Engine = bpfvm.Compiler }
func hardened(o *linux.Options) { o.Engine, o.Hardened = bpfvm.Compiler, true }

var hasCompiler = enginetest.Configuration{Engine: bpfvm.Compiler}.Supported()

// configurations returns the ways to load a case. There are too many passes to
// vary each for every case, so the seed chooses.
func configurations(c *Case) []Configuration {
	if !hasCompiler {
		return []Configuration{interpreter}
	}
	var all []Configuration
	add := func(name string, engine func(*linux.Options), budget Budget, settings compiler.Settings) {
		settings.CheckIR = true
		all = append(all, Configuration{Name: name, Own: engine, Foreign: engine, Budget: budget, SetUp: func() func() {
			compiler.Override = &settings
			return func() { compiler.Override = nil }
		}})
	}
	all = append(all, Configuration{Name: "compiler", Own: compiled, Foreign: compiled})
	add("hardened", hardened, Ample, compiler.Settings{})

	random, passes := rand.New(rand.NewPCG(c.Seed, 4)), compiler.PassNames()
	one := random.IntN(len(passes))
	switch random.IntN(8) {
	case 0:
		add("no passes", compiled, Ample, compiler.Settings{Passes: []string{}})
	case 1:
		add("baseline processor", compiled, Ample, compiler.Settings{Baseline: true})
	case 2:
		add("only "+passes[one], compiled, Ample, compiler.Settings{Passes: passes[one : one+1]})
	case 3, 4:
		passes = slices.DeleteFunc(passes, func(string) bool { return random.IntN(3) == 0 })
		add("only "+strings.Join(passes, ", "), compiled, Ample, compiler.Settings{Passes: passes})
	default:
		name := "without " + passes[one]
		add(name, compiled, Ample, compiler.Settings{Passes: slices.Delete(passes, one, one+1)})
	}
	// Finding what a case needs takes a dozen plays.
	if random.IntN(3) == 0 {
		add("exact budget", compiled, Exact, compiler.Settings{})
		add("too small a budget", compiled, TooSmall, compiler.Settings{})
	}
	if slices.ContainsFunc(c.Programs, func(p Program) bool { return p.Foreign }) {
		all = append(all,
			Configuration{Name: "compiled into interpreted", Own: compiled, Foreign: interpreted},
			Configuration{Name: "interpreted into compiled", Own: interpreted, Foreign: compiled},
			Configuration{Name: "compiled into hardened", Own: compiled, Foreign: hardened})
	}
	return all
}

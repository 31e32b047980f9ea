package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm"
)

// A path is what one run executes once the maps are warm. It shows that a case does the program's real work.
type path struct {
	instructions int
	helpers      map[string]int
}

func (c *bpfvmCase) trace() (path, error) {
	runner, err := c.newRunner(0)
	if err != nil {
		return path{}, err
	}
	p := path{helpers: map[string]int{}}
	runner.SetTrace(func(step *bpfvm.Step) {
		if step.Resumed {
			return
		}
		if p.instructions++; step.Helper != "" {
			p.helpers[strings.TrimPrefix(step.Helper, "bpf_")]++
		}
	})
	_, err = runner.Run(c.newInput())
	return p, err
}

// calls lists the helpers by name, each with its number of calls.
func (p path) calls() string {
	var list []string
	for _, name := range slices.Sorted(maps.Keys(p.helpers)) {
		list = append(list, fmt.Sprintf("%d %s", p.helpers[name], name))
	}
	return strings.Join(list, ", ")
}

func (p path) String() string {
	return fmt.Sprintf("%s instructions, and calls %s", count(p.instructions), p.calls())
}

package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime/pprof"
	"time"
)

// A filter is a flag that chooses names by a regular expression. The zero filter allows all.
type filter struct{ pattern *regexp.Regexp }

func (f *filter) allows(name string) bool { return f.pattern == nil || f.pattern.MatchString(name) }

func (f *filter) Set(text string) (err error) {
	f.pattern, err = regexp.Compile(text)
	return err
}

func (f *filter) String() string {
	if f.pattern == nil {
		return ""
	}
	return f.pattern.String()
}

// profiled takes the CPU profile, if one is wanted, of timing alone and not of loading.
func (c *contest) profiled(measure func() (timings, error)) (timings, error) {
	if c.cpuProfile == "" || len(c.loops) == 0 {
		return measure()
	}
	file, err := os.Create(c.cpuProfile)
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	ns, err := measure()
	pprof.StopCPUProfile()
	return ns, errors.Join(err, file.Close())
}

// holdEach runs one loop at a time for long enough to fill a profile, and returns its best time.
func (c *contest) holdEach() (timings, error) {
	best := timings{}
	for i, e := range c.entries {
		n, err := calibrate(c.loops[i], 10*c.slice)
		for start := time.Now(); err == nil && time.Since(start) < c.hold; {
			var took time.Duration
			took, err = c.loops[i](n)
			if ns := float64(took) / float64(n); best[e] == 0 || ns < best[e] {
				best[e] = ns
			}
		}
		if err != nil {
			return nil, fmt.Errorf("%s, %s: %w", e.row, e.column, err)
		}
	}
	return best, nil
}

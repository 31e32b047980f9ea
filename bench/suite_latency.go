package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	"github.com/bpfvm/bpfvm"
)

func init() {
	register(suite{name: "latency", title: "Beside a guest in an endless loop, µs", order: 60, run: runLatency})
}

// A spinner keeps a processor busy until ctx is done.
type spinner func(ctx context.Context) error

type subject struct {
	name  string
	spin  spinner
	guest bool
}

var latencies = []struct {
	title      string
	sample     func(spinner) (time.Duration, error)
	guestsOnly bool
}{
	{"The pauses of a garbage collection", pauseTime, false},
	{"A whole call of runtime.GC", collectionTime, false},
	{"From cancel until RunContext returns", cancellationTime, true},
}

func runLatency(s *session) error {
	samples := 200
	if s.quick {
		samples = 5
	}
	subjects := []subject{
		{name: "nothing running", spin: func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }},
		{name: "a loop in Go", spin: spinInGo},
	}
	for _, engine := range s.engines() {
		program, err := s.load(assemble("loop: r0 += 1; goto loop"), &bpfvm.Options{Engine: engine, Budget: 1 << 60})
		if err == nil {
			spin := func(ctx context.Context) error { _, err := program.RunContext(ctx, nil); return err }
			subjects = append(subjects, subject{engine.String(), spin, true})
		}
		if err := s.excuse(engine.String(), err); err != nil {
			return err
		}
	}
	for _, latency := range latencies {
		chosen := slices.DeleteFunc(slices.Clone(subjects), func(s subject) bool { return latency.guestsOnly && !s.guest })
		micros := make([][]float64, len(chosen))
		for range samples {
			for i, subject := range chosen {
				took, err := latency.sample(subject.spin)
				if err != nil {
					return fmt.Errorf("%s: %w", subject.name, err)
				}
				micros[i] = append(micros[i], float64(took)/1e3)
			}
		}
		t := table{{latency.title, "Median", "90th percentile", "Worst"}}
		for i, m := range micros {
			slices.Sort(m)
			t.add(chosen[i].name, figure(m[samples/2]), figure(m[samples*9/10]), figure(m[samples-1]))
		}
		s.print(t)
	}
	s.note("Each row has %d samples. The pauses include the wait for every goroutine to stop.", samples)
	return nil
}

func spinInGo(ctx context.Context) error {
	var done atomic.Bool
	context.AfterFunc(ctx, func() { done.Store(true) })
	for !done.Load() { //nolint:revive // the loop is the point
	}
	return ctx.Err()
}

// beside calls action while spin runs, and returns how long spin then takes to stop.
func beside(spin spinner, action func()) (time.Duration, error) {
	ctx, cancel := context.WithCancel(context.Background())
	var stopped time.Time
	started, result := make(chan struct{}), make(chan error)
	go func() {
		close(started)
		err := spin(ctx)
		stopped = time.Now()
		result <- err
	}()
	<-started
	time.Sleep(time.Millisecond)
	action()
	canceled := time.Now()
	cancel()
	if err := <-result; !errors.Is(err, context.Canceled) {
		return 0, errors.Join(errors.New("the loop ended before it was canceled"), err)
	}
	return stopped.Sub(canceled), nil
}

func cancellationTime(spin spinner) (time.Duration, error) { return beside(spin, func() {}) }

func collectionTime(spin spinner) (took time.Duration, err error) {
	_, err = beside(spin, func() {
		start := time.Now()
		runtime.GC()
		took = time.Since(start)
	})
	return took, err
}

func pauseTime(spin spinner) (time.Duration, error) {
	var before, after debug.GCStats
	debug.ReadGCStats(&before)
	_, err := beside(spin, runtime.GC)
	debug.ReadGCStats(&after)
	return after.PauseTotal - before.PauseTotal, err
}

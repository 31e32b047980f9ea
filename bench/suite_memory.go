package main

import (
	"bytes"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "memory", title: "Memory of many loads", order: 70, run: runMemory})
}

// A footprint is what the process holds. Only Linux tells of more than the heap.
type footprint struct{ heapKiB, residentKiB, mappings float64 }

func currentFootprint() footprint {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	f := footprint{float64(stats.HeapAlloc) / 1024, missing, missing}
	var pages, resident int
	statm, _ := os.ReadFile("/proc/self/statm")
	if _, err := fmt.Sscan(string(statm), &pages, &resident); err == nil {
		f.residentKiB = float64(resident) * float64(os.Getpagesize()) / 1024
	}
	if maps, err := os.ReadFile("/proc/self/maps"); err == nil {
		f.mappings = float64(bytes.Count(maps, []byte("\n")))
	}
	return f
}

// settledFootprint first lets pools empty and cleanups run.
func settledFootprint() footprint {
	for range 3 {
		debug.FreeOSMemory()
		time.Sleep(10 * time.Millisecond)
	}
	return currentFootprint()
}

func runMemory(s *session) error {
	churned, resident := 100_000, 10_000
	if s.quick {
		churned, resident = 400, 100
	}
	w := workloads.Named("filter")
	open := func() (*bpfvm.Module, error) {
		spec, err := bpfvm.Parse(w.ELF)
		if err != nil {
			return nil, err
		}
		module, err := bpfvm.Load(spec, nil)
		if err != nil {
			return nil, err
		}
		if got, err := runOnce(module, w.Input); got != w.Result || err != nil {
			return nil, wrong(got, w.Result, err)
		}
		return module, nil
	}

	t := table{{"Loaded, run and closed", "Heap, KiB", "Resident, KiB", "Mappings"}}
	record := func(label string, f footprint) {
		t.add(label, figure(f.heapKiB), figure(f.residentKiB), whole(f.mappings))
	}
	record("0", settledFootprint())
	for i := 1; i <= churned; i++ {
		module, err := open()
		if err != nil {
			return err
		}
		module.Close()
		if i%(churned/4) == 0 {
			record(count(i), currentFootprint())
		}
	}
	before := settledFootprint()
	record("after a collection", before)
	s.print(t)

	for range resident {
		module, err := open()
		if err != nil {
			return err
		}
		s.later(module.Close)
	}
	after, n := settledFootprint(), float64(resident)
	s.print(table{
		{"Loaded at once", "Heap each, KiB", "Resident each, KiB", "Mappings added"},
		{count(resident), figure((after.heapKiB - before.heapKiB) / n), figure((after.residentKiB - before.residentKiB) / n), whole(after.mappings - before.mappings)},
	})
	s.note("The program is %s, parsed afresh for each load, and the engine is the %v.", w.Name, defaultEngine())
	return nil
}

package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

// The harness is a file of its own, so the compiler cannot move the workload out of its loop.
const nativeHarness = `
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

unsigned long long run(const unsigned char *, unsigned long long);
static unsigned char input[4096] __attribute__((aligned(64)));

static long long now(void)
{
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000LL + t.tv_nsec;
}

int main(int argc, char **argv)
{
	long n = atol(argv[1]), size = fread(input, 1, sizeof input, stdin);
	unsigned long long result = 0;
	for (long warm = 0; warm <= n / 4; warm++)
		run(input, size);
	long long start = now();
	while (n--)
		result = run(input, size);
	printf("%lld %llu\n", now() - start, result);
	return 0;
}
`

// nativeLoop builds a workload as scalar machine code, in a program that times itself.
func nativeLoop(s *session, w workloads.Workload) (loop, error) {
	executable, err := w.Link("clang -O2 -fno-vectorize -fno-slp-vectorize -fsigned-char", []byte(nativeHarness))
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "bpfvm-bench-")
	if err != nil {
		return nil, err
	}
	s.later(func() error { return os.RemoveAll(dir) })
	path := filepath.Join(dir, w.Name+".exe")
	if err := os.WriteFile(path, executable, 0o700); err != nil {
		return nil, err
	}
	return func(n int) (time.Duration, error) {
		cmd := exec.Command(path, strconv.Itoa(n))
		cmd.Stdin = bytes.NewReader(w.Input)
		output, err := cmd.Output()
		if err != nil {
			return 0, err
		}
		var took time.Duration
		var got uint64
		if _, err := fmt.Sscan(string(output), &took, &got); got != w.Result || err != nil {
			return 0, wrong(got, w.Result, err)
		}
		return took, nil
	}, nil
}

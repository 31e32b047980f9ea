// Package kprobe holds the unit tests of a kprobe, bpf/opens.c. Linux cannot test-run
// one, so they make up the arguments and the task that it sees.
package kprobe

//go:generate clang-19 -target bpfel -O2 -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu -c bpf/opens.c -o bpf/opens.o
//go:generate llvm-strip-19 -g bpf/opens.o

// Package firewall holds the unit tests of an XDP program, bpf/firewall.c. To see their coverage:
//
//	BPFTEST_COVER=coverage.html go test -count=1
package firewall

//go:generate clang-19 -target bpfel -O2 -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu -c bpf/firewall.c -o bpf/firewall.o
//go:generate llvm-strip-19 -g bpf/firewall.o

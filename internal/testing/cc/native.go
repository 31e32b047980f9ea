package cc

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// Both harnesses call run on the input and write the result to the file named
// out, in the machine's byte order. BPF's char is signed, so theirs must be.

const hostedHarness = `
#include <stdio.h>
int main(void)
{
	unsigned long long result = run(input, sizeof input);
	FILE *out = fopen("out", "wb");
	return !out || fwrite(&result, 8, 1, out) != 1 || fclose(out);
}
`

// Debian has no C library for big-endian arm64, so this one makes its own system calls.
const bigEndianHarness = `
static long call(long number, long a, long b, long c, long d)
{
	register long x8 asm("x8") = number, x0 asm("x0") = a, x1 asm("x1") = b, x2 asm("x2") = c, x3 asm("x3") = d;
	asm volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3) : "memory");
	return x0;
}

void _start(void)
{
	enum { OPENAT = 56, WRITE = 64, EXIT = 93, AT_FDCWD = -100, CREATE_FOR_WRITING = 0101 };
	unsigned long long result = run(input, sizeof input);
	long out = call(OPENAT, AT_FDCWD, (long)"out", CREATE_FOR_WRITING, 0600);
	call(EXIT, call(WRITE, out, (long)&result, 8, 0) != 8, 0, 0, 0);
}
`

// RunNative builds the program for this machine, with NATIVE defined, and returns its result.
func (p Program) RunNative() (uint64, error) {
	return p.execute(hostedHarness, binary.NativeEndian, "", "./harness")
}

// RunBigEndian is like RunNative on an emulated big-endian machine.
func (p Program) RunBigEndian() (uint64, error) {
	const flags = "-target aarch64_be-linux-gnu -ffreestanding -nostdlib -static -fuse-ld=lld -mno-outline-atomics"
	return p.execute(bigEndianHarness, binary.BigEndian, flags, "qemu-aarch64_be harness")
}

func (p Program) execute(harness string, order binary.ByteOrder, flags, launch string) (uint64, error) {
	var source strings.Builder
	source.WriteString("unsigned long long run(const unsigned char *, unsigned long long);\n")
	source.WriteString("static unsigned char input[] __attribute__((aligned(8))) = {")
	for _, b := range p.Input {
		fmt.Fprintf(&source, "%d,", b)
	}
	source.WriteString("};\n" + harness)
	compile := "clang -O1 -fsigned-char -fno-strict-aliasing -DNATIVE " + flags + " harness.c " + p.Name + ".c -o harness"
	out, err := p.build(map[string][]byte{"harness.c": []byte(source.String())}, compile, launch)
	if err != nil {
		return 0, err
	}
	return order.Uint64(out), nil
}

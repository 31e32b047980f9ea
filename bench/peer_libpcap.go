//go:build cgo && (linux || darwin)

package main

/*
#cgo CFLAGS: -O2
#cgo linux LDFLAGS: -ldl
#include <dlfcn.h>
#include <stddef.h>

// libpcap is found when the benchmark runs, so that it builds without it.
static unsigned (*bpf_filter)(const void *code, const void *packet, unsigned wire_length, unsigned length);

static int find_bpf_filter(void)
{
	const char *names[] = {"libpcap.so.1", "libpcap.so.0.8", "libpcap.A.dylib"};
	for (size_t i = 0; i < sizeof names / sizeof *names && !bpf_filter; i++) {
		void *library = dlopen(names[i], RTLD_NOW);
		if (library)
			bpf_filter = dlsym(library, "bpf_filter");
	}
	return bpf_filter != NULL;
}

static unsigned long long filter_packets(const unsigned *code, const unsigned char *packets, unsigned size, int count)
{
	unsigned long long sum = 0;
	for (; count > 0; count--, packets += size)
		sum += bpf_filter(code, packets, size, size);
	return sum;
}
*/
import "C"

import (
	"unsafe"

	"github.com/bpfvm/bpfvm/classic"
)

// libpcapPass gives bpf_filter the packets of mixedTraffic, batch of them to each call into C.
func libpcapPass(filter classic.Filter, packets [][]byte, batch int) (pass, error) {
	if C.find_bpf_filter() == 0 {
		return nil, unavailable("libpcap cannot be found")
	}
	// A bpf.RawInstruction is laid out as libpcap's struct bpf_insn is.
	code := (*C.unsigned)(unsafe.Pointer(&filter[0]))
	return func() (sum uint64, _ error) {
		for i := 0; i < len(packets); i += batch {
			sum += uint64(C.filter_packets(code, (*C.uchar)(&packets[i][0]), frameSize, C.int(batch)))
		}
		return sum, nil
	}, nil
}

module github.com/bpfvm/bpfvm/bench

go 1.26.0

require (
	github.com/cilium/ebpf v0.22.0
	github.com/bpfvm/bpfvm v0.0.0
	github.com/tetratelabs/wazero v1.12.0
)

require (
	golang.org/x/net v0.64.0
	golang.org/x/sys v0.50.0 // indirect
	golang.org/x/text v0.44.0 // indirect
)

replace github.com/bpfvm/bpfvm => ..

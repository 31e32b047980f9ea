module github.com/bpfvm/bpfvm

go 1.26.0

package abi

import (
	"testing"

	"github.com/cilium/ebpf"
)

func TestHookOf(t *testing.T) {
	for section, want := range map[string]Hook{
		"xdp":                              {Type: ebpf.XDP, Attach: ebpf.AttachXDP},
		"xdp_firewall":                     {Type: ebpf.XDP, Attach: ebpf.AttachXDP},
		"xdp.frags/cpumap":                 {Type: ebpf.XDP, Attach: ebpf.AttachXDPCPUMap},
		"socket1":                          {Type: ebpf.SocketFilter},
		"tcx/egress":                       {Type: ebpf.SchedCLS, Attach: ebpf.AttachTCXEgress},
		"tp_btf/sched_switch":              {Type: ebpf.Tracing, Attach: ebpf.AttachTraceRawTp, Target: "sched_switch"},
		"tp/syscalls/sys_enter_open":       {Type: ebpf.TracePoint, Target: "syscalls/sys_enter_open"},
		"lsm.s/file_open":                  {ebpf.LSM, ebpf.AttachLSMMac, "file_open", true},
		"uprobe.multi.s//bin/bash:readlin": {ebpf.Kprobe, ebpf.AttachTraceUprobeMulti, "/bin/bash:readlin", true},
		"cgroup/sock_release":              {Type: ebpf.CGroupSock, Attach: ebpf.AttachCgroupInetSockRelease},
		"?cgroup_skb/egress":               {Type: ebpf.CGroupSKB, Attach: ebpf.AttachCGroupInetEgress},
		"?fentry.s/vfs_read":               {ebpf.Tracing, ebpf.AttachTraceFEntry, "vfs_read", true},
		"struct_ops.s/init":                {Type: ebpf.StructOps, Target: "init", Sleepable: true},
		"xdp.frags/devmap":                 {Type: ebpf.XDP, Attach: ebpf.AttachXDPDevMap},
		"tcp_options":                      {},
		".text":                            {},
		"":                                 {},
	} {
		if got := HookOf(section); got != want {
			t.Errorf("%q: got %+v, want %+v", section, got, want)
		}
	}
}

func TestTypeNamesParseBack(t *testing.T) {
	for kind := ebpf.SocketFilter; kind <= ebpf.Netfilter; kind++ {
		if got, err := ParseType(Program(kind).Name()); got != kind {
			t.Errorf("%v is called %q, which is %v (%v)", kind, Program(kind).Name(), got, err)
		}
	}
}

func TestEachSectionHasOneHook(t *testing.T) {
	for section, want := range sections {
		if got := HookOf(section); got.Type != want.Type || got.Attach != want.Attach {
			t.Errorf("%s is listed for %+v, but gives %+v", section, want, got)
		}
	}
}

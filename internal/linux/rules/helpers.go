package rules

import (
	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// maxCPUs is the most that Linux can be built for. A machine's own count would give a tighter bound.
const maxCPUs = 8192

var (
	packetKey     = with(key, proof.OrPacket)
	lookUpSocket  = takes(ctx, inPacket, size0, num, num).does(proof.Acquires)
	readMemory    = takes(out, size0, num).gplOnly()
	optionalBytes = with(in, proof.OrNull)
)

func storageGet(kind ebpf.MapType, owner proof.Arg) helper {
	return takes(mapOf(kind), with(owner, proof.OrNull), with(value, proof.OrNull), num).gives(orNull(proof.Shape{}), proof.MapValue)
}

func storageDelete(kind ebpf.MapType, owner proof.Arg) helper {
	return takes(mapOf(kind), with(owner, proof.OrNull))
}

func socketCast(to string) helper {
	return takes(socket).givesKernel(to, true, proof.SameObject)
}

// helperTable holds the contracts of Linux's helpers, by name without "bpf_".
var helperTable = map[string]helper{
	// Maps.
	"map_lookup_elem":        takes(mapOf(readableMaps...), packetKey).gives(proof.Shape{}, proof.FromLookup),
	"map_lookup_percpu_elem": takes(mapOf(ebpf.PerCPUArray, ebpf.PerCPUHash, ebpf.LRUCPUHash), packetKey, num).gives(orNull(proof.Shape{}), proof.MapValue),
	"map_update_elem":        takes(changed(mapOf(writableMaps...)), packetKey, with(value, proof.OrPacket), num),
	"map_delete_elem":        takes(changed(mapOf(writableMaps...)), packetKey),
	"map_push_elem":          takes(changed(mapOf(ebpf.Queue, ebpf.Stack, ebpf.BloomFilter)), with(value, proof.OrPacket), num),
	"map_pop_elem":           takes(changed(mapOf(ebpf.Queue, ebpf.Stack)), with(value, proof.Written)),
	"map_peek_elem":          takes(mapOf(ebpf.Queue, ebpf.Stack, ebpf.BloomFilter), with(value, proof.Written)),
	"get_local_storage":      takes(mapOf(ebpf.CGroupStorage, ebpf.PerCPUCGroupStorage), constant).gives(proof.Shape{}, proof.MapValue),
	"sk_storage_get":         storageGet(ebpf.SkStorage, socket).adapted(socketIsContext),
	"sk_storage_delete":      storageDelete(ebpf.SkStorage, socket),
	"task_storage_get":       storageGet(ebpf.TaskStorage, task),
	"task_storage_delete":    storageDelete(ebpf.TaskStorage, task),
	"inode_storage_get":      storageGet(ebpf.InodeStorage, kernelStruct("inode")),
	"inode_storage_delete":   storageDelete(ebpf.InodeStorage, kernelStruct("inode")),
	"cgrp_storage_get":       storageGet(ebpf.CgroupStorage, kernelStruct("cgroup")),
	"cgrp_storage_delete":    storageDelete(ebpf.CgroupStorage, kernelStruct("cgroup")),
	"spin_lock":              takes(lock).void().does(proof.Locks),
	"spin_unlock":            takes(lock).void().does(proof.Unlocks),

	// Timers.
	"timer_init":         takes(timer, mapOf(ebpf.Hash, ebpf.LRUHash, ebpf.Array), num).gplOnly(),
	"timer_set_callback": takes(timer, proof.Arg{Kind: proof.ArgHandler}).gplOnly(),
	"timer_start":        takes(timer, num, num).gplOnly(),
	"timer_cancel":       takes(timer).gplOnly(),

	// Control.
	"tail_call": takes(ctx, mapOf(ebpf.ProgramArray), num).void().does(proof.TailCalls).moves(),
	"loop": takes(num, callback, closure, num).callsBack(true,
		proof.Param{Shape: proof.AnyNumber()}, proof.Param{Register: isa.R3}),
	"for_each_map_elem": takes(mapOf(iterableMaps...), callback, closure, num).callsBack(false,
		proof.Param{Register: isa.R1}, proof.Param{Key: true}, proof.Param{Value: true}, proof.Param{Register: isa.R3}),
	"get_retval": takes(), "set_retval": takes(num), "override_return": takes(ctx, num).gplOnly(),

	// Output.
	"trace_printk":           takes(in, size).gplOnly(),
	"trace_vprintk":          takes(in, size, optionalBytes, size0).gplOnly(),
	"snprintf":               takes(with(out, proof.OrNull), size0, str, optionalBytes, size0).gplOnly(),
	"snprintf_btf":           takes(out, size, in, size, num),
	"perf_event_output":      takes(ctx, perfMap, num, in, size0).gplOnly(),
	"skb_output":             takes(kernelStruct("sk_buff"), perfMap, num, in, size0).gplOnly(),
	"xdp_output":             takes(kernelStruct("xdp_buff"), perfMap, num, in, size0).gplOnly(),
	"ringbuf_output":         takes(ringMap, in, size0, num),
	"ringbuf_reserve":        takes(ringMap, constant, num).gives(orNull(memory(ringRecord)), proof.SizedByArg).does(proof.Acquires),
	"ringbuf_submit":         takes(record, num).void(),
	"ringbuf_discard":        takes(record, num).void(),
	"ringbuf_query":          takes(ringMap, num),
	"ringbuf_reserve_dynptr": takes(ringMap, num, num, creates(dynptr, ringDynptr)).does(proof.Acquires),
	"ringbuf_submit_dynptr":  takes(releases(dynptr, ringDynptr), num).void(),
	"ringbuf_discard_dynptr": takes(releases(dynptr, ringDynptr), num).void(),

	// Memory and strings.
	"dynptr_from_mem": takes(with(out, proof.NotStack), size0, num, creates(dynptr, memoryDynptr)),
	"dynptr_read":     takes(out, size0, dynptr, num, num),
	"dynptr_write":    takes(dynptr, num, in, size0, num),
	"dynptr_data":     takes(dynptr, num, constant).gives(orNull(memory(&proof.Type{Name: "a slice of a dynptr"})), proof.SizedByArg),
	"probe_read":      readMemory, "probe_read_user": readMemory, "probe_read_kernel": readMemory,
	"probe_read_str": readMemory.upToSize(), "probe_read_user_str": readMemory.upToSize(), "probe_read_kernel_str": readMemory.upToSize(),
	"probe_write_user":    takes(num, in, size).gplOnly(),
	"copy_from_user":      takes(out, size0, num),
	"copy_from_user_task": takes(out, size0, num, task, num).gplOnly(),
	"strtol":              takes(in, size, num, integer(8)),
	"strtoul":             takes(in, size, num, integer(8)),
	"strncmp":             takes(in, size, str),

	// The clock, the machine and the current task.
	"ktime_get_ns": takes(), "ktime_get_boot_ns": takes(), "ktime_get_coarse_ns": takes(), "ktime_get_tai_ns": takes(), "jiffies64": takes(),
	"get_prandom_u32": takes(), "get_numa_node_id": takes(), "get_current_pid_tgid": takes(), "get_current_uid_gid": takes(),
	"get_current_cgroup_id": takes(), "get_current_ancestor_cgroup_id": takes(num), "send_signal": takes(num), "send_signal_thread": takes(num),
	"get_smp_processor_id":      takes().gives(proof.NumberIn(bounds.Unsigned(0, maxCPUs-1)), proof.Independent),
	"get_current_comm":          takes(out, size),
	"get_current_task":          takes().gplOnly(),
	"get_current_task_btf":      takes().gplOnly().givesKernel("task_struct", false, proof.Independent),
	"task_pt_regs":              takes(task).gplOnly().givesKernel("pt_regs", false, proof.Independent),
	"get_ns_current_pid_tgid":   takes(num, num, out, size),
	"current_task_under_cgroup": takes(mapOf(ebpf.CGroupArray), num),
	"get_cgroup_classid":        takes().adapted(classOfPacket),

	// Tracing.
	"perf_event_read":       takes(perfMap, num).gplOnly(),
	"perf_event_read_value": takes(perfMap, num, out, size).gplOnly(),
	"perf_prog_read_value":  takes(ctx, out, size).gplOnly(),
	"read_branch_records":   takes(ctx, with(out, proof.OrNull), size0, num).gplOnly(),
	"get_branch_snapshot":   takes(out, size0).gplOnly(),
	"get_stackid":           takes(ctx, mapOf(ebpf.StackTrace), num).gplOnly(),
	"get_stack":             takes(ctx, out, size0, num).gplOnly().upToSize(),
	"get_task_stack":        takes(task, out, size0, num).upToSize(),
	"get_func_ip":           takes(ctx).gplOnly(), "get_attach_cookie": takes(ctx), "get_func_arg_cnt": takes(ctx),
	"get_func_arg":          takes(ctx, num, integer(8)),
	"get_func_ret":          takes(ctx, integer(8)),
	"sock_from_file":        takes(kernelStruct("file")).givesKernel("socket", true, proof.Independent),
	"bprm_opts_set":         takes(kernelStruct("linux_binprm"), num),
	"ima_inode_hash":        takes(kernelStruct("inode"), out, size),
	"ima_file_hash":         takes(kernelStruct("file"), out, size),
	"sys_close":             takes(num),
	"btf_find_by_name_kind": takes(in, size, num, num),
	"kallsyms_lookup_name":  takes(in, size0, num, integer(8)),

	// Packets.
	"skb_load_bytes":          takes(ctx, num, out, size),
	"skb_load_bytes_relative": takes(ctx, num, out, size, num),
	"skb_store_bytes":         takes(ctx, num, in, size, num).moves(),
	"l3_csum_replace":         takes(ctx, num, num, num, num).moves(),
	"l4_csum_replace":         takes(ctx, num, num, num, num).moves(),
	"csum_diff":               takes(with(inPacket, proof.OrNull), size0, with(inPacket, proof.OrNull), size0, num),
	"csum_update":             takes(ctx, num), "csum_level": takes(ctx, num),
	"skb_vlan_push": takes(ctx, num, num).moves(), "skb_vlan_pop": takes(ctx).moves(),
	"skb_change_proto": takes(ctx, num, num).moves(), "skb_change_tail": takes(ctx, num, num).moves(), "skb_change_head": takes(ctx, num, num).moves(),
	"skb_pull_data": takes(ctx, num).moves(), "skb_adjust_room": takes(ctx, num, num, num).moves(),
	"skb_change_type": takes(ctx, num), "skb_set_tstamp": takes(ctx, num, num), "skb_ecn_set_ce": takes(ctx),
	"get_hash_recalc": takes(ctx), "set_hash": takes(ctx, num), "set_hash_invalid": takes(ctx), "get_route_realm": takes(ctx),
	"skb_cgroup_id": takes(ctx), "skb_ancestor_cgroup_id": takes(ctx, num), "skb_cgroup_classid": takes(ctx),
	"skb_under_cgroup":     takes(ctx, mapOf(ebpf.CGroupArray), num),
	"skb_get_tunnel_key":   takes(ctx, out, size, num),
	"skb_set_tunnel_key":   takes(ctx, in, size, num),
	"skb_get_tunnel_opt":   takes(ctx, out, size),
	"skb_set_tunnel_opt":   takes(ctx, in, size),
	"skb_get_xfrm_state":   takes(ctx, num, out, size, num),
	"lwt_push_encap":       takes(ctx, num, in, size).moves(),
	"lwt_seg6_store_bytes": takes(ctx, num, in, size).moves(),
	"lwt_seg6_adjust_srh":  takes(ctx, num, num).moves(),
	"lwt_seg6_action":      takes(ctx, num, in, size).moves(),
	"xdp_adjust_head":      takes(ctx, num).moves(), "xdp_adjust_meta": takes(ctx, num).moves(), "xdp_adjust_tail": takes(ctx, num).moves(),
	"xdp_get_buff_len": takes(ctx),
	"xdp_load_bytes":   takes(ctx, num, out, size),
	"xdp_store_bytes":  takes(ctx, num, in, size),
	"check_mtu":        takes(ctx, num, integer(4), num, num).gplOnly(),
	"fib_lookup":       takes(ctx, out, size, num).gplOnly(),
	"redirect":         takes(num, num), "redirect_peer": takes(num, num),
	"redirect_neigh": takes(num, optionalBytes, size0, num),
	"redirect_map":   takes(mapOf(ebpf.DevMap, ebpf.DevMapHash, ebpf.CPUMap, ebpf.XSKMap), num, num),
	"clone_redirect": takes(ctx, num, num).moves(),

	// Sockets.
	"sk_lookup_tcp":     lookUpSocket.gives(orNull(objectOf(fullSocket)), proof.Independent),
	"sk_lookup_udp":     lookUpSocket.gives(orNull(objectOf(fullSocket)), proof.Independent),
	"skc_lookup_tcp":    lookUpSocket.gives(orNull(objectOf(commonSocket)), proof.Independent),
	"sk_release":        takes(with(socket, proof.Releases)),
	"sk_fullsock":       takes(socket).gives(orNull(objectOf(fullSocket)), proof.SameObject),
	"tcp_sock":          takes(socket).gives(orNull(objectOf(tcpSocket)), proof.SameObject),
	"get_listener_sock": takes(socket).gives(orNull(objectOf(fullSocket)), proof.Independent),
	"skc_to_tcp_sock":   socketCast("tcp_sock"), "skc_to_tcp6_sock": socketCast("tcp6_sock"), "skc_to_udp6_sock": socketCast("udp6_sock"),
	"skc_to_tcp_timewait_sock": socketCast("tcp_timewait_sock"), "skc_to_tcp_request_sock": socketCast("tcp_request_sock"),
	"skc_to_unix_sock": socketCast("unix_sock"), "skc_to_mptcp_sock": socketCast("mptcp_sock"),
	"sk_assign":    takes(ctx, socket, num).adapted(mayAssignNull),
	"sk_cgroup_id": takes(socket), "sk_ancestor_cgroup_id": takes(socket, num),
	"get_socket_cookie": takes(ctx).adapted(cookieOwner), "get_socket_uid": takes(ctx),
	"get_netns_cookie":      takes(with(ctx, proof.OrNull)),
	"setsockopt":            takes(ctx, num, num, in, size).adapted(socketOptionOwner),
	"getsockopt":            takes(ctx, num, num, out, size).adapted(socketOptionOwner),
	"bind":                  takes(ctx, in, size),
	"sock_ops_cb_flags_set": takes(ctx, num),
	"load_hdr_opt":          takes(ctx, out, size, num), "store_hdr_opt": takes(ctx, in, size, num).moves(), "reserve_hdr_opt": takes(ctx, num, num),
	"sock_map_update": takes(ctx, sockMap, packetKey, num), "sock_hash_update": takes(ctx, sockHash, packetKey, num),
	"sk_redirect_map": takes(ctx, sockMap, num, num), "sk_redirect_hash": takes(ctx, sockHash, key, num),
	"msg_redirect_map": takes(ctx, sockMap, num, num), "msg_redirect_hash": takes(ctx, sockHash, key, num),
	"msg_apply_bytes": takes(ctx, num), "msg_cork_bytes": takes(ctx, num),
	"msg_pull_data": takes(ctx, num, num, num).moves(), "msg_push_data": takes(ctx, num, num, num).moves(), "msg_pop_data": takes(ctx, num, num, num).moves(),
	"sk_select_reuseport":          takes(ctx, mapOf(ebpf.ReusePortSockArray, ebpf.SockMap, ebpf.SockHash), key, num),
	"tcp_check_syncookie":          takes(socket, inPacket, size, inPacket, size).gplOnly(),
	"tcp_gen_syncookie":            takes(socket, inPacket, size, inPacket, size).gplOnly(),
	"tcp_raw_gen_syncookie_ipv4":   takes(fixed(inPacket, 20), inPacket, size0).gplOnly(),
	"tcp_raw_gen_syncookie_ipv6":   takes(fixed(inPacket, 40), inPacket, size0).gplOnly(),
	"tcp_raw_check_syncookie_ipv4": takes(fixed(inPacket, 20), fixed(inPacket, 20)).gplOnly(),
	"tcp_raw_check_syncookie_ipv6": takes(fixed(inPacket, 40), fixed(inPacket, 20)).gplOnly(),

	// Sysctl.
	"sysctl_get_name": takes(ctx, out, size, num), "sysctl_get_current_value": takes(ctx, out, size),
	"sysctl_get_new_value": takes(ctx, out, size), "sysctl_set_new_value": takes(ctx, in, size),
}

// kfuncTable holds the contracts of the kfuncs that are modelled: those behind bpf_for and bpf_repeat.
var kfuncTable = map[string]proof.Contract{
	"bpf_iter_num_new": takes(creates(iterator, numIterator), num, num).does(proof.Acquires | proof.WhileLocked).Contract,
	"bpf_iter_num_next": takes(iterator).does(proof.WhileLocked).
		gives(memory(&proof.Type{Name: "an iterator's item", Size: 4, ReadOnly: true}), proof.NextItem).Contract,
	"bpf_iter_num_destroy": takes(releases(iterator, numIterator)).void().does(proof.WhileLocked).Contract,
}

func socketIsContext(p *programRules, c *proof.Contract) {
	if p.is(ebpf.CGroupSock) {
		c.Args = []proof.Arg{c.Args[0], ctx, c.Args[2], c.Args[3]}
	}
}

func classOfPacket(p *programRules, c *proof.Contract) {
	if p.is(ebpf.SchedCLS, ebpf.SchedACT, ebpf.LWTIn, ebpf.LWTOut, ebpf.LWTXmit, ebpf.LWTSeg6Local) {
		c.Args = []proof.Arg{ctx}
	}
}

func mayAssignNull(p *programRules, c *proof.Contract) {
	if p.is(ebpf.SkLookup) {
		c.Args = []proof.Arg{ctx, with(socket, proof.OrNull), num}
	}
}

func socketOptionOwner(p *programRules, c *proof.Contract) {
	if p.is(ebpf.CGroupSockopt) {
		c.Args = append([]proof.Arg{socket}, c.Args[1:]...)
	}
}

// cookieOwner has some types of program pass a socket in place of their context.
func cookieOwner(p *programRules, c *proof.Contract) {
	if p.is(ebpf.Tracing, ebpf.LSM, ebpf.SkReuseport, ebpf.Syscall) {
		c.Args = []proof.Arg{socket}
	}
}

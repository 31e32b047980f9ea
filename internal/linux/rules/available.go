package rules

import (
	"maps"
	"slices"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/loader"
)

// These lists say which helpers each type of program may call, without "bpf_".
const (
	everywhere = `map_lookup_elem map_update_elem map_delete_elem map_push_elem map_pop_elem map_peek_elem map_lookup_percpu_elem
		for_each_map_elem loop tail_call spin_lock spin_unlock ktime_get_ns ktime_get_boot_ns ktime_get_tai_ns jiffies64
		trace_printk trace_vprintk snprintf snprintf_btf strtol strtoul strncmp get_prandom_u32 get_smp_processor_id get_numa_node_id
		get_current_pid_tgid get_current_uid_gid get_current_comm get_current_task get_current_task_btf get_ns_current_pid_tgid
		get_cgroup_classid get_current_cgroup_id get_current_ancestor_cgroup_id current_task_under_cgroup
		perf_event_read perf_event_read_value send_signal send_signal_thread get_task_stack task_pt_regs get_branch_snapshot find_vma
		probe_read_user probe_read_kernel probe_read_user_str probe_read_kernel_str per_cpu_ptr this_cpu_ptr kptr_xchg
		ringbuf_output ringbuf_reserve ringbuf_submit ringbuf_discard ringbuf_query user_ringbuf_drain
		dynptr_from_mem ringbuf_reserve_dynptr ringbuf_submit_dynptr ringbuf_discard_dynptr dynptr_read dynptr_write dynptr_data
		task_storage_get task_storage_delete cgrp_storage_get cgrp_storage_delete timer_init timer_set_callback timer_start timer_cancel`
	whenSleepable = " copy_from_user copy_from_user_task ima_inode_hash ima_file_hash"

	socketCasts = " skc_to_tcp6_sock skc_to_tcp_sock skc_to_tcp_timewait_sock skc_to_tcp_request_sock skc_to_udp6_sock skc_to_unix_sock skc_to_mptcp_sock"
	network     = socketCasts + " ktime_get_coarse_ns perf_event_output"
	lookups     = " sk_lookup_tcp sk_lookup_udp skc_lookup_tcp sk_release"
	storage     = " sk_storage_get sk_storage_delete"
	syncookies  = ` tcp_check_syncookie tcp_gen_syncookie tcp_raw_gen_syncookie_ipv4 tcp_raw_gen_syncookie_ipv6
		tcp_raw_check_syncookie_ipv4 tcp_raw_check_syncookie_ipv6`
	cgroup  = " perf_event_output get_local_storage"
	retval  = " get_retval set_retval"
	filter  = network + " skb_load_bytes skb_load_bytes_relative get_socket_cookie get_socket_uid get_netns_cookie"
	tunnel  = network + " get_route_realm skb_load_bytes csum_diff skb_under_cgroup get_hash_recalc skb_pull_data"
	editing = ` skb_store_bytes l3_csum_replace l4_csum_replace clone_redirect redirect skb_get_tunnel_key skb_set_tunnel_key skb_get_tunnel_opt
		skb_set_tunnel_opt skb_change_tail skb_change_head csum_update csum_level set_hash_invalid`
	socketViews    = " skb_cgroup_id skb_ancestor_cgroup_id sk_fullsock tcp_sock skb_ecn_set_ce get_listener_sock"
	trafficControl = filter + tunnel + editing + lookups + storage + syncookies + socketViews + ` skb_vlan_push skb_vlan_pop skb_change_proto
		skb_change_type set_hash skb_adjust_room skb_get_xfrm_state fib_lookup sk_assign skb_cgroup_classid redirect_neigh redirect_peer
		check_mtu skb_set_tstamp`
	tracing      = " probe_read probe_read_str probe_write_user perf_event_output get_stackid get_stack get_attach_cookie"
	typedTracing = tracing + socketCasts + " get_socket_cookie skb_output xdp_output sock_from_file xdp_get_buff_len"
	functions    = typedTracing + storage + " d_path get_func_ip get_func_arg get_func_ret get_func_arg_cnt"
)

var helpersByType = map[ebpf.ProgramType]string{
	ebpf.SocketFilter: filter,
	ebpf.SchedCLS:     trafficControl,
	ebpf.SchedACT:     trafficControl,
	ebpf.XDP: network + lookups + syncookies + ` redirect redirect_map csum_diff fib_lookup check_mtu
		xdp_adjust_head xdp_adjust_meta xdp_adjust_tail xdp_get_buff_len xdp_load_bytes xdp_store_bytes`,
	ebpf.CGroupSKB:    filter + cgroup + lookups + storage + socketViews + " sk_cgroup_id sk_ancestor_cgroup_id",
	ebpf.LWTIn:        tunnel + " lwt_push_encap",
	ebpf.LWTOut:       tunnel,
	ebpf.LWTXmit:      tunnel + editing + " lwt_push_encap",
	ebpf.LWTSeg6Local: tunnel + " lwt_seg6_store_bytes lwt_seg6_adjust_srh lwt_seg6_action",
	ebpf.SkSKB: network + lookups + ` skb_store_bytes skb_load_bytes skb_change_tail skb_change_head skb_pull_data skb_adjust_room
		get_socket_cookie get_socket_uid sk_redirect_map sk_redirect_hash`,
	ebpf.FlowDissector:  socketCasts + " ktime_get_coarse_ns skb_load_bytes",
	ebpf.CGroupSock:     cgroup + retval + " get_socket_cookie get_netns_cookie sk_storage_get ktime_get_coarse_ns",
	ebpf.CGroupSockAddr: network + cgroup + lookups + storage + retval + " get_socket_cookie get_netns_cookie setsockopt getsockopt bind",
	ebpf.SockOps: network + cgroup + storage + ` get_socket_cookie get_netns_cookie setsockopt getsockopt sock_map_update sock_hash_update
		sock_ops_cb_flags_set tcp_sock load_hdr_opt store_hdr_opt reserve_hdr_opt`,
	ebpf.SkMsg: network + storage + ` get_netns_cookie msg_redirect_map msg_redirect_hash msg_apply_bytes msg_cork_bytes
		msg_pull_data msg_push_data msg_pop_data`,
	ebpf.SkReuseport:   "skb_load_bytes skb_load_bytes_relative get_socket_cookie sk_select_reuseport ktime_get_coarse_ns",
	ebpf.SkLookup:      network + " sk_release sk_assign",
	ebpf.CGroupDevice:  cgroup + retval,
	ebpf.CGroupSysctl:  cgroup + retval + " ktime_get_coarse_ns sysctl_get_name sysctl_get_current_value sysctl_get_new_value sysctl_set_new_value",
	ebpf.CGroupSockopt: cgroup + storage + retval + " tcp_sock get_netns_cookie setsockopt getsockopt",
	ebpf.Kprobe:        tracing + " override_return get_func_ip",
	ebpf.TracePoint:    tracing,
	ebpf.RawTracepoint: tracing,
	ebpf.PerfEvent:     tracing + " perf_prog_read_value read_branch_records",
	ebpf.Tracing:       functions,
	ebpf.LSM:           functions + " inode_storage_get inode_storage_delete bprm_opts_set",
	ebpf.Syscall:       typedTracing + " copy_from_user copy_from_user_task sys_bpf sys_close btf_find_by_name_kind kallsyms_lookup_name",
}

// lists reports whether name is one of the words of list.
func lists(list, name string) bool {
	for rest := list; ; {
		at := strings.Index(rest, name)
		if at < 0 {
			return false
		}
		start := len(list) - len(rest) + at
		rest = list[start+len(name):]
		if (start == 0 || list[start-1] <= ' ') && (rest == "" || rest[0] <= ' ') {
			return true
		}
	}
}

func (p *programRules) mayCall(name string) bool {
	switch {
	case p.Type == ebpf.UnspecifiedProgram:
		return true
	case name == "bind" && !p.at(ebpf.AttachCGroupInet4Connect, ebpf.AttachCGroupInet6Connect),
		lists(retval, name) && p.cannotRefuse(),
		lists("setsockopt getsockopt", name) && p.at(ebpf.AttachCGroupGetsockopt):
		return false
	}
	return lists(everywhere, name) || lists(helpersByType[p.Type], name) || p.Sleepable && lists(whenSleepable, name)
}

// unavailableFix says where a helper can be called.
func (p *programRules) unavailableFix(name string) string {
	switch {
	case lists(whenSleepable, name):
		return "it needs a sleepable program, such as uprobe.s or fentry.s"
	case lists(helpersByType[p.Type], name):
		return "it is only for other hooks of this type"
	case name == "probe_read" || name == "probe_read_str":
		return "use bpf_probe_read_kernel or bpf_probe_read_user"
	}
	var types []string
	for _, t := range slices.Sorted(maps.Keys(helpersByType)) {
		if lists(helpersByType[t], name) {
			types = append(types, loader.TypeName(t))
		}
	}
	if len(types) == 0 {
		return ""
	}
	return "check the program's section; the helper is for " + strings.Join(types, ", ")
}

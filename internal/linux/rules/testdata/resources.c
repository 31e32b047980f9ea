#include "common.h"

struct event { __u32 pid; char name[16]; };
struct account { struct bpf_spin_lock lock; __u32 balance; };

RING(events);
MAP(accounts, HASH, __u32, struct account, 8);
MAP(programs, PROG_ARRAY, __u32, __u32, 4);
MAP(sockets, SOCKMAP, __u32, __u32, 4);

SEC("tc") int bad_record_unchecked(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	e->pid = 1; //! may be NULL
	bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int good_record_unchecked(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	e->pid = 1;
	bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int bad_record_leak(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0); //! without releasing it
	if (!e)
		return 0;
	if (bpf_skb_load_bytes(skb, 0, e->name, sizeof(e->name)))
		return 0;
	bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int good_record_leak(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	if (bpf_skb_load_bytes(skb, 0, e->name, sizeof(e->name)))
		bpf_ringbuf_discard(e, 0);
	else
		bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int bad_use_after_submit(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	bpf_ringbuf_submit(e, 0);
	return e->pid; //! has been released
}

SEC("tc") int good_use_after_submit(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	int pid = e->pid;
	bpf_ringbuf_submit(e, 0);
	return pid;
}

SEC("tc") int bad_released_twice(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	if (skb->mark)
		bpf_ringbuf_discard(e, 0);
	bpf_ringbuf_submit(e, 0); //! has been released
	return 0;
}

SEC("tc") int good_released_twice(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	if (skb->mark) {
		bpf_ringbuf_discard(e, 0);
		return 0;
	}
	bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int bad_record_too_small(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(e), 0);
	if (!e)
		return 0;
	bpf_get_current_comm(e->name, sizeof(e->name)); //! which has 8 bytes
	bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int good_record_too_small(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	bpf_get_current_comm(e->name, sizeof(e->name));
	bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int bad_variable_record(struct __sk_buff *skb)
{
	void *copy = bpf_ringbuf_reserve(&events, skb->len & 0xff, 0); //! must be a constant
	if (copy)
		bpf_ringbuf_submit(copy, 0);
	return 0;
}

SEC("tc") int good_variable_record(struct __sk_buff *skb)
{
	struct bpf_dynptr copy;
	bpf_ringbuf_reserve_dynptr(&events, skb->len & 0xff, 0, &copy);
	bpf_ringbuf_submit_dynptr(&copy, 0);
	return 0;
}

SEC("tc") int bad_submits_stack(struct __sk_buff *skb)
{
	struct event e = { .pid = 1 };
	bpf_ringbuf_submit(&e, 0); //! must be memory that a helper lent
	return 0;
}

SEC("tc") int good_submits_stack(struct __sk_buff *skb)
{
	struct event e = { .pid = 1 };
	return bpf_ringbuf_output(&events, &e, sizeof(e), 0);
}

SEC("tc") int bad_dynptr_leak(struct __sk_buff *skb)
{
	struct bpf_dynptr record;
	if (bpf_ringbuf_reserve_dynptr(&events, 8, 0, &record)) //! without releasing it
		return 0;
	bpf_ringbuf_submit_dynptr(&record, 0);
	return 0;
}

SEC("tc") int good_dynptr_leak(struct __sk_buff *skb)
{
	struct bpf_dynptr record;
	if (bpf_ringbuf_reserve_dynptr(&events, 8, 0, &record)) {
		bpf_ringbuf_discard_dynptr(&record, 0);
		return 0;
	}
	bpf_ringbuf_submit_dynptr(&record, 0);
	return 0;
}

SEC("tc") int bad_slice_after_submit(struct __sk_buff *skb)
{
	struct bpf_dynptr record;
	bpf_ringbuf_reserve_dynptr(&events, 8, 0, &record);
	__u32 *word = bpf_dynptr_data(&record, 0, 4);
	bpf_ringbuf_submit_dynptr(&record, 0);
	if (word)
		*word = 1; //! has been released
	return 0;
}

SEC("tc") int good_slice_after_submit(struct __sk_buff *skb)
{
	struct bpf_dynptr record;
	bpf_ringbuf_reserve_dynptr(&events, 8, 0, &record);
	__u32 *word = bpf_dynptr_data(&record, 0, 4);
	if (word)
		*word = 1;
	bpf_ringbuf_submit_dynptr(&record, 0);
	return 0;
}

SEC("tc") int bad_socket_leak(struct __sk_buff *skb)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *sk = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), -1, 0); //! without releasing it
	return sk ? TC_ACT_OK : TC_ACT_SHOT;
}

SEC("tc") int good_socket_leak(struct __sk_buff *skb)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *sk = bpf_sk_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), -1, 0);
	if (!sk)
		return TC_ACT_SHOT;
	bpf_sk_release(sk);
	return TC_ACT_OK;
}

SEC("tc") int bad_socket_from_map(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct bpf_sock *sk = bpf_map_lookup_elem(&sockets, &key); //! without releasing it
	return sk ? sk->state : 0;
}

SEC("tc") int good_socket_from_map(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct bpf_sock *sk = bpf_map_lookup_elem(&sockets, &key);
	if (!sk)
		return 0;
	int state = sk->state;
	bpf_sk_release(sk);
	return state;
}

SEC("tc") int bad_releases_borrowed(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;
	if (sk)
		bpf_sk_release(sk); //! did not acquire
	return 0;
}

SEC("tc") int good_releases_borrowed(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;
	return sk ? sk->family : 0;
}

SEC("tc") int bad_not_full_socket(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;
	if (!sk)
		return 0;
	return sk->protocol; //! bpf_sk_fullsock
}

SEC("tc") int good_not_full_socket(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;
	if (!sk || !(sk = bpf_sk_fullsock(sk)))
		return 0;
	return sk->protocol;
}

SEC("tc") int bad_tail_call_holding(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0); //! a tail call can end the program
	if (!e)
		return 0;
	bpf_tail_call(skb, &programs, 0);
	bpf_ringbuf_submit(e, 0);
	return 0;
}

SEC("tc") int good_tail_call_holding(struct __sk_buff *skb)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e)
		return 0;
	bpf_ringbuf_submit(e, 0);
	bpf_tail_call(skb, &programs, 0);
	return 0;
}

#define ACCOUNT(name, number)                                          \
	__u32 name##_key = number;                                     \
	struct account *name = bpf_map_lookup_elem(&accounts, &name##_key); \
	OPAQUE(name);                                                  \
	if (!name)                                                     \
	return 0

SEC("tc") int bad_early_return_locked(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	bpf_spin_lock(&a->lock); //! still held
	if (a->balance < skb->len)
		return TC_ACT_SHOT;
	a->balance -= skb->len;
	bpf_spin_unlock(&a->lock);
	return TC_ACT_OK;
}

SEC("tc") int good_early_return_locked(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	bpf_spin_lock(&a->lock);
	int enough = a->balance >= skb->len;
	if (enough)
		a->balance -= skb->len;
	bpf_spin_unlock(&a->lock);
	return enough ? TC_ACT_OK : TC_ACT_SHOT;
}

SEC("tc") int bad_call_while_locked(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	bpf_spin_lock(&a->lock);
	a->balance = bpf_ktime_get_ns(); //! while a spin lock is held
	bpf_spin_unlock(&a->lock);
	return 0;
}

SEC("tc") int good_call_while_locked(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	__u64 now = bpf_ktime_get_ns();
	bpf_spin_lock(&a->lock);
	a->balance = now;
	bpf_spin_unlock(&a->lock);
	return 0;
}

SEC("tc") int bad_two_locks(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	ACCOUNT(b, 1);
	bpf_spin_lock(&a->lock);
	bpf_spin_lock(&b->lock); //! held already
	b->balance = a->balance;
	bpf_spin_unlock(&b->lock);
	bpf_spin_unlock(&a->lock);
	return 0;
}

SEC("tc") int good_two_locks(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	ACCOUNT(b, 1);
	bpf_spin_lock(&a->lock);
	__u32 balance = a->balance;
	bpf_spin_unlock(&a->lock);
	bpf_spin_lock(&b->lock);
	b->balance = balance;
	bpf_spin_unlock(&b->lock);
	return 0;
}

SEC("tc") int bad_unlocks_another(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	ACCOUNT(b, 0);
	bpf_spin_lock(&a->lock);
	bpf_spin_unlock(&b->lock); //! not the spin lock that is held
	return 0;
}

SEC("tc") int good_unlocks_another(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	bpf_spin_lock(&a->lock);
	bpf_spin_unlock(&a->lock);
	return 0;
}

SEC("tc") int bad_clears_lock(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	*a = (struct account){}; //! touches its struct bpf_spin_lock
	return 0;
}

SEC("tc") int good_clears_lock(struct __sk_buff *skb)
{
	ACCOUNT(a, 0);
	a->balance = 0;
	return 0;
}

SEC("kprobe/do_exit") int bad_lock_in_probe(void *ctx)
{
	ACCOUNT(a, 0); //! kprobe programs cannot use
	return a->balance;
}

SEC("xdp") int good_lock_in_probe(void *ctx)
{
	ACCOUNT(a, 0);
	return a->balance;
}

struct alarm { struct bpf_timer timer; __u32 rings; };
MAP(alarms, HASH, __u32, struct alarm, 4);

static int bad_timer_result_body(void *map, __u32 *key, struct alarm *a)
{
	return ++a->rings; //! callback must return 0
}

static int ring_again(void *map, __u32 *key, struct alarm *a)
{
	a->rings += *key;
	bpf_timer_set_callback(&a->timer, ring_again);
	bpf_timer_start(&a->timer, 1000, 0);
	return 0;
}

#define ALARM(name)                                          \
	__u32 key = 0;                                       \
	struct alarm *name = bpf_map_lookup_elem(&alarms, &key); \
	if (!name)                                           \
	return 0

SEC("tc") int bad_timer_result(struct __sk_buff *skb)
{
	ALARM(a);
	return bpf_timer_set_callback(&a->timer, bad_timer_result_body);
}

SEC("tc") int good_timer_result(struct __sk_buff *skb)
{
	ALARM(a);
	return bpf_timer_set_callback(&a->timer, ring_again);
}

SEC("tc") int bad_timer_map(struct __sk_buff *skb)
{
	ALARM(a);
	return bpf_timer_init(&a->timer, &accounts, 1); //! the timer is in the map alarms
}

SEC("tc") int good_timer_map(struct __sk_buff *skb)
{
	ALARM(a);
	return bpf_timer_init(&a->timer, &alarms, 1);
}

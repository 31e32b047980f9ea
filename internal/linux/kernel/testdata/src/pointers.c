// A line that ends in "typed" or "untyped" has such a probe. No other line may have any.
// Each load has a line to itself, and is volatile so that it stays there.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

struct task_struct { volatile int pid; volatile __u64 flags; struct task_struct *volatile parent; volatile char comm[16]; };
struct vm_area_struct { volatile __u64 start; };
struct tcp_sock { volatile __u32 cwnd; };
struct value { volatile __u64 counts[8]; };
#define READ(field) (*(volatile typeof(field) *)&(field))

struct { __uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 1); __type(key, int); __type(value, struct value); } values SEC(".maps");
struct { __uint(type, BPF_MAP_TYPE_SOCKMAP); __uint(max_entries, 1); __type(key, int); __type(value, int); } sockets SEC(".maps");

extern struct task_struct *mocked_task(void) __ksym;
extern struct task_struct *mocked_parent___v2(void) __ksym;
extern char *mocked_buffer(void) __ksym;

static __always_inline struct value *look_up(void)
{
	int key = 0;
	return bpf_map_lookup_elem(&values, &key);
}

SEC("tp_btf/sched_wakeup") int chain(__u64 *args)
{
	struct task_struct *task = (void *)args[0];
	struct value *value = look_up();
	int sum = task->pid; // typed
	struct task_struct *parent = task->parent; // typed
	sum += parent->pid; // typed
	for (int i = 0; i < sum; i++)
		sum += parent->comm[i]; // typed
	sum += value->counts[0];
	sum += value->counts[args[1]];
	return sum;
}

SEC("kprobe/f") int from_helpers(__u64 *registers)
{
	int sum = ((struct task_struct *)registers[0])->pid;
	sum += ((struct task_struct *)bpf_get_current_task())->pid;
	sum += bpf_get_current_task_btf()->pid; // typed
	sum += mocked_task()->pid; // typed
	sum += mocked_parent___v2()->pid; // typed
	sum += READ(*mocked_buffer());
	sum += ((struct task_struct *)0xffff888000001000)->pid; // typed
	return sum;
}

SEC("tc") int from_sockets(struct __sk_buff *skb)
{
	int key = 0;
	struct bpf_sock *sk = skb->sk;
	int sum = READ(sk->family); // untyped
	struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
	__u64 received = READ(tcp->bytes_received); // untyped
	sum += READ(*(char *)received);
	sum += bpf_skc_to_tcp_sock(sk)->cwnd; // typed
	struct bpf_sock *found = bpf_map_lookup_elem(&sockets, &key);
	sum += READ(found->state); // untyped
	sum += look_up()->counts[0];
	__u64 flags = mocked_task()->flags; // typed
	sum += READ(((char *)(long)skb->data)[flags]);
	return sum;
}

struct pair { struct task_struct *task; struct value *value; int sum; };

static __noinline void *same(void *pointer)
{
	asm volatile("" : "+r"(pointer));
	return pointer;
}

static __noinline void fill(struct pair *pair)
{
	pair->task = bpf_get_current_task_btf();
	pair->value = look_up();
}

static __noinline int use(struct pair *pair)
{
	struct task_struct *task = READ(pair->task);
	struct value *value = READ(pair->value);
	int sum = task->pid; // typed
	return sum + value->counts[0];
}

SEC("fentry/f") int through_calls(__u64 *args)
{
	struct pair pair;
	fill(&pair);
	int sum = use(&pair);
	sum += ((struct task_struct *)same((void *)args[0]))->pid; // typed
	sum += ((struct value *)same(look_up()))->counts[0];
	return sum;
}

SEC("lsm/f") int at_another_offset(__u64 *args)
{
	struct { struct pair pair; volatile __u64 after; } outer = {};
	fill(&outer.pair);
	return use(&outer.pair) + outer.after;
}

// It has a task only from its second turn on.
static long turn(__u32 i, struct pair *pair)
{
	if (i > 0)
		pair->sum += pair->task->pid; // typed
	pair->sum += pair->value->counts[0];
	pair->task = bpf_get_current_task_btf();
	return 0;
}

static long on_vma(struct task_struct *task, struct vm_area_struct *vma, struct pair *pair)
{
	pair->sum += task->pid; // typed
	pair->sum += vma->start; // typed
	pair->sum += pair->value->counts[0];
	return 0;
}

SEC("kprobe/f") int through_callbacks(void *registers)
{
	struct pair pair = {.value = look_up()};
	bpf_loop(2, turn, &pair, 0);
	pair.sum += pair.task->pid; // typed
	bpf_find_vma(pair.task, 0, on_vma, &pair, 0);
	return pair.sum;
}

static int on_timer(void *map, int *key, struct value *value)
{
	int sum = value->counts[0];
	return sum + bpf_get_current_task_btf()->pid; // typed
}

SEC("kprobe/f") int later(void *registers) { return bpf_timer_set_callback((void *)look_up(), on_timer); }

SEC("fexit/f") int one_slot_for_both(__u64 *args)
{
	void *volatile slot = (void *)args[0];
	int sum = ((struct task_struct *)slot)->pid; // typed
	slot = look_up();
	return sum + ((struct value *)slot)->counts[0];
}

SEC("fexit/f") int in_an_array(__u64 *args)
{
	struct task_struct *volatile tasks[4] = {};
	tasks[args[1]] = (void *)args[0];
	return tasks[2]->pid; // typed
}

SEC("fexit/f") int either(__u64 *args)
{
	void *volatile slot = (void *)args[0];
	if (args[1])
		slot = look_up();
	return ((struct task_struct *)slot)->pid; // untyped
}

SEC("next") int tail_called(__u64 *args)
{
	return ((struct task_struct *)args[0])->pid; // typed
}

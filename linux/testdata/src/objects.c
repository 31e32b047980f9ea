// Timers, work queues, kptrs, lists and trees.
#include "io.h"

#include <bpf/bpf_core_read.h>

struct bpf_list_head { __u64 opaque[2]; };
struct bpf_list_node { __u64 opaque[3]; };
struct bpf_rb_root { __u64 opaque[2]; };
struct bpf_rb_node { __u64 opaque[4]; };
struct bpf_refcount { __u32 opaque; };
struct bpf_wq { __u64 opaque[2]; };

extern void *bpf_obj_new_impl(__u64, void *) __ksym;
extern void bpf_obj_drop_impl(void *, void *) __ksym;
extern void *bpf_percpu_obj_new_impl(__u64, void *) __ksym;
extern void bpf_percpu_obj_drop_impl(void *, void *) __ksym;
extern void *bpf_refcount_acquire_impl(void *, void *) __ksym;
extern int bpf_list_push_front_impl(struct bpf_list_head *, struct bpf_list_node *, void *, __u64) __ksym;
extern int bpf_list_push_back_impl(struct bpf_list_head *, struct bpf_list_node *, void *, __u64) __ksym;
extern struct bpf_list_node *bpf_list_pop_front(struct bpf_list_head *) __ksym;
extern struct bpf_list_node *bpf_list_pop_back(struct bpf_list_head *) __ksym;
extern struct bpf_list_node *bpf_list_front(struct bpf_list_head *) __ksym;
extern struct bpf_list_node *bpf_list_back(struct bpf_list_head *) __ksym;
extern int bpf_rbtree_add_impl(struct bpf_rb_root *, struct bpf_rb_node *, _Bool (*)(struct bpf_rb_node *, const struct bpf_rb_node *), void *, __u64) __ksym;
extern struct bpf_rb_node *bpf_rbtree_remove(struct bpf_rb_root *, struct bpf_rb_node *) __ksym;
extern struct bpf_rb_node *bpf_rbtree_first(struct bpf_rb_root *) __ksym;
extern struct bpf_rb_node *bpf_rbtree_root(struct bpf_rb_root *) __ksym;
extern struct bpf_rb_node *bpf_rbtree_left(struct bpf_rb_root *, struct bpf_rb_node *) __ksym;
extern struct bpf_rb_node *bpf_rbtree_right(struct bpf_rb_root *, struct bpf_rb_node *) __ksym;
extern int bpf_wq_init(struct bpf_wq *, void *, unsigned) __ksym;
extern int bpf_wq_set_callback_impl(struct bpf_wq *, int (*)(void *, int *, void *), unsigned, void *) __ksym;
extern int bpf_wq_start(struct bpf_wq *, unsigned) __ksym;

#define TAG(name) __attribute__((btf_type_tag(name)))
#define CONTAINS(type, field) __attribute__((btf_decl_tag("contains:" #type ":" #field)))
#define NEW(type) ((type *)bpf_obj_new_impl(bpf_core_type_id_local(type), 0))
#define ITEM(node, field) ((struct item *)((char *)(node) - __builtin_offsetof(struct item, field)))

struct item {
	long key;
	struct bpf_list_node in_list;
	struct bpf_rb_node in_tree;
	struct bpf_refcount references;
};

struct counter { long n; };

struct holder {
	long before;
	struct bpf_spin_lock lock;
	struct bpf_list_head list CONTAINS(item, in_list);
	struct bpf_rb_root tree CONTAINS(item, in_tree);
	struct counter TAG("kptr") *single;
	struct counter TAG("percpu_kptr") *each;
	long after;
};

MAP(holders, ARRAY, __u32, struct holder, 1, 0);

static _Bool less(struct bpf_rb_node *a, const struct bpf_rb_node *b) { return ITEM(a, in_tree)->key < ITEM(b, in_tree)->key; }

// Pushes the key a at the end b, or with c pops from there.
PROGRAM(list)
{
	struct holder *h = ONLY(holders);
	if (!h)
		return -1;
	struct item *item = NEW(struct item);
	if (!item)
		return -1;
	struct item *again = bpf_refcount_acquire_impl(item, 0);
	struct bpf_list_node *node = 0;
	item->key = io->a;
	bpf_spin_lock(&h->lock);
	if (io->c) {
		node = io->b ? bpf_list_pop_back(&h->list) : bpf_list_pop_front(&h->list);
		bpf_spin_unlock(&h->lock);
		bpf_obj_drop_impl(item, 0);
		bpf_obj_drop_impl(again, 0);
		if (!node)
			return 0;
		io->results[0] = ITEM(node, in_list)->key;
		bpf_obj_drop_impl(ITEM(node, in_list), 0);
		return 1;
	}
	io->results[0] = io->b ? bpf_list_push_back_impl(&h->list, &item->in_list, 0, 0) : bpf_list_push_front_impl(&h->list, &item->in_list, 0, 0);
	io->results[1] = bpf_list_push_back_impl(&h->list, &again->in_list, 0, 0);
	if ((node = bpf_list_front(&h->list)))
		io->results[2] = ITEM(node, in_list)->key;
	if ((node = bpf_list_back(&h->list)))
		io->results[3] = ITEM(node, in_list)->key;
	bpf_spin_unlock(&h->lock);
	return 2;
}

PROGRAM(plant)
{
	struct holder *h = ONLY(holders);
	struct item *item = h ? NEW(struct item) : 0;
	if (!item)
		return -1;
	item->key = io->a;
	bpf_spin_lock(&h->lock);
	int r = bpf_rbtree_add_impl(&h->tree, &item->in_tree, less, 0, 0);
	struct bpf_rb_node *first = bpf_rbtree_first(&h->tree);
	io->results[0] = first ? ITEM(first, in_tree)->key : -1;
	bpf_spin_unlock(&h->lock);
	return r;
}

// Notes the keys on the way to the key a, and takes that out.
PROGRAM(prune)
{
	struct holder *h = ONLY(holders);
	if (!h)
		return -1;
	bpf_spin_lock(&h->lock);
	struct bpf_rb_node *node = bpf_rbtree_root(&h->tree), *taken = 0;
	for (int depth = 0; depth < 8 && node; depth++) {
		long key = io->results[depth] = ITEM(node, in_tree)->key;
		if (key == io->a) {
			taken = bpf_rbtree_remove(&h->tree, node);
			break;
		}
		node = key > io->a ? bpf_rbtree_left(&h->tree, node) : bpf_rbtree_right(&h->tree, node);
	}
	bpf_spin_unlock(&h->lock);
	if (!taken)
		return 0;
	bpf_obj_drop_impl(ITEM(taken, in_tree), 0);
	return 1;
}

PROGRAM(exchange)
{
	struct holder *h = ONLY(holders);
	if (!h)
		return -1;
	struct counter *seen = h->single;
	io->results[0] = seen ? seen->n : -1;
	struct counter *c = NEW(struct counter);
	if (!c)
		return -1;
	c->n = io->a;
	if ((c = bpf_kptr_xchg(&h->single, c))) {
		io->results[1] = c->n;
		bpf_obj_drop_impl(c, 0);
	}
	return 0;
}

PROGRAM(per_cpu)
{
	struct holder *h = ONLY(holders);
	if (!h)
		return -1;
	struct counter *each = h->each, *one;
	if (!each) {
		if ((each = bpf_percpu_obj_new_impl(bpf_core_type_id_local(struct counter), 0)) && (each = bpf_kptr_xchg(&h->each, each)))
			bpf_percpu_obj_drop_impl(each, 0);
		// Linux does not always give zeros.
		each = *(struct counter *volatile *)&h->each;
		for (int cpu = 0; each && cpu < 2; cpu++)
			if ((one = bpf_per_cpu_ptr(each, cpu)))
				one->n = 0;
		return 1;
	}
	((struct counter *)bpf_this_cpu_ptr(each))->n += 5;
	io->results[0] = (one = bpf_per_cpu_ptr(each, io->a)) ? ++one->n : -1;
	return 0;
}

struct alarm {
	long fired, key;
	struct bpf_timer timer;
	long again, cancelled;
};

struct job {
	long done;
	struct bpf_wq work;
};

MAP(alarms, HASH, __u32, struct alarm, 4, 0);
MAP(jobs, ARRAY, __u32, struct job, 2, 0);
MAP(times, ARRAY, __u32, __u64, 1, 0);

static int ring(void *map, __u32 *key, struct alarm *a)
{
	__u64 *time = ONLY(times);
	if (time)
		*time = bpf_ktime_get_ns();
	a->key = *key;
	a->cancelled = bpf_timer_cancel(&a->timer);
	if (++a->fired < 3 && a->again)
		bpf_timer_start(&a->timer, a->again, 0);
	return 0;
}

// The bits of b say which steps to take with the alarm a, and c is the flags. The text's first word is the delay.
PROGRAM(timer)
{
	__u32 key = io->a;
	struct alarm *a = bpf_map_lookup_elem(&alarms, &key);
	if (!a)
		return -1;
	if (io->b & 1)
		io->results[0] = bpf_timer_init(&a->timer, &alarms, io->c);
	if (io->b & 2)
		io->results[1] = bpf_timer_set_callback(&a->timer, ring);
	if (io->b & 4)
		io->results[2] = bpf_timer_start(&a->timer, *(__u64 *)io->text, io->c & ~1);
	if (io->b & 8)
		io->results[3] = bpf_timer_cancel(&a->timer);
	if (io->b & 16)
		io->results[4] = bpf_map_delete_elem(&alarms, &key);
	return 0;
}

static int work(void *map, int *key, void *value)
{
	((struct job *)value)->done += 10 + *key;
	return 0;
}

PROGRAM_AT("syscall", queue, void, none)
{
	__u32 key = io->a;
	struct job *j = bpf_map_lookup_elem(&jobs, &key);
	if (!j)
		return -1;
	if (io->b & 1)
		io->results[0] = bpf_wq_init(&j->work, &jobs, io->c);
	if (io->b & 2)
		io->results[1] = bpf_wq_set_callback_impl(&j->work, work, io->c, 0);
	if (io->b & 4)
		io->results[2] = bpf_wq_start(&j->work, io->c);
	return 0;
}

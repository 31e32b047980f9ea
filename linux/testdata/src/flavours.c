// Programs that use flavours of types and of kfuncs.
#include "common.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct job { long id, level; };
struct job___new { long level; };
struct job___old { long rank; };

struct alone___x { long pad, level; };

struct rival___a { long shared, a; };
struct rival___b { long shared, b; };
#pragma clang attribute pop

SEC("raw_tp") int offset(struct job *j) { return j->id ? ((struct job___new *)j)->level : 0; }
SEC("raw_tp") int exists(struct job *j) { return bpf_core_field_exists(struct job___old, rank) ? 99 : j->level; }
SEC("raw_tp") int lacking(struct job___old *j) { return j->rank; }
SEC("raw_tp") int alone(struct alone___x *a) { return bpf_core_type_exists(struct alone___x) ? a->level : 0; }
SEC("raw_tp") int rivals_agree(struct rival___a *r) { return bpf_core_type_exists(struct rival___b) ? r->shared : 0; }
SEC("raw_tp") int rivals_disagree(void *ctx) { return bpf_core_field_exists(struct rival___a, a); }

struct bpf_iter_num { __u64 opaque; };
extern int bpf_iter_num_new___compat(struct bpf_iter_num *, int, int) __ksym __weak;
extern int bpf_iter_num_new___unbounded(struct bpf_iter_num *) __ksym __weak;
extern void bpf_preempt_disable___v1(void) __ksym;
extern void bpf_preempt_enable___v1(void) __ksym;
extern int versioned___one(int) __ksym __weak;
extern int versioned___two(int, int) __ksym __weak;

SEC("tc") int weak(void *ctx) { return !!bpf_iter_num_new___compat + 2 * !!bpf_iter_num_new___unbounded; }
SEC("tc") int strong(void *ctx) { bpf_preempt_disable___v1(); bpf_preempt_enable___v1(); return 1; }
SEC("tc") int by_prototype(void *ctx) { return versioned___one ? versioned___one(1) : versioned___two ? versioned___two(2, 0) : 0; }

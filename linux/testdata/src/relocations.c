// Each program asks CO-RE one question about the types of relocations_kernel.c.
#include "common.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct part { int depth; };
enum colour { GREEN, RED___renamed, HIGH, BLUE };
enum wide { WIDE };
typedef int counter_t;
typedef int (*handler_t)(void *, int);
typedef int (*handler_t___short)(void *);

struct record {
	unsigned narrow, widened;
	int narrow_signed, nested, far, now_pointer, absent;
	struct part parts[2];
	char short_array[8];
	unsigned bits : 4, was_bits : 2;
	int signed_bits : 3;
	short flexible[];
};

struct straddling { unsigned char b : 4; };
struct same { enum colour___few { RED } colour; struct part *next; int a; };
struct same___unsigned { unsigned a; };
struct twin { int disputed, agreed; };
struct twin___narrowed { int only_in_one, disputed; };
struct now_union { int a; };
struct absent { long a, b; };
#pragma clang attribute pop

__u64 answer;
// A record in the kernel's layout, which the test fills in.
char memory[128] __attribute__((aligned(8)));
#define r ((struct record *)memory)

#define ASK(name, question) SEC("raw_tp") int name(void *ctx) { answer = (question); return 0; }

ASK(in_anonymous_members, bpf_core_field_offset(r->nested))
ASK(in_element, bpf_core_field_offset(r->parts[1].depth))
ASK(in_second_record, bpf_core_field_offset(((struct part *)ctx)[2].depth))
ASK(in_flexible_array, bpf_core_field_offset(r->flexible[5]))
ASK(size_of_array, bpf_core_field_size(r->parts))
ASK(past_array_exists, bpf_core_field_exists(r->short_array[2]))
ASK(other_kind_exists, bpf_core_field_exists(r->now_pointer))
ASK(guarded, bpf_core_field_exists(r->absent) ? r->absent : 5)
ASK(unguarded, r->absent)

ASK(narrow_load, r->narrow)
ASK(wide_load, *(volatile unsigned *)&r->widened)
ASK(narrow_store, (r->narrow = 0x1234, *(volatile __u32 *)memory))
ASK(signed_load, r->narrow_signed)
ASK(far_load, r->far)

ASK(bitfield, BPF_CORE_READ_BITFIELD(r, bits))
ASK(signed_bitfield, BPF_CORE_READ_BITFIELD(r, signed_bits))
ASK(former_bitfield, BPF_CORE_READ_BITFIELD(r, was_bits))
ASK(straddling_bitfield, BPF_CORE_READ_BITFIELD((struct straddling *)memory, b))

ASK(size_of_typedef, bpf_core_type_size(counter_t))
ASK(size_of_absent, bpf_core_type_size(struct absent))
ASK(id_of_absent, bpf_core_type_id_kernel(struct absent))
ASK(kernel_id, bpf_core_type_id_kernel(struct part))
ASK(local_id, bpf_core_type_id_local(struct part))
ASK(union_exists, bpf_core_type_exists(struct now_union))
ASK(prototype_exists, bpf_core_type_exists(handler_t))
ASK(short_prototype_exists, bpf_core_type_exists(handler_t___short))
ASK(subset_matches, bpf_core_type_matches(struct same))
ASK(other_sign_matches, bpf_core_type_matches(struct same___unsigned))

ASK(enumerator, bpf_core_enum_value(enum colour, GREEN))
ASK(flavoured_enumerator, bpf_core_enum_value(enum colour, RED___renamed))
ASK(high_enumerator, bpf_core_enum_value(enum colour, HIGH))
ASK(wide_enumerator, bpf_core_enum_value(enum wide, WIDE))
ASK(absent_enumerator, bpf_core_enum_value(enum colour, BLUE))

ASK(twins_agree, bpf_core_field_offset(struct twin, agreed))
ASK(twins_disagree, bpf_core_field_offset(struct twin, disputed))
// The first question rules one twin out for the second.
ASK(twin_is_chosen, bpf_core_field_exists(struct twin___narrowed, only_in_one) ? ((struct twin___narrowed *)memory)->disputed : -1)

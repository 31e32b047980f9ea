// Linux's rules at their edges, which compilers seldom reach.
#include "common.h"

MAP(values, HASH, __u32, __u64, 4);
char bytes[64];

#define CASE(name, code) \
	SEC("tc") __attribute__((naked)) int name(void) { asm volatile(code "; 1: r0 = 0; exit"); }
#define WHOLE(name, code) \
	SEC("tc") __attribute__((naked)) int name(void) { asm volatile(code); }

#define INDEX "r1 = bytes ll; r1 += r2; r1 = *(u8 *)(r1 + 0)"
#define LOOKUP "r1 = values ll; r2 = r10; r2 += -8; call 1;"
#define PACKET "r2 = *(u32 *)(r1 + 76); r3 = *(u32 *)(r1 + 80);"
#define MAY_GOTO(offset) ".short 0xe5, " #offset ", 0, 0;"

// Pointer arithmetic.
CASE(refused_stack_subtraction, "r1 = r10; r1 -= 8; *(u64 *)(r1 + 0) = r1")
CASE(accepted_pointer_difference, "r2 = r10; r2 -= r1")
CASE(accepted_narrow_difference, "r2 = r10; w2 -= w1")
CASE(refused_narrow_addition, "r2 = r10; w2 += 4")
CASE(accepted_narrow_copy, "w2 = w10; r2 *= 3")
CASE(refused_pointer_mask, "r2 = r10; r2 &= -8")
CASE(refused_pointer_sum, "r2 = r10; r2 += r1")
CASE(refused_number_minus_pointer, "r2 = 0; r2 -= r10")
CASE(accepted_number_plus_pointer, "r2 = -8; r2 += r10; *(u64 *)(r2 + 0) = r1")
CASE(accepted_pointer_negated, "r2 = r10; r2 = -r2")
CASE(accepted_pointer_swapped, "r2 = r10; r2 = be64 r2")
CASE(refused_far_constant, "r2 = r10; r2 += 0x20000000")
CASE(accepted_far_variable, "r2 = *(u32 *)(r1 + 0); r2 += r10")
CASE(accepted_context_moved_back, "r1 += 8; r1 += -8; r2 = *(u32 *)(r1 + 0)")
CASE(refused_context_moved, "r1 += 8; r2 = *(u32 *)(r1 + 0)")
CASE(refused_end_moved, "r2 = *(u32 *)(r1 + 80); r2 += -1")
CASE(refused_null_moved, LOOKUP "r0 += 4")
CASE(accepted_map_plus_zero, "r1 = values ll; r1 += 0")
CASE(refused_map_plus_one, "r1 = values ll; r1 += 1")
CASE(refused_socket_moved, "r1 = *(u64 *)(r1 + 168); if r1 == 0 goto 1f; r1 += 4")
WHOLE(accepted_returns_pointer, "r0 = r10; exit")

// The stack.
CASE(accepted_unwritten_stack, "r2 = *(u64 *)(r10 - 512)")
CASE(refused_below_frame, "r2 = *(u8 *)(r10 - 513)")
CASE(refused_above_frame, "r2 = *(u8 *)(r10 + 0)")
CASE(refused_misaligned_stack, "r2 = *(u32 *)(r10 - 6)")
CASE(accepted_spilled_pointer, "*(u64 *)(r10 - 8) = r1; r2 = *(u64 *)(r10 - 8); r2 = *(u32 *)(r2 + 0)")
CASE(refused_half_spill, "*(u32 *)(r10 - 8) = r1")
CASE(refused_half_fill, "*(u64 *)(r10 - 8) = r1; r2 = *(u32 *)(r10 - 8)")
CASE(refused_damaged_spill, "*(u64 *)(r10 - 8) = r1; r2 = 0; *(u8 *)(r10 - 1) = r2; r2 = *(u64 *)(r10 - 8); r2 = *(u32 *)(r2 + 0)")
CASE(accepted_narrow_spill, "r2 = 8; *(u32 *)(r10 - 8) = r2; r2 = *(u32 *)(r10 - 8);" INDEX)
CASE(refused_odd_narrow_spill, "r2 = 8; *(u32 *)(r10 - 4) = r2; r2 = *(u32 *)(r10 - 4);" INDEX)
CASE(accepted_odd_zero, "r2 = 0; *(u32 *)(r10 - 4) = r2; r2 = *(u32 *)(r10 - 4);" INDEX)
CASE(accepted_narrow_fill, "r2 = 8; *(u64 *)(r10 - 8) = r2; r2 = *(u16 *)(r10 - 8);" INDEX)
CASE(accepted_high_half_of_zero, "r2 = 0; *(u64 *)(r10 - 8) = r2; r2 = *(u32 *)(r10 - 4);" INDEX)
CASE(refused_wide_fill, "r2 = 8; *(u32 *)(r10 - 8) = r2; r2 = *(u64 *)(r10 - 8);" INDEX)
CASE(accepted_spill_checked_by_copy, "r2 = *(u32 *)(r1 + 0); *(u64 *)(r10 - 8) = r2; if r2 > 8 goto 1f; r2 = *(u64 *)(r10 - 8);" INDEX)
CASE(accepted_helper_reads_spill, "r2 = 8; *(u64 *)(r10 - 8) = r2; r1 = values ll; r2 = r10; r2 += -8; call 3; r2 = *(u64 *)(r10 - 8);" INDEX)
CASE(refused_helper_writes_spill, "r2 = 8; *(u64 *)(r10 - 8) = r2; r1 = r10; r1 += -8; call 16; r2 = *(u64 *)(r10 - 8);" INDEX)
CASE(refused_atomic_on_spill, "r2 = 8; *(u64 *)(r10 - 8) = r2; lock *(u64 *)(r10 - 8) += r2; r2 = *(u64 *)(r10 - 8);" INDEX)
CASE(refused_variable_store, "r2 = 8; *(u64 *)(r10 - 8) = r2; r3 = *(u32 *)(r1 + 0); r3 &= 8; r3 += r10; *(u64 *)(r3 - 16) = r2; r2 = *(u64 *)(r10 - 8);" INDEX)

// Numbers.
CASE(refused_constant_division, "r2 = 16; r2 /= 2;" INDEX)
CASE(refused_variable_shift, "r3 = *(u32 *)(r1 + 0); r3 &= 1; r2 = 1; r2 <<= r3;" INDEX)
CASE(accepted_negation, "r2 = -8; r2 = -r2;" INDEX)
CASE(accepted_product, "r2 = *(u32 *)(r1 + 0); r2 &= 3; r2 *= 12;" INDEX)
CASE(accepted_swapped_constant, "r2 = 0x800; r2 = be16 r2;" INDEX)
CASE(accepted_copy_checked, "r2 = *(u32 *)(r1 + 0); r3 = r2; if r3 > 8 goto 1f;" INDEX)
CASE(accepted_copy_with_offset, "r2 = *(u32 *)(r1 + 0); r3 = r2; r3 += 4; if r3 > 12 goto 1f;" INDEX)
CASE(refused_copy_with_two_offsets, "r2 = *(u32 *)(r1 + 0); r3 = r2; r3 += 2; r3 += 2; if r3 > 12 goto 1f;" INDEX)
CASE(refused_copy_shifted, "r2 = *(u32 *)(r1 + 0); r3 = r2; r3 <<= 32; r3 >>= 32; if r3 > 8 goto 1f;" INDEX)
CASE(refused_low_half_checked, "call 5; r2 = r0; if w2 > 8 goto 1f;" INDEX)
CASE(accepted_low_half_kept, "call 5; r2 = r0; if w2 > 8 goto 1f; w2 = w2;" INDEX)
CASE(accepted_sign_extended, "r2 = *(u32 *)(r1 + 0); if w2 s< 0 goto 1f; if w2 s> 8 goto 1f; r2 <<= 32; r2 s>>= 32;" INDEX)
CASE(accepted_excluded_edge, "r2 = *(u32 *)(r1 + 0); if r2 > 64 goto 1f; if r2 == 64 goto 1f;" INDEX)
CASE(accepted_dead_by_bits, "r2 = *(u32 *)(r1 + 0); r2 |= 1; if r2 != 0 goto 1f; r2 = *(u8 *)(r2 + 0)")
CASE(refused_random_is_wide, "call 7; r0 >>= 32; r2 = r0;" INDEX)

// Packets.
CASE(accepted_strictly_before_end, PACKET "r4 = r2; r4 += 7; if r4 >= r3 goto 1f; r2 = *(u64 *)(r2 + 0)")
CASE(refused_start_before_end, PACKET "if r2 >= r3 goto 1f; r2 = *(u8 *)(r2 + 0)")
CASE(refused_signed_end, PACKET "r4 = r2; r4 += 8; if r4 s> r3 goto 1f; r2 = *(u8 *)(r2 + 0)")
CASE(refused_narrow_end, PACKET "r4 = r2; r4 += 8; if w4 > w3 goto 1f; r2 = *(u8 *)(r2 + 0)")
CASE(refused_equal_to_end, PACKET "r4 = r2; r4 += 8; if r4 != r3 goto 1f; r2 = *(u8 *)(r2 + 0)")
CASE(refused_before_packet, PACKET "r4 = r2; r4 += 8; if r4 > r3 goto 1f; r2 = *(u8 *)(r2 - 1)")
CASE(refused_reloaded_start, PACKET "r2 += 8; if r2 > r3 goto 1f; r2 = *(u32 *)(r1 + 76); r2 = *(u8 *)(r2 + 0)")
CASE(accepted_spilled_packet, PACKET "*(u64 *)(r10 - 8) = r2; r2 += 8; if r2 > r3 goto 1f; r2 = *(u64 *)(r10 - 8); r2 = *(u64 *)(r2 + 0)")
CASE(accepted_twice_past_end, PACKET "r2 += 8; if r2 <= r3 goto 1f; if r2 > r3 goto 1f; r2 = *(u8 *)(r2 + 99)")
CASE(accepted_legacy_load, "r6 = r1; r0 = *(u8 *)skb[0]")
CASE(refused_legacy_without_context, "r6 = r10; r0 = *(u8 *)skb[0]")
CASE(refused_legacy_clobbers, "r6 = r1; r0 = *(u8 *)skb[0]; r2 = r1")

// Null.
CASE(refused_narrow_null_check, LOOKUP "if w0 == 0 goto 1f; r0 = *(u8 *)(r0 + 0)")
CASE(refused_ordered_null_check, LOOKUP "if r0 < 1 goto 1f; r0 = *(u8 *)(r0 + 0)")
CASE(accepted_spilled_null_check, LOOKUP "*(u64 *)(r10 - 16) = r0; if r0 == 0 goto 1f; r0 = *(u64 *)(r10 - 16); r0 = *(u8 *)(r0 + 0)")
CASE(accepted_equal_to_pointer, LOOKUP "r2 = bytes ll; if r0 != r2 goto 1f; r0 = *(u8 *)(r0 + 0)")
CASE(accepted_checked_twice, LOOKUP "if r0 == 0 goto 1f; if r0 != 0 goto 1f; r0 = *(u8 *)(r0 + 999)")

// Control.
CASE(refused_clobbered, "call 5; r0 = r1")
CASE(refused_unreachable, "goto 1f; r0 = 1")
WHOLE(refused_spin, "2: goto 2b")
CASE(accepted_counted, "r2 = 0; 2: r2 += 1; if r2 < 10000 goto 2b")
CASE(accepted_allowance, "r2 = 0; 2:" MAY_GOTO(2) "r2 += 1; goto 2b")
CASE(refused_allowance_as_index, "r2 = 0; 2:" MAY_GOTO(2) "r2 += 1; goto 2b;" INDEX)
CASE(accepted_allowance_with_bound, "r2 = 0; 2:" MAY_GOTO(2) "r2 += 1; if r2 < 60 goto 2b;" INDEX)
CASE(refused_allowance_spent, "2:" MAY_GOTO(-1))

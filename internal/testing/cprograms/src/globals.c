/* Variables of every kind of storage, with addends. */
#include "program.h"

u64 first = 11, second = 22;
u32 numbers[6] = {1, 2, 3, 5, 8, 13};
u64 zeroed[40];
u64 runs = 0;
const volatile u32 setting = 7;
__attribute__((common)) u64 shared_a, shared_b[3];
__attribute__((weak)) u16 overridable[2] = {300, 400};
static u8 small = 9;
static struct { u8 tag; u32 middle; u64 last; } record = {1, 2, 3};
static const u16 squares[] = {0, 1, 4, 9, 16, 25, 36, 49};
SECTION(".data.a_section_whose_name_is_far_longer_than_linux_allows") u64 far = 77;
SECTION(".bss.own") u64 apart;
SECTION("settings") u32 custom[2] = {5, 6};

static NOINLINE u64 next_ticket(void)
{
	static u64 ticket = 100;
	return ticket++;
}

u64 run(const u8 *mem, u64 len)
{
	u64 hash = len, i = hidden(3);
	runs++;
	first += second;
	zeroed[i * 13] = numbers[i] + numbers[5];
	shared_b[i - 1] = shared_a + 4;
	shared_a = 6;
	small += i;
	record.middle += small;
	record.last <<= record.tag;
	apart += far + custom[1];
	__sync_fetch_and_add(&second, 5);
	for (u64 j = 0; j < COUNT(zeroed); j++)
		hash = mix(hash, zeroed[j]);
	hash = mix(hash, first + second + setting);
	hash = mix(hash, shared_a + shared_b[0] + shared_b[2]);
	hash = mix(hash, overridable[1] + squares[i] + squares[i + 4]);
	hash = mix(hash, record.middle + record.last + apart);
	hash = mix(hash, next_ticket());
	return mix(hash, next_ticket());
}

/* Calls within and between sections, to static, global and weak functions. */
#include "program.h"

struct pair {
	u64 a, b;
};

NOINLINE u64 five(u64 a, u64 b, u64 c, u64 d, u64 e) { return a + 2 * b + 3 * c + 4 * d + 5 * e; }
NOINLINE __attribute__((weak)) u64 replaceable(u64 x) { return x ^ 0x55; }
static NOINLINE u64 fibonacci(u64 n) { return n < 2 ? n : fibonacci(n - 1) + fibonacci(n - 2); }

SECTION("one") static NOINLINE u64 twice(u64 x) { return 2 * x; }
SECTION("one") static NOINLINE u64 twice_plus_one(u64 x) { return twice(x) + 1; }
SECTION("one") NOINLINE u64 back_to_text(u64 x) { return fibonacci(x) + replaceable(x); }

SECTION("two") static NOINLINE void swap(struct pair *p)
{
	u64 a = p->a;
	p->a = p->b;
	p->b = twice_plus_one(a);
}

/* Its frame must survive the frames of what it calls. */
SECTION("two") static NOINLINE u64 nested(u64 depth, struct pair *outer)
{
	struct pair mine = {depth, outer->b + 3};
	swap(outer);
	u64 below = depth ? nested(depth - 1, &mine) : 0;
	return mix(below, mine.a * 7 + mine.b);
}

u64 run(const u8 *mem, u64 len)
{
	struct pair p = {hidden(1), hidden(2)};
	u64 hash = five(len, p.a, p.b, hidden(3), hidden(4));
	hash = mix(hash, back_to_text(hidden(12)));
	hash = mix(hash, twice(hash) + twice_plus_one(len));
	hash = mix(hash, nested(hidden(5), &p));
	return mix(hash, p.a - p.b);
}

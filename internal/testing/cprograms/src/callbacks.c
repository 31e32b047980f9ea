/* The addresses of functions, in code and in data. */
#include "program.h"

typedef u64 operation(u64, u64);

static NOINLINE u64 add(u64 a, u64 b) { return a + b; }
NOINLINE u64 subtract(u64 a, u64 b) { return a - b; }
SECTION("other") static NOINLINE u64 multiply(u64 a, u64 b) { return a * b; }
SECTION("other") static NOINLINE u64 shift(u64 a, u64 b) { return a << (b & 7); }

static operation *const table[] = {add, subtract, multiply, shift};
struct { u64 operand; operation *apply; } method = {9, subtract};

static NOINLINE u64 apply(operation *f, u64 a, u64 b)
{
#if defined(__clang__) || defined(XBPF)
	return f(a, b);
#else /* bpf-gcc calls through a pointer only with -mxbpf */
	return f == add ? add(a, b) : f == subtract ? subtract(a, b) : f == multiply ? multiply(a, b) : f == shift ? shift(a, b) : 0;
#endif
}

u64 run(const u8 *mem, u64 len)
{
	u64 hash = len;
	for (u64 i = 0; i < hidden(10); i++)
		hash = apply(table[i % COUNT(table)], hash, i + 3);
	hash = apply(method.apply, hash, method.operand);
	method.apply = hidden(1) ? shift : add;
	hash = apply(method.apply, hash, method.operand);
	return mix(hash, method.apply == table[hidden(3)]);
}

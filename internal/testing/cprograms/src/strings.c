/* Literals, which land in merged string and constant sections. */
#include "program.h"

static const char *const days[] = {"Monday", "Tuesday", "day", ""};
const char *greeting = "hello, world" + 7;
char buffer[32] = "prefix:";

static NOINLINE u64 hash_of(u64 hash, const char *text)
{
	while (*text)
		hash = mix(hash, *text++);
	return hash;
}

static NOINLINE void append(char *to, const char *from)
{
	while (*(volatile char *)to)
		to++;
	while ((*to++ = *from++))
		;
}

u64 run(const u8 *mem, u64 len)
{
	char local[] = "on the stack";
	u32 constants[4] = {10, 20, 30, 40};
	u64 hash = hash_of(0, "a literal");
	for (u64 i = 0; i < hidden(COUNT(days)); i++)
		hash = hash_of(hash, days[i]) + constants[i];
	append(buffer, greeting);
	local[hidden(2)] = '-';
	hash = hash_of(hash_of(hash, buffer), local);
	hash = hash_of(hash, hidden(1) ? "signed \xff" : "never");
	return mix(hash, "0123456789abcdef"[hidden(11)]);
}

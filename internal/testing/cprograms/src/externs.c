/* Functions and variables that the host supplies, and weak ones that it does not. */
#include "program.h"

extern u64 host_scale(u64 x, u64 by);
extern u64 host_length(const char *text);
extern u8 host_bytes[4];
extern u64 absent_variable __attribute__((weak));
extern u64 absent_function(void) __attribute__((weak));

u8 *third_byte = &host_bytes[2];
u64 *nowhere = &absent_variable;

u64 run(const u8 *mem, u64 len)
{
	char local[] = "four";
	u64 hash = host_scale(len, 3);
	hash = mix(hash, host_length("a literal") + host_length(local));
	host_bytes[0] += 10;
	hash = mix(hash, host_bytes[0] + host_bytes[3] + *third_byte);
	if (&absent_variable || nowhere)
		hash += absent_variable + 1;
	if (absent_function)
		hash += absent_function() + 2;
	return hash;
}

#ifdef NATIVE
u8 host_bytes[4] = {1, 2, 3, 4};

u64 host_scale(u64 x, u64 by) { return x * by + 1; }

u64 host_length(const char *text) { return *text ? 1 + host_length(text + 1) : 0; }
#endif

/* Calls the host once for each byte of the input. */
typedef unsigned long long u64;

extern u64 increment(u64);

u64 run(const unsigned char *mem, u64 len)
{
	u64 total = 0;
	while (len--)
		total = increment(total);
	return total;
}

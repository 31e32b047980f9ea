/* Uses each kind of symbol, section and relocation that clang emits. */
struct {
	int (*type)[2];
	int (*max_entries)[4];
	int *key;
	long *value;
} counts __attribute__((section(".maps")));
char LICENSE[] __attribute__((section("license"))) = "MIT";

static void *(*lookup)(void *map, const void *key) = (void *)1;
extern int elsewhere(int);
extern int optional __attribute__((weak));

static const char *const names[] = {"one", "t\"w\\\303o\n"};
static long zeros[4];
int total = -3, unset;
short halves[] = {1, -2, 0x7fff};

static __attribute__((noinline)) int square(int x) { return x * x + zeros[x & 3]++; }
__attribute__((noinline)) int add_total(int x) { return x + total + halves[x & 1]; }
static int (*volatile fp)(int) = square;
int *inside = &((int *)zeros)[3];

__attribute__((section("kprobe/do_exit"))) int probe(int *context)
{
	int key = 0;
	long *count = lookup(&counts, &key);
	if (count)
		__sync_fetch_and_add(count, 1);
	return square(context[0]) + add_total(2) + names[context[1] & 1][1] + elsewhere(1) + fp(2) + unset + optional;
}

// The types of a kernel that differs from relocations.c in every way that CO-RE allows for.
struct part { char pad; int depth; };
enum colour { RED = 7, GREEN, HIGH = 0x80000000u };
enum wide { WIDE = 0x1122334455ull };
typedef long counter_t;
typedef int (*handler_t)(void *, int);

struct record {
	unsigned char before, narrow, after;
	signed char narrow_signed;
	unsigned long long widened;
	union {
		long other;
		struct { int first, nested; };
	};
	struct part parts[3];
	char short_array[2];
	void *now_pointer;
	unsigned low : 3, bits : 9;
	int signed_bits : 5;
	unsigned was_bits;
	enum colour colour;
	char gap[40000];
	int far;
	short flexible[];
};

struct __attribute__((packed)) straddling { char a : 6; unsigned char b : 4; char pad[6]; };
struct same { int a; struct part *next; enum colour colour; long extra; };
struct twin___one { int agreed, disputed, only_in_one; };
struct twin___two { int agreed; long pad; int disputed; };
union now_union { int a; };

struct {
	struct straddling straddling;
	struct same same;
	struct twin___one one;
	struct twin___two two;
	union now_union now_union;
	enum wide wide;
	counter_t counter;
	handler_t handler;
} others;
struct record record;

int versioned(int a, int b) { return a + b; }

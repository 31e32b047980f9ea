/* Forty firewall rules tried in order on each of 64 flows: one large, branchy function. */
#include "workload.h"

struct flow {
	u32 source, destination;
	u16 port, length;
	u8 protocol, flags, ttl, unused;
};

enum { TCP, UDP, ICMP };
enum { FIN = 1, SYN = 2, RST = 4, ACK = 16 };

#define IN(address, network, bits) ((address) >> (32 - (bits)) == (network) >> (8 - (bits)))
#define ALLOW(rule) (2 * (rule) + 1)
#define DENY(rule) (2 * (rule))

NOINLINE u32 classify(const struct flow *f)
{
	u32 protocol = f->protocol & 3;
	if (IN(f->source, 0, 3) && protocol == UDP && (f->port == 443 || f->ttl < 128))
		return ALLOW(1);
	if (IN(f->destination, 64, 3) && protocol == TCP && f->length > 40000)
		return DENY(2);
	if (IN(f->destination, 224, 3) && protocol == ICMP && (f->port == 25 || f->ttl < 32))
		return ALLOW(3);
	if (IN(f->destination, 240, 5) && (f->flags & (FIN | RST)) == 0)
		return ALLOW(4);
	if (IN(f->destination, 72, 5) && protocol == TCP && (f->flags & (SYN | FIN)) == (SYN | FIN))
		return ALLOW(5);
	if (IN(f->destination, 80, 4) && f->port >= 14000 && f->port < 27000)
		return DENY(6);
	if (IN(f->source, 120, 5) && (f->flags & (FIN | RST)) == 0)
		return ALLOW(7);
	if (IN(f->source, 0, 4) && protocol == TCP && (f->port == 80 || f->ttl < 128))
		return DENY(8);
	if (IN(f->destination, 184, 5) && protocol == TCP && f->port >= 14000 && f->port < 26000)
		return ALLOW(9);
	if (IN(f->source, 240, 4) && protocol == TCP && (f->flags & (SYN | ACK)) == SYN)
		return ALLOW(10);
	if (IN(f->source, 240, 5) && f->length > 20000)
		return DENY(11);
	if (IN(f->destination, 232, 5) && protocol == ICMP && (f->flags & (SYN | ACK)) == SYN)
		return ALLOW(12);
	if (IN(f->source, 64, 3) && protocol == ICMP && (f->flags & (FIN | RST)) == 0)
		return DENY(13);
	if (IN(f->source, 64, 4) && f->port >= 46000 && f->port < 52000)
		return ALLOW(14);
	if (IN(f->source, 0, 3) && protocol == TCP && f->port >= 32000 && f->port < 40000)
		return DENY(15);
	if (IN(f->source, 16, 4) && protocol == TCP && f->length > 40000)
		return DENY(16);
	if (IN(f->source, 72, 5) && (f->port == 22 || f->ttl < 64))
		return ALLOW(17);
	if (IN(f->source, 64, 3) && (f->port == 25 || f->ttl < 128))
		return ALLOW(18);
	if (IN(f->destination, 48, 5) && protocol == TCP && f->port >= 17000 && f->port < 22000)
		return ALLOW(19);
	if (IN(f->source, 32, 5) && protocol == ICMP && f->port >= 32000 && f->port < 46000)
		return ALLOW(20);
	if (IN(f->destination, 112, 4) && (f->flags & (SYN | FIN)) == (SYN | FIN))
		return ALLOW(21);
	if (IN(f->destination, 32, 3) && f->port >= 20000 && f->port < 26000)
		return ALLOW(22);
	if (IN(f->destination, 32, 3) && protocol == UDP && f->length > 40000)
		return DENY(23);
	if (IN(f->destination, 96, 3) && protocol == TCP && f->port >= 31000 && f->port < 38000)
		return ALLOW(24);
	if (IN(f->destination, 160, 4) && protocol == ICMP && f->port >= 20000 && f->port < 26000)
		return DENY(25);
	if (IN(f->destination, 224, 5) && protocol == TCP && f->port >= 33000 && f->port < 47000)
		return DENY(26);
	if (IN(f->source, 96, 3) && protocol == TCP && f->port >= 17000 && f->port < 22000)
		return ALLOW(27);
	if (IN(f->destination, 128, 3) && protocol == ICMP && f->port >= 32000 && f->port < 46000)
		return DENY(28);
	if (IN(f->destination, 0, 3) && (f->flags & (FIN | RST)) == 0)
		return DENY(29);
	if (IN(f->source, 32, 4) && (f->flags & (SYN | ACK)) == SYN)
		return ALLOW(30);
	if (IN(f->destination, 0, 3) && protocol == TCP && f->length > 20000)
		return DENY(31);
	if (IN(f->source, 32, 3) && f->length > 20000)
		return ALLOW(32);
	if (IN(f->destination, 96, 4) && protocol == TCP && (f->port == 53 || f->ttl < 64))
		return DENY(33);
	if (IN(f->source, 0, 4) && f->port >= 32000 && f->port < 45000)
		return ALLOW(34);
	if (IN(f->destination, 32, 3) && protocol == ICMP && (f->flags & (ACK | RST)) == ACK)
		return DENY(35);
	if (IN(f->destination, 96, 3) && (f->flags & (FIN | RST)) == 0)
		return DENY(36);
	if (IN(f->source, 0, 3) && f->port >= 47000 && f->port < 56000)
		return DENY(37);
	if (IN(f->destination, 128, 3) && protocol == UDP && (f->flags & (SYN | ACK)) == SYN)
		return DENY(38);
	if (IN(f->destination, 0, 4) && protocol == TCP && f->port >= 21000 && f->port < 34000)
		return DENY(39);
	if (IN(f->source, 176, 4) && protocol == UDP && f->port >= 24000 && f->port < 30000)
		return DENY(40);
	return DENY(0);
}

WORKLOAD(mem)
{
	const struct flow *flows = (const struct flow *)(mem + 64);
	u64 verdicts = 0;
	for (int i = 0; i < 64; i++)
		verdicts = verdicts * 83 + classify(&flows[i]);
	return verdicts;
}

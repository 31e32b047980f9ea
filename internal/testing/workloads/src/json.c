/* A JSON tokenizer: a state machine written as a switch, one byte at a time. */
#include "workload.h"

enum state { BETWEEN, STRING, ESCAPE, NUMBER, WORD };

WORKLOAD(mem)
{
	enum state state = BETWEEN;
	u32 strings = 0, numbers = 0, words = 0, brackets = 0, hash = 0;
	for (int i = 0; i < 768; i++) {
		u8 c = mem[i];
		switch (state) {
		case STRING:
			if (c == '\\')
				state = ESCAPE;
			else if (c == '"')
				state = BETWEEN, strings++;
			else
				hash = hash * 31 + c;
			continue;
		case ESCAPE:
			state = STRING;
			continue;
		case NUMBER:
			if ((c >= '0' && c <= '9') || c == '.' || c == 'e' || c == '-')
				continue;
			numbers++;
			break;
		case WORD:
			if (c >= 'a' && c <= 'z')
				continue;
			words++;
			break;
		case BETWEEN:
			break;
		}
		state = BETWEEN;
		if (c == '"')
			state = STRING;
		else if (c == '{' || c == '[' || c == '}' || c == ']')
			brackets++;
		else if (c == '-' || (c >= '0' && c <= '9'))
			state = NUMBER;
		else if (c >= 'a' && c <= 'z')
			state = WORD;
	}
	return (u64)hash << 32 | strings << 24 | numbers << 16 | words << 8 | brackets;
}

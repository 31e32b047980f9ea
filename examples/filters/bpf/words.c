// A filter such as a user of the service might upload. It rejects a message that has a banned word.

// The service supplies this.
extern long is_banned(const char *word, unsigned long length);

long accept(const char *message, unsigned long length)
{
	unsigned long start = 0;
	for (unsigned long i = 0; i <= length; i++) {
		if (i < length && message[i] != ' ')
			continue;
		if (i > start && is_banned(message + start, i - start))
			return 0;
		start = i + 1;
	}
	return 1;
}

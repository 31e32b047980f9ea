// A filter with three mistakes, none of which can harm the service.
long accept(volatile char *message, unsigned long length)
{
	if (message[0] == 'r')
		return message[length]; // reads past the end
	if (message[0] == 'w')
		message[0] = 'W'; // writes to the message
	while (message[0] == 'l') // never ends
		;
	return 1;
}

// Maps for other objects to share.
#include "common.h"

MAP(shared, HASH, int, int, 4, 0);

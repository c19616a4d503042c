/* Runs the pure part of the fair shares through BPF_PROG_TEST_RUN. */
#include "blame/fair.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define MOST_SIBLINGS 8

struct pool pool;
struct account accounts[MOST_SIBLINGS];
struct entry entry;
u32 sibling;

/* Returns 0 for one that is not over its share, 1 for one that is but goes first, and otherwise 2. */
SEC("syscall")
int enter_one(void *context)
{
	struct account *account = &accounts[bounded(sibling, MOST_SIBLINGS)];

	if (!enter(account, &pool, &entry))
		return 0;
	return lag_of(account, entry.burst_bytes) == LAG_A_BURST ? 1 : 2;
}

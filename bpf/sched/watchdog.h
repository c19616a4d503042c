/* Keeps every wait inside the kernel's watchdog, which ejects the scheduler. Pure. */
#pragma once

#include "../kernel.h"

/* The longest that the kernel allows. */
#define WATCHDOG_NS (30 * SECOND)
/* For the shortest turns of a great crowd, which no setting bounds. */
#define WATCHDOG_MARGIN_NS (6 * SECOND)
/* Turns that the timer ends can still be too long, if it is late. A task that has waited this long gets an empty one. */
#define LAST_RESORT_NS (20 * SECOND)
/* A crowd puts off the sweep that finds an overdue task, takes its turns first, and has the CPU rest. */
#define CROWD_DELAYS 3

/* How long each of those may take. */
static __always_inline u64 crowd_delay_for(u64 max_wait_ns)
{
	return min(max_wait_ns, excess(WATCHDOG_NS - WATCHDOG_MARGIN_NS, max_wait_ns) / CROWD_DELAYS);
}

/* How things stand across the host, by its fullest ring. */
#pragma once

#include "feed_format.h"
#include "marks.h"

/* Each can have a ring of its own. */
#define MAX_CPUS MAX_RINGS

/* Read on every call by every CPU. Written only by the daemon, a survey, or a ring that rises. */
struct host {
	/* From the daemon. */
	u64 stall_timeout_ns;
	u32 holds_on_stall;
	u32 holds_nobody; /* the level stays open, however full the rings are */
	u32 feeds;	  /* a bit for each slot in use */

	enum level level;
	u32 pressure;
	u32 pacing; /* tasks that flood are to be slowed */
	u32 fullest_feed;
	u32 surveys;	      /* how many there have been */
	u32 sees_every_event; /* tasks can be held, and no feed's numbers lag */
	u32 padding;
	u64 drain_bytes_per_s;
	u64 hold_ns;
	u64 red_ns;
	u64 dry_ns; /* with every ring all but empty */
} host SHARED(host);

/* Until then nobody is blamed, and nothing that CPUs share is written. */
static __always_inline bool is_under_pressure(void)
{
	return READ_ONCE(host.pressure) >= PRESSURE_WATCH;
}

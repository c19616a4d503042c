/*
 * The common format of a feed: docs/feed-format.md. A test compares it with aegis-feed's structs.
 */
#pragma once

#include "kernel.h"

#define MAX_FEEDS 16
#define MAX_RINGS 512

enum feed_kind { FEED_LIVE = 1, FEED_PUBLISHED = 2 };

struct feed_header {
	u64 magic;
	u32 version;
	u32 kind;
	char name[32];
	u32 consumer_pid;
	u32 ring_count;
	u64 heartbeat_ns;
};

struct feed_ring {
	u64 capacity_bytes;
	u64 fill_bytes;
	u64 produced_bytes;
	u64 events;
	u64 drops;
	u64 other_drops;
	u64 reserved[2];
};

struct feed {
	struct feed_header header;
	struct feed_ring rings[MAX_RINGS];
};

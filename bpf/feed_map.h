/* The shape of a feed's map, for the maps that hold one. */
#pragma once

#include "feed_format.h"
#include "kernel.h"

/* Before Linux 6.2, a map with BTF does not fit a shape without. Only a map's own types get their BTF in full. */
struct feed_map {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct feed);
} no_feed SEC(".maps");

/* Runs the guard's pure decisions through BPF_PROG_TEST_RUN. */
#include "sense/marks.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

struct marks marks;
u32 fill, feedback, level;

SEC("syscall")
int next_level(void *context)
{
	return level_at(&marks, fill_with_feedback(&marks, fill, feedback), level);
}

/* A kernel with Aegis's scheduler attached, and one collector. `kernel.rs` calls these, and says what each does. */
#include "sched_ext.h"

#define EXPORT __attribute__((visibility("default")))
#define MAX_THREADS 8192
#define MAX_CGROUPS 256

/* `kernel.rs` has its like. */
struct setup {
	u64 slice_ns, turn_ns, max_wait_ns, stall_timeout_ns;
	u64 wait_ns[BACKBONE_QUEUES];
	u64 ring_bytes;
	struct marks marks;
	struct tuning tuning;
	u32 cpus, cpus_in_domain, cgroups;
	u32 learns, has_delta, explores;
};

/* The first is the root, and the others are its children. */
static struct control_group {
	struct cgroup cgroup;
	struct cgroup *ancestors[2];
	struct kernfs_node node;
	struct task_group controller;
	struct css_set set;
} control_groups[MAX_CGROUPS];

static struct thread threads[MAX_THREADS];
static struct bpf_ringbuf *rings[MAX_CPUS];

static void add_cgroup(u32 index)
{
	struct control_group *own = &control_groups[index], *root = control_groups;

	own->node.id = index + 1;
	own->cgroup = (struct cgroup){ { index ? &root->cgroup.self : NULL, &own->cgroup }, &own->node, index > 0,
				       { &own->controller.css } };
	own->ancestors[0] = &root->cgroup;
	own->ancestors[1] = &own->cgroup;
	own->controller = (struct task_group){ .css.cgroup = &own->cgroup, .parent = index ? &root->controller : NULL,
					       .shares = DEFAULT_WEIGHT << 10, .cfs_bandwidth.quota = NO_QUOTA };
	own->set = (struct css_set){ { &own->controller.css }, &own->cgroup };
	aegis_cgroup_init(&own->cgroup, NULL);
}

static void add_collector(struct setup *setup)
{
	struct feed *feed = add_inner_map(&feeds, 0, sizeof(*feed));

	*watches = (struct watch){ setup->marks, KIND_LIVE, setup->cpus, setup->ring_bytes };
	for (u32 cpu = 0; cpu < setup->cpus; cpu++) {
		struct bpf_ringbuf_map *map = map_add(&live_rings, cpu, sizeof(*map));

		map->rb = rings[cpu] = allocate(sizeof(struct bpf_ringbuf));
		map_add(&cursors, cpu, sizeof(struct cursor));
		watches->ring_of_cpu[cpu] = cpu;
		feed->rings[cpu].capacity_bytes = setup->ring_bytes;
	}
	host.feeds = 1;
	host.stall_timeout_ns = setup->stall_timeout_ns;
	roles_epoch = 1;
}

EXPORT struct context *sim_boot(struct setup *setup)
{
	settings = (struct settings){
		.slice_ns = setup->slice_ns, .turn_ns = setup->turn_ns, .max_wait_ns = setup->max_wait_ns,
		.learns = setup->learns, .has_delta = setup->has_delta, .cpu_count = setup->cpus,
	};
	if (setup->tuning.gain)
		tuning = setup->tuning;
	for (u32 cpu = 0; cpu < setup->cpus; cpu++) {
		u32 domain = cpu / setup->cpus_in_domain;

		settings.domain_count = domain + 1;
		settings.domain_of_cpu[cpu] = domain;
		settings.next_cpu_in_domain[cpu] = domain * setup->cpus_in_domain + (cpu + 1) % setup->cpus_in_domain;
		settings.cpus_in_domain[domain]++;
		runqueues[cpu].is_marked_idle = true;
	}
	for (u32 queue = 0; queue < BACKBONE_QUEUES && setup->wait_ns[queue]; queue++) {
		waits.wait_ns[queue] = setup->wait_ns[queue];
		settings.queue_count = queue;
	}
	learning = (struct learning){ .models_epoch = 1, .is_recording = setup->explores, .explores = setup->explores };
	for (u32 index = 0; index <= setup->cgroups; index++)
		add_cgroup(index);
	add_collector(setup);
	map_add(&timer_slot, 0, sizeof(struct timer_slot));
	aegis_init();
	return &context;
}

EXPORT void sim_add_network(u32 place, void *weights)
{
	__builtin_memcpy(add_inner_map(&models, place, sizeof(struct network)), weights, sizeof(struct network));
}

EXPORT void sim_advise(u32 id, u32 place, u64 key)
{
	learning.model_of_feed[0] = place;
	threads[id].rival_key = key;
}

EXPORT void sim_start(u32 id, u32 cgroup, bool is_consumer)
{
	struct thread *thread = &threads[id];
	struct task_struct *p = &thread->task;

	thread->task = (struct task_struct){
		.pid = id + 1, .tgid = id + 1, .start_time = context.now_ns, .nr_cpus_allowed = settings.cpu_count,
		.group_leader = p, .cgroups = &control_groups[cgroup].set,
	};
	thread->scx = (struct task_struct___scx){ .scx.weight = NICE_0_WEIGHT,
						  .sched_task_group = &control_groups[cgroup].controller };
	thread->cpu = id % settings.cpu_count;
	if (is_consumer)
		*(struct given_role *)map_add(&roles, (u64)p, sizeof(struct given_role)) = (struct given_role){ ROLE_CONSUMER, 1 };
	aegis_init_task(p, &(struct scx_init_task_args){});
}

EXPORT void sim_wake(u32 id)
{
	wake_thread(&threads[id]);
}

EXPORT void sim_note_waking(void)
{
	follow_wake(task_of(bpf_get_current_task_btf()));
}

EXPORT s32 sim_schedule(bool sleeps)
{
	struct runqueue *queue = &runqueues[context.cpu];

	if (queue->current)
		queue->current->registers.orig_ax = sleeps ? 0 : -1;
	schedule(sleeps);
	return queue->current ? queue->current - threads : -1;
}

EXPORT void sim_tick(bool is_in_user_mode)
{
	struct runqueue *queue = &runqueues[context.cpu];
	struct task_struct *p = &queue->current->task;

	++*(is_in_user_mode ? &p->utime : &p->stime);
	charge_slice(queue);
	aegis_tick(p);
	if (!WITH_SCX(p)->scx.slice)
		scx_bpf_kick_cpu(context.cpu, 0);
}

EXPORT bool sim_end_call(u64 bytes)
{
	struct bpf_ringbuf *ring = rings[context.cpu];
	bool fits = ring->producer_pos + bytes - ring->consumer_pos <= watches->capacity_bytes;

	ring->producer_pos += fits * bytes;
	look_now(bpf_get_current_task_btf(), context.cpu);
	stop_after_call(context.cpu);
	return fits;
}

EXPORT void sim_consume(u32 ring, u64 bytes)
{
	rings[ring]->consumer_pos += bytes;
}

EXPORT void sim_fire_timer(void)
{
	on_timer(NULL, NULL, map_lookup(&timer_slot, 0));
}

EXPORT u64 sim_survey(void)
{
	if (excess(context.now_ns, update.done_ns) >= 5 * MSEC)
		update_guard(context.now_ns);
	return host.red_ns;
}

//! One simulation: the CPUs, the collector, and the tasks of a mix, from event to event.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use aegis_learn::Transition;
use anyhow::Result;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::kernel::{Kernel, Setup};
use crate::mix::{CALL_BYTES, Mix, Role};
use crate::policy::Policy;
use crate::workload::Burst;

const MS: u64 = 1_000_000;
const TICK_NS: u64 = 4 * MS;
const SURVEY_NS: u64 = 10 * MS;
/// The consumer frees what it has read this often, and sleeps for this long when there is nothing.
const CONSUMER_STEP_NS: u64 = 50_000;
const CONSUMER_POLL_NS: u64 = 500_000;
/// A tick finds a task in user mode if it has this long between two calls.
const COMPUTING_NS: u64 = 200_000;
const CPUS_IN_DOMAIN: u32 = 16;
const CONSUMER: usize = 0;

/// The daemon's defaults, and the marks of a private ring of 1 MiB.
pub(crate) fn usual_setup() -> Setup {
    Setup {
        slice_ns: 3 * MS,
        turn_ns: MS,
        max_wait_ns: 2000 * MS,
        stall_timeout_ns: 2000 * MS,
        wait_ns: [MS, MS, 4 * MS, 16 * MS, 0],
        ring_bytes: 1 << 20,
        marks: [448, 512, 640, 768],
        ..Setup::default()
    }
}

/// What a simulation has shown, after its warm-up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Figures {
    /// Of each service's requests, from when they were due.
    pub p99: Vec<Duration>,
    /// How many calls each of the mix's loads has made.
    pub calls: Vec<u64>,
    /// The calls whose events had no room, in the warm-up too.
    pub dropped: u64,
    /// For which any task was runnable and had no CPU.
    pub longest_wait: Duration,
    /// At the red mark.
    pub red: Duration,
    /// Of a policy that explores.
    pub transitions: Vec<Transition>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// A CPU's task has got to its next call, unless the CPU has switched since.
    Step {
        cpu: usize,
        switches: u64,
    },
    Wake {
        task: usize,
    },
    Request {
        load: usize,
    },
    /// The clients give up the requests that are still waiting, as they do in the guest.
    EndOfWarmUp,
    Tick,
    Survey,
}

#[derive(Default)]
struct Task {
    load: usize,
    /// Its place in the load's bursts.
    at: usize,
    burst: Burst,
    calls_left: u64,
    /// Until its next call, or the end of its burst.
    left_ns: u64,
    /// When the request that it answers was due.
    due_ns: Option<u64>,
    runnable_since_ns: Option<u64>,
}

impl Task {
    fn step_ns(&self) -> u64 {
        self.burst.cpu_ns / (self.burst.calls + 1) + 1
    }

    fn begin(&mut self, burst: Burst) {
        (self.burst, self.calls_left) = (burst, burst.calls);
        self.left_ns = self.step_ns();
    }
}

#[derive(Clone, Default)]
struct Cpu {
    task: Option<usize>,
    step_ends_ns: u64,
    switches: u64,
}

#[derive(Clone, Default)]
struct Service {
    due_ns: VecDeque<u64>,
    idle_workers: Vec<usize>,
    latencies_ns: Vec<u64>,
}

struct Host<'a> {
    mix: &'a Mix,
    policy: &'a Policy,
    kernel: Kernel,
    rng: ChaCha8Rng,
    now_ns: u64,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    cpus: Vec<Cpu>,
    tasks: Vec<Task>,
    /// For each load, though only a service has requests.
    services: Vec<Service>,
    /// The ring of each call that the consumer has yet to read, oldest first.
    backlog: VecDeque<usize>,
    figures: Figures,
}

impl Host<'_> {
    fn after(&mut self, delay_ns: u64, event: Event) {
        self.events.push(Reverse((self.now_ns + delay_ns, event)));
    }

    fn is_measuring(&self) -> bool {
        self.now_ns >= self.mix.warm_up.as_nanos() as u64
    }

    fn add_task(&mut self, load: usize) {
        let (number, shape) = (self.tasks.len(), &self.mix.loads[load]);
        let at = self.rng.gen_range(0..shape.bursts.len());
        self.tasks.push(Task {
            load,
            at,
            ..Task::default()
        });
        self.kernel.start(number, shape.cgroup, false);
        if let Role::Service { .. } = shape.role {
            return self.services[load].idle_workers.push(number);
        }
        self.tasks[number].begin(shape.bursts[at]);
        let delay_ns = self.rng.gen_range(0..=MS + shape.bursts[at].slept_ns);
        self.after(delay_ns, Event::Wake { task: number });
    }

    fn wake(&mut self, task: usize) {
        self.tasks[task].runnable_since_ns = Some(self.now_ns);
        self.kernel.wake(task);
    }

    fn go_on(&mut self, cpu: usize, task: usize) {
        let (left_ns, state) = (self.tasks[task].left_ns, &mut self.cpus[cpu]);
        state.step_ends_ns = self.now_ns + left_ns;
        let switches = state.switches;
        self.after(left_ns, Event::Step { cpu, switches });
    }

    fn schedule(&mut self, cpu: usize, sleeps: bool) {
        let previous = self.cpus[cpu].task;
        if let Some(number) = previous.filter(|_| !sleeps) {
            let task = &mut self.tasks[number];
            task.left_ns = self.cpus[cpu].step_ends_ns - self.now_ns;
            let bytes = [
                task.burst.calls.saturating_sub(task.calls_left),
                task.calls_left,
            ]
            .map(|calls| calls * CALL_BYTES);
            let is_service = task.due_ns.is_some();
            self.policy
                .advise(&mut self.kernel, number, is_service, bytes);
        }
        let next = self.kernel.schedule(cpu, sleeps);
        if next == previous && !sleeps {
            return;
        }
        if let Some(previous) = previous.filter(|_| !sleeps) {
            self.tasks[previous].runnable_since_ns = Some(self.now_ns);
        }
        self.cpus[cpu].task = next;
        self.cpus[cpu].switches += 1;
        if let Some(next) = next {
            self.note_wait(next);
            self.tasks[next].left_ns += self.mix.switch_ns;
            self.go_on(cpu, next);
        }
    }

    fn note_wait(&mut self, task: usize) {
        let since_ns = self.tasks[task].runnable_since_ns.take();
        let wait = Duration::from_nanos(since_ns.map_or(0, |it| self.now_ns - it));
        self.figures.longest_wait = self.figures.longest_wait.max(wait);
    }

    fn sleep(&mut self, cpu: usize, task: usize, time_ns: u64) {
        self.schedule(cpu, true);
        self.after(time_ns, Event::Wake { task });
    }

    /// It frees what it has just read, and takes on more.
    fn consume(&mut self, cpu: usize) {
        for ring in self
            .backlog
            .drain(..self.tasks[CONSUMER].calls_left as usize)
        {
            self.kernel.consume(ring, CALL_BYTES);
        }
        let calls = CONSUMER_STEP_NS
            .div_ceil(self.mix.consumer_ns)
            .min(self.backlog.len() as u64);
        self.tasks[CONSUMER] = Task {
            calls_left: calls,
            left_ns: calls * self.mix.consumer_ns,
            ..Task::default()
        };
        match calls {
            0 => self.sleep(cpu, CONSUMER, CONSUMER_POLL_NS),
            _ => self.go_on(cpu, CONSUMER),
        }
    }

    fn next_burst(&mut self, number: usize) -> Burst {
        let task = &mut self.tasks[number];
        let bursts = &self.mix.loads[task.load].bursts;
        task.at = (task.at + 1) % bursts.len();
        task.begin(bursts[task.at]);
        task.burst
    }

    /// Returns whether a request was waiting.
    fn take_request(&mut self, worker: usize) -> bool {
        let service = &mut self.services[self.tasks[worker].load];
        self.tasks[worker].due_ns = service.due_ns.pop_front();
        if self.tasks[worker].due_ns.is_none() {
            service.idle_workers.push(worker);
            return false;
        }
        self.next_burst(worker);
        true
    }

    fn note_latency(&mut self, load: usize, due_ns: u64) {
        if due_ns >= self.mix.warm_up.as_nanos() as u64 {
            self.services[load].latencies_ns.push(self.now_ns - due_ns);
        }
    }

    fn end_burst(&mut self, cpu: usize, number: usize) {
        let (ended, load) = (
            self.tasks[number].burst,
            &self.mix.loads[self.tasks[number].load],
        );
        (0..ended.wakes).for_each(|_| self.kernel.note_waking(cpu));
        let Role::Service { has_one_client, .. } = load.role else {
            let next = self.next_burst(number);
            if next.task == ended.task && next.slept_ns == 0 {
                return self.go_on(cpu, number);
            }
            self.sleep(cpu, number, next.slept_ns);
            if next.task != ended.task {
                self.kernel.start(number, load.cgroup, false);
            }
            return;
        };
        self.note_latency(
            self.tasks[number].load,
            self.tasks[number].due_ns.unwrap_or_default(),
        );
        match self.take_request(number) {
            true if has_one_client => self.sleep(cpu, number, 2 * self.mix.switch_ns),
            true => self.go_on(cpu, number),
            false => self.schedule(cpu, true),
        }
    }

    fn step(&mut self, cpu: usize, number: usize) {
        let is_measuring = self.is_measuring();
        let task = &mut self.tasks[number];
        if number == CONSUMER {
            return self.consume(cpu);
        }
        if task.calls_left == 0 {
            return self.end_burst(cpu, number);
        }
        task.calls_left -= 1;
        task.left_ns = task.step_ns();
        self.figures.calls[task.load] += u64::from(is_measuring);
        match self.kernel.end_call(cpu, CALL_BYTES) {
            true => self.backlog.push_back(cpu),
            false => self.figures.dropped += 1,
        }
        self.go_on(cpu, number);
    }

    fn request(&mut self, load: usize) {
        let Role::Service {
            interval_ns,
            has_one_client,
        } = self.mix.loads[load].role
        else {
            return;
        };
        self.services[load].due_ns.push_back(self.now_ns);
        if let Some(worker) = self.services[load].idle_workers.pop() {
            self.take_request(worker);
            self.wake(worker);
        }
        let intervals = if has_one_client {
            1.0
        } else {
            -(1.0 - self.rng.r#gen::<f64>()).ln()
        };
        self.after(
            (intervals * interval_ns as f64) as u64 + 1,
            Event::Request { load },
        );
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Step { cpu, switches } => {
                if let Some(task) = self.cpus[cpu]
                    .task
                    .filter(|_| self.cpus[cpu].switches == switches)
                {
                    self.step(cpu, task);
                }
            }
            Event::Wake { task } => self.wake(task),
            Event::Request { load } => self.request(load),
            Event::EndOfWarmUp => self.services.iter_mut().for_each(|it| it.due_ns.clear()),
            Event::Tick => {
                for (cpu, state) in self.cpus.iter().enumerate() {
                    if let Some(task) = state.task {
                        self.kernel
                            .tick(cpu, self.tasks[task].step_ns() >= COMPUTING_NS);
                    }
                }
                self.after(TICK_NS, Event::Tick);
            }
            Event::Survey => {
                self.figures.red = Duration::from_nanos(self.kernel.survey());
                self.after(SURVEY_NS, Event::Survey);
            }
        }
    }

    fn advance(&mut self) {
        let Reverse((event_ns, event)) = *self.events.peek().expect("there is always a tick");
        let context = self.kernel.context();
        self.now_ns = event_ns.min(context.timer_ns.saturating_sub(BOOT_NS));
        context.now_ns = BOOT_NS + self.now_ns;
        if self.now_ns < event_ns {
            self.kernel.fire_timer();
        } else {
            self.events.pop();
            self.handle(event);
        }
        while let Some(cpu) = self.kernel.take_kicked() {
            self.schedule(cpu, false);
        }
        self.figures
            .transitions
            .extend(self.kernel.take_transitions());
    }

    /// A request that is unanswered has waited until the end, and so has a task.
    fn finish(mut self) -> Figures {
        (0..self.tasks.len()).for_each(|task| self.note_wait(task));
        for task in &self.tasks {
            self.services[task.load].due_ns.extend(task.due_ns);
        }
        for load in 0..self.services.len() {
            while let Some(due_ns) = self.services[load].due_ns.pop_front() {
                self.note_latency(load, due_ns);
            }
            let latencies_ns = &mut self.services[load].latencies_ns;
            latencies_ns.sort_unstable();
            let p99_ns = latencies_ns.get(latencies_ns.len() * 99 / 100);
            self.figures
                .p99
                .extend(p99_ns.copied().map(Duration::from_nanos));
        }
        self.figures
    }
}

/// The kernel's clock at the start. The programs take a time of 0 for "never".
const BOOT_NS: u64 = 10_000 * MS;

/// Runs a mix under a policy. The same seed gives the same figures.
pub fn simulate(mix: &Mix, policy: &Policy, seed: u64) -> Result<Figures> {
    let consumer_cgroup = mix.loads.iter().map(|load| load.cgroup).max().unwrap_or(0) + 1;
    let mut setup = Setup {
        cpus: mix.cpus,
        cpus_in_domain: mix.cpus.min(CPUS_IN_DOMAIN),
        cgroups: consumer_cgroup,
        ..usual_setup()
    };
    policy.set_up(&mut setup);
    let mut host = Host {
        mix,
        policy,
        kernel: Kernel::boot(&setup)?,
        rng: ChaCha8Rng::seed_from_u64(seed),
        now_ns: 0,
        events: BinaryHeap::new(),
        cpus: vec![Cpu::default(); mix.cpus as usize],
        tasks: vec![Task::default()],
        services: vec![Service::default(); mix.loads.len()],
        backlog: VecDeque::new(),
        figures: Figures {
            calls: vec![0; mix.loads.len()],
            ..Figures::default()
        },
    };
    policy.install(&mut host.kernel);
    (host.kernel.context().now_ns, host.kernel.context().random) = (BOOT_NS, seed);
    host.kernel.start(CONSUMER, consumer_cgroup, true);
    for event in [Event::Wake { task: CONSUMER }, Event::Tick, Event::Survey] {
        host.after(0, event);
    }
    host.after(mix.warm_up.as_nanos() as u64, Event::EndOfWarmUp);
    for (number, load) in mix.loads.iter().enumerate() {
        (0..load.tasks).for_each(|_| host.add_task(number));
        host.after(0, Event::Request { load: number });
    }
    while u128::from(host.now_ns) < (mix.warm_up + mix.window).as_nanos() {
        host.advance();
    }
    Ok(host.finish())
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_simulated_scheduler_has_the_daemons_defaults() {
        let (setup, config) = (
            super::usual_setup(),
            aegis_daemon::config::Config::default(),
        );
        let times = [
            config.slice,
            config.turn,
            config.max_wait,
            config.stall_timeout,
            config.primary_bound,
        ];
        let theirs = times
            .iter()
            .chain(&config.waits)
            .map(|it| it.as_nanos() as u64);
        let ours = [
            setup.slice_ns,
            setup.turn_ns,
            setup.max_wait_ns,
            setup.stall_timeout_ns,
        ];
        assert!(theirs.eq(ours.into_iter().chain(setup.wait_ns).filter(|&it| it > 0)));
    }
}

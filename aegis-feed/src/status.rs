//! What the daemon reports. `aegis status --json` prints [`Status`] as it is.

use serde::{Deserialize, Serialize};

pub use crate::advice::{Advice, CallShare};

/// The state of Aegis. The default describes a host where the daemon is not running.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// What [`Self::is_protecting`] says.
    pub protected: bool,
    /// The brake, which needs no scheduler.
    pub brake: BrakeStatus,
    /// Whether the kernel is running Aegis's scheduler.
    pub attached: bool,
    /// Whether it is switched off, and stays so until `aegis on`.
    pub off: bool,
    /// Whether it only watches the collectors, and slows nobody.
    pub observing: bool,
    /// Why the scheduler is not attached.
    pub detached_because: Option<String>,
    /// How often the kernel has ejected the scheduler.
    pub ejections: u64,
    /// From the last moment that an earlier daemon had a feed, until this one started.
    pub restart_gap_s: Option<f64>,
    /// The policy that decides which task waits.
    pub policy: Option<String>,
    /// Whom the guard holds now.
    pub guard: Level,
    /// Since the daemon started.
    pub uptime_s: f64,
    /// With no feed, or with one that was not protected.
    pub unprotected_s: f64,
    /// With the guard at any level but open.
    pub hold_s: f64,
    /// With the guard at red.
    pub red_s: f64,
    /// How often the scheduler has held a task at one of the guard's marks.
    pub holds: u64,
    /// How often a task has waited for its cgroup's `cpu.max`.
    pub throttles: u64,
    /// Turns given to tasks that had waited for `max_wait`.
    pub overdue_turns: u64,
    /// Turns given ahead of a queue's waiting time, because the rings were low and a CPU idle.
    pub early_turns: u64,
    /// How often the learned policy has run its network.
    pub inferences: u64,
    /// How often the delta function has spared it that.
    pub inferences_saved: u64,
    /// Whether it reports its decisions to `aegis train`.
    pub recording: bool,
    /// How many floods have been slowed.
    pub floods: u64,
    /// The latest of them.
    pub flood: Option<FloodStatus>,
    /// While observing: how many floods have been seen. Nothing slowed them.
    pub observed_floods: u64,
    /// The latest of those.
    pub observed_flood: Option<FloodStatus>,
    /// How long a flooding task runs at a time.
    pub turn_ns: u64,
    /// Where the waiting times come from: `default`, `calibration` or `config`.
    pub waits_from: String,
    /// The non-primary queues.
    pub queues: Vec<QueueStatus>,
    /// The cache domains, each with its own queues.
    pub domains: Vec<DomainStatus>,
    /// Those whose tasks have waited longest since the daemon started, the longest first.
    pub cgroups: Vec<CgroupDelays>,
    /// The first few paths of `never_slow` and `slow_at_most` that match no cgroup now.
    pub unmatched_paths: Vec<String>,
    /// The collectors.
    pub feeds: Vec<FeedStatus>,
}

impl Status {
    /// The latest flood, slowed or only observed.
    pub fn any_flood(&self) -> Option<&FloodStatus> {
        self.flood.as_ref().or(self.observed_flood.as_ref())
    }

    /// Whether its policy is the one that has no guard, and the brake is off with it.
    pub fn is_unguarded(&self) -> bool {
        self.policy.as_deref() == Some("paper") && !self.brake.on
    }

    /// Whether the brake or the scheduler is in force.
    pub fn is_enforcing(&self) -> bool {
        self.brake.on || self.attached
    }

    /// Whether a collector that is healthy has the guarantee.
    pub fn is_guarding(&self) -> bool {
        self.is_enforcing() && !self.is_unguarded()
    }

    /// Guarding, with at least one healthy feed.
    pub fn is_protecting(&self) -> bool {
        self.is_guarding() && self.feeds.iter().any(|feed| feed.health == Health::Healthy)
    }
}

/// How much one of a collector's counts has risen. One that has fallen has started again.
pub fn rise(before: u64, after: u64) -> u64 {
    after.checked_sub(before).unwrap_or(after)
}

/// What the brake has done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BrakeStatus {
    /// Whether a task that floods would wait.
    pub on: bool,
    /// How often a task has waited at the end of a call.
    pub waits: u64,
    /// How many of those waits gave way to another task.
    pub waits_cut_short: u64,
    /// The waits, added up. They are billed to their tasks as system time.
    pub waited_s: f64,
    /// Calls for which the kernel has skipped the brake's hook.
    pub recursion_misses: u64,
}

/// Whom the guard holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    /// Nobody.
    #[default]
    Open,
    /// Tasks that flood.
    Hold,
    /// Those, and tasks that make events in a cgroup that floods.
    #[serde(rename = "amber")]
    Cgroup,
    /// Every task that makes events.
    Red,
}

/// A time in which tasks that flood were made to wait.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FloodStatus {
    /// Whether it goes on.
    pub ongoing: bool,
    /// From the first wait to the last.
    pub duration_s: f64,
    /// The waits of the tasks that were slowed, added up.
    pub held_s: f64,
    /// The task that has lately put the most in the rings.
    pub producer: Producer,
    /// When that task was seen.
    pub producer_seen_s_ago: f64,
    /// Why the collector has fallen behind.
    pub cause: FloodCause,
    /// What would end it, once that has been measured.
    pub advice: Option<Advice>,
}

/// Why a collector has fallen behind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FloodCause {
    /// Its CPU limit is too low for work that one CPU would keep up with.
    SmallCollector,
    /// It has a CPU limit, and the work is still being measured.
    Undecided,
    /// Anything else.
    #[default]
    #[serde(other)]
    Flood,
}

/// A task that floods. Its name and cgroup are another user's text.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Producer {
    /// Its thread id on the host.
    pub tid: u32,
    /// Its process id on the host.
    pub pid: u32,
    /// What its process calls itself.
    pub name: String,
    /// The inode of its program, which a change of name does not hide.
    pub executable_inode: u64,
    /// The path of its cgroup, if that can be found.
    pub cgroup: Option<String>,
    /// What it puts in the rings for each second on a CPU.
    pub bytes_per_cpu_s: u64,
    /// Whether it is a real-time or deadline task, which only the brake can slow.
    pub real_time: bool,
    /// Its pod or its systemd unit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// Its user's id on the host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uid: Option<u32>,
    /// The path of its program, as it sees that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub executable: Option<String>,
    /// The start of its command line, which it can change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<String>,
}

/// Who floods, and who has waited.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    /// Those of the last few seconds, the heaviest first.
    pub producers: Vec<Producer>,
    /// Those whose tasks have waited longest since the daemon started, the longest first.
    pub cgroups: Vec<CgroupDelays>,
}

/// The waits of a cgroup's tasks, added up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CgroupDelays {
    /// Its path, which is another user's text.
    pub cgroup: String,
    /// Its pod or its systemd unit.
    pub owner: Option<String>,
    /// For a collector: the next two together.
    pub held_s: f64,
    /// In the brake.
    pub brake_s: f64,
    /// In the scheduler's queues.
    pub scheduler_s: f64,
    /// For a `cpu.max`.
    pub throttled_s: f64,
    /// The time for which its tasks made events while a collector was behind, with `held_s`.
    pub run_s: f64,
    /// What they wrote meanwhile.
    pub bytes: u64,
    /// What they wrote of that under `never_slow` or a cap.
    pub spared_bytes: u64,
}

impl CgroupDelays {
    /// Takes in more of the same cgroup's.
    pub fn add(&mut self, more: &Self) {
        self.owner = more.owner.clone().or(self.owner.take());
        self.held_s += more.held_s;
        self.brake_s += more.brake_s;
        self.scheduler_s += more.scheduler_s;
        self.throttled_s += more.throttled_s;
        self.run_s += more.run_s;
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.spared_bytes = self.spared_bytes.saturating_add(more.spared_bytes);
    }

    /// The part of its run time for which it was slowed, from 0 to 1.
    pub fn held_part(&self) -> f64 {
        self.held_s / self.run_s.max(self.held_s).max(f64::MIN_POSITIVE)
    }

    /// Its path, after its owner if it has one. It is another user's text.
    pub fn title(&self) -> String {
        match &self.owner {
            Some(owner) => format!("{owner} ({})", self.cgroup),
            None => self.cgroup.clone(),
        }
    }

    /// How long it was slowed, in words.
    pub fn slowing(&self) -> String {
        format!(
            "slowed for {:.1} s ({:.1} by the brake, {:.1} by the scheduler), {:.0}% of its run time",
            self.held_s,
            self.brake_s,
            self.scheduler_s,
            100.0 * self.held_part()
        )
    }
}

/// A non-primary queue.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueueStatus {
    /// Its waiting time.
    pub wait_ns: u64,
    /// How many turns it has had, across the host.
    pub turns: u64,
}

/// CPUs that share a last-level cache.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DomainStatus {
    /// Their numbers.
    pub cpus: Vec<u32>,
    /// How many tasks they have taken from queues.
    pub turns: u64,
}

/// Whether a collector is protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    /// It is.
    Healthy,
    /// Its consumer has stopped draining.
    Stalled,
    /// Its publisher's heartbeat has stopped.
    Silent,
    /// A full ring has lately dropped events, or a probe has missed some.
    Dropping,
    /// Neither the brake nor the scheduler is in force.
    Detached,
    /// A state from a later release.
    #[default]
    #[serde(other)]
    Unknown,
}

/// One collector. A count that cannot be read is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FeedStatus {
    /// The collector's name.
    pub name: String,
    /// The consumer's process id, as the daemon sees it.
    pub pid: u32,
    /// `live` or `published`.
    pub kind: String,
    /// Whether it is protected.
    pub health: Health,
    /// Of the fullest ring, from 0 to 1.
    pub fill: f64,
    /// The highest fill that the guard's timer has seen.
    pub peak_fill: f64,
    /// The collector's own count, dropped events included.
    pub events: Option<u64>,
    /// The collector's own count of events that found a ring full.
    pub drops: Option<u64>,
    /// How many of `drops` came before the feed was registered.
    pub drops_before_feed: Option<u64>,
    /// Events that the collector dropped for another reason.
    pub other_drops: Option<u64>,
    /// Events that the kernel kept from its probes, which the collector does not count.
    pub recursion_misses: Option<u64>,
    /// How often the consumer has stalled.
    pub stalls: u32,
    /// The consumer's rate, once it has had a backlog.
    pub drain_bytes_per_s: Option<u64>,
    /// The rate that it needs if only the brake protects it, once a task has waited for it.
    pub least_drain_bytes_per_s: Option<u64>,
    /// Whether only the brake protects it, and it is behind and drains less than that.
    pub below_least_drain: bool,
    /// While it drops events: the cgroup that makes most of them, if the config spares that.
    pub overrun_by: Option<String>,
    /// How many rings there are.
    pub rings: u32,
    /// The size of the smallest.
    pub ring_bytes: u64,
    /// If the rings are too small for a guarantee, the size that they need.
    pub needs_ring_bytes: Option<u64>,
    /// The guard's hold mark, from 0 to 1.
    pub hold_mark: f64,
    /// The guard's red mark, from 0 to 1.
    pub red_mark: f64,
    /// Under the learned policy, the collector whose model serves it.
    pub model: Option<String>,
    /// Where the feed is pinned.
    pub pin: String,
}

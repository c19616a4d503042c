//! The network's inputs. `bpf/sched/policy/features.h` measures and scales them.

use std::ops::Range;

pub use crate::shape::{FEATURE_MAX as MAX, FEATURES as COUNT};

/// The paper's, in order.
pub(crate) const FOR_QUEUE: [&str; COUNT] = [
    "runtime",
    "nvcsw",
    "wait_freq",
    "wake_freq",
    "nr_stop",
    "nr_idle",
    "prio",
    "nr_event",
    "nr_drop",
    "latency",
    "availability",
];
/// Four of them give way to what tells a short burst from a flood.
pub(crate) const FOR_PASS: [&str; COUNT] = [
    "runtime",
    "nvcsw",
    "wait_freq",
    "wake_freq",
    "usual_burst",
    "demand",
    "pause",
    "nr_event",
    "credit",
    "latency",
    "availability",
];
/// On a logarithmic scale, a doubling is this many steps.
pub const STEPS_IN_DOUBLING: u8 = 8;

/// Those that describe the task.
pub const OF_TASK: Range<usize> = 0..EVENT_RATE;
/// Those that describe its events, and the rings.
pub const OF_PROVENANCE: Range<usize> = EVENT_RATE..COUNT;

/// How long the CPU was idle before the task's last run, in eighths of a turn.
pub const IDLENESS: usize = 5;
/// The task's rate, on a logarithmic scale with the consumer's rate in the middle.
pub const EVENT_RATE: usize = 7;
/// How long the consumer needs for its backlog, on a logarithmic scale.
pub const LATENCY: usize = 9;
/// The room below the hold mark.
pub const AVAILABILITY: usize = 10;

/// For a pass: what the task writes between two sleeps, on a logarithmic scale with a pass's size in the middle.
pub const USUAL_BURST: usize = 4;
/// For a pass: its cgroup's credit, as a part of the most.
pub const CREDIT: usize = 8;
/// For a pass: its rate were it never slowed, on the scale of [`EVENT_RATE`].
pub const DEMAND: usize = 5;

/// A task and the rings, at one decision.
pub type Features = [u8; COUNT];

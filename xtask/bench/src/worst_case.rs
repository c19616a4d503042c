//! The paper's settings E1 to E6, and how long tasks in the slowest queue took in each.

use serde::{Deserialize, Serialize};

use crate::spread::spread;

/// Each non-primary queue's waiting time, in nanoseconds.
pub const SETTINGS: [&[u64]; 6] = [
    &[100, 500_000],
    &[100, 7_000, 500_000],
    &[100, 2_000, 30_000, 500_000],
    &[100, 2_000, 40_000],
    &[100, 30_000, 6_000_000],
    &[100, 80_000, 70_000_000],
];

/// Some tasks in the slowest queue, over the rounds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finishes {
    /// How many.
    pub tasks: u32,
    /// How long they took, with the faster queues saturated.
    pub times_s: Vec<f64>,
    /// How long they took right after, with every task in the primary queue.
    pub round_robin_s: Vec<f64>,
}

/// One setting.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WorstCase {
    /// The paper's bound on a finish time over round robin's.
    pub bound: u64,
    /// For each number of tasks.
    pub finishes: Vec<Finishes>,
}

impl WorstCase {
    /// Of one of [`SETTINGS`].
    pub fn new(waits_ns: &[u64], finishes: Vec<Finishes>) -> Self {
        let queues = waits_ns.len() as u64 + 1;
        Self {
            bound: waits_ns[waits_ns.len() - 1] / waits_ns[0] * queues,
            finishes,
        }
    }
}

/// As Markdown, given the settings in order.
pub fn table(cases: &[WorstCase]) -> String {
    let mut table = String::from(
        "| Setting | Tasks in the slowest queue | Finish time, s | Over round robin | The paper's bound on that |\n\
         |---|---|---|---|---|\n",
    );
    for (number, WorstCase { bound, finishes }) in (1..).zip(cases) {
        for Finishes {
            tasks,
            times_s,
            round_robin_s,
        } in finishes
        {
            let ratios = times_s
                .iter()
                .zip(round_robin_s)
                .map(|(ours, theirs)| ours / theirs);
            let (time, ratio) = (spread(times_s.iter().copied(), 1), spread(ratios, 1));
            table += &format!("| E{number} | {tasks} | {time} | {ratio} | {bound} |\n");
        }
    }
    table
}

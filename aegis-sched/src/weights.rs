//! Finds the tasks whose nice value has changed under sched_ext. The kernel's own scheduler has missed that.

use std::io::Read;

use anyhow::Result;
use libbpf_rs::Iter;
use nix::libc;

use crate::Scheduler;

const NICE_0_WEIGHT: f64 = 1024.0;
const IDLE_WEIGHT: f64 = 3.0;
/// Between one nice value and the next.
const STEP: f64 = 1.25;

/// The kernel's table keeps within 4% of this formula.
fn is_stale(policy: i32, nice: i32, weight: i32) -> bool {
    let due = match policy {
        libc::SCHED_OTHER | libc::SCHED_BATCH => NICE_0_WEIGHT / STEP.powi(nice),
        libc::SCHED_IDLE => IDLE_WEIGHT,
        _ => return false,
    };
    !(0.92..1.08).contains(&(f64::from(weight) / due))
}

impl Scheduler {
    /// The threads that the default scheduler weighs by another nice value than their own.
    pub fn stale_weights(&self) -> Result<Vec<i32>> {
        let (link, mut bytes) = (self.skel.progs.aegis_weights.attach()?, Vec::new());
        Iter::new(&link)?.read_to_end(&mut bytes)?;
        let words = bytes.as_chunks().0.iter().copied().map(i32::from_ne_bytes);
        let words: Vec<i32> = words.collect();
        let stale =
            |&[id, policy, nice, weight]: &[i32; 4]| is_stale(policy, nice, weight).then_some(id);
        Ok(words.as_chunks().0.iter().filter_map(stale).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_weight_is_stale_if_it_is_that_of_any_other_nice_value() {
        let weights = [(-20, 88761), (0, 1024), (1, 820), (18, 18), (19, 15)];
        for (nice, own) in weights {
            for (_, weight) in weights {
                assert_eq!(is_stale(libc::SCHED_OTHER, nice, weight), weight != own);
            }
        }
        assert!(is_stale(libc::SCHED_IDLE, 0, 1024) && !is_stale(libc::SCHED_IDLE, 0, 3));
        assert!(!is_stale(libc::SCHED_FIFO, 5, 1024));
    }
}

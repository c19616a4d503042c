//! How much a consumer may have read and not yet dealt with. Pure.
//!
//! Its queues cannot be seen. But they are empty whenever it has nothing to do, so they hold at most
//! what has been written since.

use std::time::Duration;

/// A consumer that works is taken to deal with its queue's size in this time. That only keeps it
/// from counting as stalled.
const NOMINAL_DRAIN_TIME: Duration = Duration::from_secs(4);
/// One that is not done this long after its queue last grew by a step has stalled, and holds nobody.
const PATIENCE: Duration = Duration::from_secs(15);
/// In a full queue.
const STEPS: u64 = 8;

pub struct Backlog {
    capacity_bytes: u64,
    /// All before this position has been dealt with.
    done_bytes: u64,
    /// The steps that the queue has grown, and the work since the last of them.
    steps: u64,
    busy: Duration,
    pub progress_bytes: u64,
}

impl Backlog {
    pub fn new(capacity_bytes: u64, produced_bytes: u64) -> Self {
        Self {
            capacity_bytes,
            done_bytes: produced_bytes,
            steps: 0,
            busy: Duration::ZERO,
            progress_bytes: 0,
        }
    }

    pub fn fill_bytes(&self, produced_bytes: u64) -> u64 {
        produced_bytes.saturating_sub(self.done_bytes)
    }

    /// Whether it is large enough to be worth watching the consumer.
    pub fn matters(&self, produced_bytes: u64) -> bool {
        self.fill_bytes(produced_bytes) >= self.capacity_bytes / 16
    }

    /// The consumer has had nothing to do since the ring was at this position.
    pub fn rest(&mut self, produced_bytes: u64) {
        (self.done_bytes, self.steps, self.busy) = (produced_bytes, 0, Duration::ZERO);
    }

    /// The consumer has been busy for this long, and the ring is now at this position.
    pub fn work(&mut self, elapsed: Duration, produced_bytes: u64) {
        let step_bytes = (self.capacity_bytes / STEPS).max(1);
        let steps = (self.fill_bytes(produced_bytes) / step_bytes).min(STEPS);
        if steps > self.steps {
            (self.steps, self.busy) = (steps, Duration::ZERO);
        }
        self.busy += elapsed;
        if self.busy <= PATIENCE {
            let part = elapsed.div_duration_f64(NOMINAL_DRAIN_TIME);
            self.progress_bytes += (self.capacity_bytes as f64 * part) as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_since_the_last_rest_counts_however_long_the_consumer_works() {
        let mut backlog = Backlog::new(1600, 1000);
        assert!(!backlog.matters(1099) && backlog.matters(1100));
        backlog.work(PATIENCE, 1500);
        assert_eq!(backlog.fill_bytes(1500), 500);
        backlog.rest(1400);
        assert_eq!(backlog.fill_bytes(1500), 100);
    }

    #[test]
    fn a_consumer_that_never_rests_stops_making_progress_until_it_does() {
        let mut backlog = Backlog::new(1600, 0);
        (0..100).for_each(|_| backlog.work(Duration::from_secs(1), 100));
        assert_eq!(backlog.progress_bytes, 15 * 400);
        backlog.rest(0);
        backlog.work(Duration::from_secs(1), 100);
        assert_eq!(backlog.progress_bytes, 16 * 400);
    }

    #[test]
    fn the_work_of_keeping_up_with_a_queue_that_grows_uses_no_patience_until_it_is_full() {
        let mut backlog = Backlog::new(1600, 0);
        (1..=1000).for_each(|second| backlog.work(Duration::from_secs(1), 20 * second));
        assert_eq!(backlog.progress_bytes, (79 + 15) * 400);
    }
}

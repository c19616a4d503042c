//! Limits how often events are raised: the collector's queue for them is short. Pure.

use std::time::{Duration, Instant};

/// So many at once,
pub const BURST: u32 = 5;
/// and then one in this time.
pub const PERIOD: Duration = Duration::from_secs(10);

/// A token bucket, kept as the time at which it will be full again.
#[derive(Default)]
pub struct Budget(Option<Instant>);

impl Budget {
    /// Takes a token, if there is one.
    pub fn spend(&mut self, now: Instant) -> bool {
        let full_at = self.0.map_or(now, |at| at.max(now)) + PERIOD;
        let has_token = full_at <= now + PERIOD * BURST;
        if has_token {
            self.0 = Some(full_at);
        }
        has_token
    }
}

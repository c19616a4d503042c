//! A consumer's drain over seconds, with its pauses. Pure.
//!
//! The guard's own figure leaves those out, so it overrates a consumer that works in bursts.

use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct MeanDrain {
    /// The totals at the start of the window.
    start: (u64, Duration),
    bytes_per_s: Option<u64>,
}

impl MeanDrain {
    /// Takes a feed's totals, over all the time that it has had a backlog. Returns the rate in the last whole
    /// window of this backlog. One that has ended, or stalled, does not go on.
    pub fn follow(&mut self, bytes: u64, time: Duration, goes_on: bool) -> Option<u64> {
        let elapsed = time.saturating_sub(self.start.1);
        if !goes_on || elapsed >= WINDOW {
            let rate = bytes.saturating_sub(self.start.0) as f64 / elapsed.as_secs_f64();
            self.bytes_per_s = (goes_on && rate >= 1.0).then_some(rate as u64);
            self.start = (bytes, time);
        }
        self.bytes_per_s
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_count_and_an_earlier_backlog_does_not() {
        let mut drain = MeanDrain::default();
        let mut follow = |bytes, s, goes_on| drain.follow(bytes, Duration::from_secs(s), goes_on);
        assert_eq!(follow(5000, 1, true), None);
        assert_eq!(follow(5000, 5, true), Some(1000));
        assert_eq!(follow(9000, 6, true), Some(1000));
        assert_eq!(follow(9000, 7, false), None);
        assert_eq!(follow(9500, 12, true), Some(100));
    }
}

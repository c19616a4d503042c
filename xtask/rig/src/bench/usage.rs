//! How the host's CPUs have been used, by `/proc/stat`.

use std::fs;

use anyhow::{Context, Result};

/// Totals since the boot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Usage {
    pub switches: u64,
    idle_ticks: u64,
    all_ticks: u64,
}

impl Usage {
    pub fn now() -> Result<Self> {
        Self::parse(&fs::read_to_string("/proc/stat")?).context("cannot understand /proc/stat")
    }

    fn parse(text: &str) -> Option<Self> {
        let numbers = |name: &str| -> Option<Vec<u64>> {
            let line = text.lines().find_map(|line| line.strip_prefix(name))?;
            line.split_whitespace().map(|it| it.parse().ok()).collect()
        };
        let ticks = numbers("cpu ")?;
        Some(Self {
            switches: *numbers("ctxt ")?.first()?,
            idle_ticks: ticks.get(3..5)?.iter().sum(),
            // The columns after these count some of the same time again.
            all_ticks: ticks.get(..8)?.iter().sum(),
        })
    }

    /// The part of all CPUs' time in which they had nothing to run.
    pub fn idle_since(self, earlier: Self) -> f64 {
        let all_ticks = self.all_ticks.saturating_sub(earlier.all_ticks);
        self.idle_ticks.saturating_sub(earlier.idle_ticks) as f64 / all_ticks.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_for_a_disk_is_idle_and_a_guest_s_time_counts_once() {
        let earlier = Usage::parse("cpu  0 0 0 10 0 0 0 0 0 0\ncpu0 1\nctxt 5\n").unwrap();
        let later = Usage::parse("cpu  50 0 25 30 5 0 0 0 40 0\ncpu0 1\nctxt 9\n").unwrap();
        assert_eq!((later.idle_since(earlier), later.switches), (0.25, 9));
        assert_eq!(Usage::parse("cpu  1 2 3\nctxt 9\n"), None);
    }
}

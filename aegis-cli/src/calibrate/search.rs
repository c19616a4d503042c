//! Finds the least waiting time at which a trial passes. Pure.

use std::time::Duration;

use aegis_daemon::config::WAITS;
use anyhow::{Result, bail};

/// The search ends when a wait that fails and one that passes are this close.
const PRECISION: f64 = 1.1;
/// A wait that fails its longer trial is raised by this much, so many times at most.
const STEP_UP: f64 = 1.25;
const MOST_STEPS: u32 = 8;

/// How long a trial lasts.
#[derive(Clone, Copy, PartialEq)]
pub enum Length {
    Short,
    Long,
}

/// Bisects on a logarithmic scale. Trials are noisy, so the result must also pass a long one.
pub fn least_wait(mut passes: impl FnMut(Duration, Length) -> Result<bool>) -> Result<Duration> {
    let (mut fails, mut wait) = (WAITS.start().div_f64(PRECISION), *WAITS.end());
    while wait.div_duration_f64(fails) > PRECISION {
        let middle = fails.mul_f64(wait.div_duration_f64(fails).sqrt());
        let middle = Duration::from_micros(middle.as_micros() as u64).max(*WAITS.start());
        match passes(middle, Length::Short)? {
            true => wait = middle,
            false => fails = middle,
        }
        if wait == *WAITS.start() {
            break;
        }
    }
    for _ in 0..MOST_STEPS {
        if passes(wait, Length::Long)? {
            return Ok(wait);
        }
        wait = Duration::from_micros(wait.mul_f64(STEP_UP).as_micros() as u64).min(*WAITS.end());
    }
    bail!(
        "the rings fill however long the load waits, so something else is flooding them; try again on a quieter host"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_wait_that_passes_only_short_trials_is_raised() {
        let least = |length| Duration::from_millis(if length == Length::Long { 4 } else { 2 });
        let found = least_wait(|wait, length| Ok(wait >= least(length))).unwrap();
        assert!((4..5).contains(&found.as_millis()), "{found:?}");
    }

    #[test]
    fn a_host_where_nothing_passes_is_an_error() {
        assert!(
            least_wait(|_, _| Ok(false))
                .unwrap_err()
                .to_string()
                .contains("something else")
        );
    }

    proptest! {
        #[test]
        fn any_threshold_is_found_within_a_tenth_in_nine_trials(power in 3.5..9.0f64) {
            let (least, mut trials) = (Duration::from_nanos(10f64.powf(power) as u64), 0);
            let found = least_wait(|wait, _| { trials += 1; Ok(wait >= least) }).unwrap();
            prop_assert!(found >= least && found <= least.max(*WAITS.start()).mul_f64(PRECISION) && trials <= 9);
        }
    }
}

//! When the scheduler is wanted. Pure.
//!
//! Attaching and detaching block `fork`, and any user can start a flood. So the scheduler stays for a whole calm
//! time once it has been wanted, and no load can have it attached more often than that.

use std::time::{Duration, Instant};

/// The brake carries a burst that is shorter than this alone.
const MOMENT: Duration = Duration::from_millis(200);
/// Waits that are further apart are not of one flood.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Who has been made to wait, since the last look.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slowed {
    pub ordinary_tasks: bool,
    pub real_time_tasks: bool,
}

#[derive(Default)]
pub struct Demand {
    /// With none, it is always wanted.
    pub calm_time: Option<Duration>,
    /// Whether a policy is being trained or calibrated.
    pub is_measured: bool,
    /// The first and the last wait of the latest flood.
    flood: Option<(Instant, Instant)>,
    real_time_at: Option<Instant>,
    needed_at: Option<Instant>,
}

impl Demand {
    pub fn note(&mut self, slowed: Slowed, now: Instant) {
        self.flood.take_if(|(_, last)| now - *last > LONGEST_PAUSE);
        self.real_time_at.take_if(|at| now - *at > LONGEST_PAUSE);
        if slowed.ordinary_tasks {
            self.flood.get_or_insert((now, now)).1 = now;
        }
        if slowed.real_time_tasks {
            self.real_time_at = Some(now);
        }
        if slowed.ordinary_tasks || self.is_measured {
            self.needed_at = Some(now);
        }
    }

    pub fn note_attachment(&mut self, now: Instant) {
        self.needed_at = Some(now);
    }

    /// Whether a flood is why it would be attached, so that the host is probably saturated.
    pub fn is_on_flood(&self) -> bool {
        self.calm_time.is_some() && !self.is_measured
    }

    /// Or why not. Before Linux 7.0, a scheduler takes away ordinary tasks' reserve against real-time ones.
    pub fn should_attach(&self) -> Result<(), &'static str> {
        match self.flood {
            _ if !self.is_on_flood() => Ok(()),
            _ if self.real_time_at.is_some() => Err("the scheduler cannot slow a real-time flood"),
            Some((first, last)) if last - first >= MOMENT => Ok(()),
            _ => Err("the scheduler waits for a flood"),
        }
    }

    /// For a scheduler that is attached. If it should go, the next flood begins anew.
    pub fn take_calm(&mut self, now: Instant) -> bool {
        let times = self.calm_time.zip(self.needed_at);
        let is_calm = times.is_some_and(|(calm_time, at)| now - at >= calm_time);
        self.flood.take_if(|_| is_calm);
        is_calm && self.is_on_flood()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CALM: Slowed = slowed(false, false);
    const FLOOD: Slowed = slowed(true, false);

    const fn slowed(ordinary_tasks: bool, real_time_tasks: bool) -> Slowed {
        Slowed {
            ordinary_tasks,
            real_time_tasks,
        }
    }

    /// When it is attached and detached, in quarter seconds, for loads that each last so many.
    fn changes(loads: &[(Slowed, u32)]) -> Vec<u32> {
        let mut demand = Demand {
            calm_time: Some(Duration::from_secs(60)),
            ..Demand::default()
        };
        let (began, mut changes) = (Instant::now(), Vec::new());
        let ticks = loads
            .iter()
            .flat_map(|&(load, ticks)| (0..ticks).map(move |_| load));
        for (tick, load) in (0..).zip(ticks) {
            let now = began + Duration::from_millis(250) * tick;
            demand.note(load, now);
            if changes.len() % 2 == 0 && demand.should_attach().is_ok() {
                demand.note_attachment(now);
                changes.push(tick);
            } else if changes.len() % 2 == 1 && demand.take_calm(now) {
                changes.push(tick);
            }
        }
        changes
    }

    #[test]
    fn it_comes_after_a_moment_of_flood_and_goes_after_a_calm_minute() {
        assert_eq!(changes(&[(CALM, 10), (FLOOD, 20), (CALM, 999)]), [11, 269]);
    }

    #[test]
    fn short_bursts_are_left_to_the_brake() {
        assert_eq!(changes(&[(FLOOD, 1), (CALM, 5)].repeat(50)), [0; 0]);
    }

    #[test]
    fn a_real_time_flood_neither_brings_it_nor_keeps_it() {
        assert_eq!(changes(&[(slowed(true, true), 99)]), [0; 0]);
        assert_eq!(changes(&[(FLOOD, 2), (slowed(false, true), 999)]), [1, 241]);
    }

    proptest! {
        #[test]
        fn no_rhythm_attaches_it_twice_in_a_minute(
            loads in prop::collection::vec((any::<[bool; 2]>(), prop_oneof![1..8u32, 230..250u32]), 0..60),
        ) {
            let loads = loads.into_iter().map(|([a, b], ticks)| (slowed(a, a && b), ticks));
            let attaches = Vec::from_iter(changes(&Vec::from_iter(loads)).into_iter().step_by(2));
            prop_assert!(attaches.windows(2).all(|pair| pair[1] - pair[0] > 240));
        }
    }
}

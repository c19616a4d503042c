//! What enforcing would have done, in a time when Aegis only observed and events were dropped. Pure.

use serde::{Deserialize, Serialize};

use super::Step;
use super::advice::MOST_CPUS;
use super::load::{Load, Part};

/// What enforcing would have done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Forecast {
    /// Of the events that were dropped.
    pub saved_events: u64,
    /// Those that it would have slowed, the longest first.
    pub cgroups: Vec<Slowing>,
}

/// By how much a cgroup would have been slowed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Slowing {
    /// Its path, which is another user's text.
    pub cgroup: String,
    /// Its pod or its systemd unit.
    pub owner: Option<String>,
    /// By the clock: how long the work took that would have been slowed.
    pub took_s: f64,
    /// How much longer it would have taken.
    pub longer_s: f64,
}

impl Forecast {
    /// Takes in that of another time.
    pub fn add(&mut self, more: &Self) {
        self.saved_events = self.saved_events.saturating_add(more.saved_events);
        for more in &more.cgroups {
            match self.cgroups.iter_mut().find(|it| it.cgroup == more.cgroup) {
                Some(known) => {
                    known.took_s += more.took_s;
                    known.longer_s += more.longer_s;
                }
                None => self.cgroups.push(more.clone()),
            }
        }
        (self.cgroups).sort_by(|one, other| other.longer_s.total_cmp(&one.longer_s));
    }
}

/// A consumer that is raised has a whole CPU, or its limit. It drains what is spared first, and serves the other
/// cgroups evenly until each is through.
pub fn of(load: &Load, step: &Step, cpu_limit: Option<f64>) -> Option<Forecast> {
    let cpus = cpu_limit.map_or(MOST_CPUS, |limit| limit.min(MOST_CPUS));
    let (time_s, bytes) = (step.time.as_secs_f64(), load.total(|it| it.bytes).max(1.0));
    let drain_s = step.events as f64 * load.event_cpu_s()? / cpus;
    let spared_s = drain_s * load.total(|it| it.spared_bytes) / bytes;
    let own_s = |part: &Part| drain_s * (part.bytes - part.spared_bytes) / bytes;
    let slowing = |(cgroup, part): (&String, &Part)| {
        let through_s = spared_s + load.total(|other| own_s(other).min(own_s(part)));
        (own_s(part) > 0.0 && through_s > time_s).then(|| Slowing {
            cgroup: cgroup.clone(),
            owner: part.owner.clone(),
            took_s: time_s,
            longer_s: through_s - time_s,
        })
    };
    let still_lost = step.events as f64 * (spared_s - time_s).max(0.0) / drain_s.max(time_s);
    Some(Forecast {
        saved_events: step.drops.saturating_sub(still_lost.round() as u64),
        cgroups: load.cgroups.iter().filter_map(slowing).collect(),
    })
}

#[cfg(test)]
mod tests {
    use super::super::load::steady;
    use super::*;

    /// The events saved, and each cgroup's added time in tenths of a second.
    fn forecast(limit: Option<f64>, cgroups: &[(&str, u64, f64)]) -> (u64, Vec<(String, u64)>) {
        let (load, step) = steady(0.1, cgroups);
        let Forecast {
            saved_events,
            cgroups,
        } = of(&load, &step, limit).unwrap();
        let brief = |it: Slowing| (it.cgroup, (10.0 * it.longer_s).round() as u64);
        (saved_events, cgroups.into_iter().map(brief).collect())
    }

    #[test]
    fn a_flood_would_run_at_a_raised_consumers_pace_and_a_light_service_would_not_be_slowed() {
        let cgroups = [("flood", 3800, 0.0), ("web", 200, 0.0)];
        assert_eq!(forecast(None, &cgroups), (3900, vec![("flood".into(), 30)]));
        assert_eq!(forecast(Some(0.5), &cgroups).1, [("flood".into(), 70)]);
    }

    #[test]
    fn a_consumer_that_was_only_starved_would_slow_nobody() {
        assert_eq!(forecast(None, &[("job", 800, 0.0)]), (700, vec![]));
    }

    #[test]
    fn what_a_spared_cgroup_makes_beyond_the_drain_would_still_be_lost() {
        assert_eq!(forecast(None, &[("spared", 4000, 0.0)]), (900, vec![]));
    }
}

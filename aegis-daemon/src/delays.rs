//! Who has paid: each cgroup's waits, from the guard's counts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use aegis_feed::status::CgroupDelays;
use aegis_guard::Delays;

/// So many are listed.
const TOP_CGROUPS: usize = 10;
const MOST_CGROUPS: usize = 1024;
/// Looking one up makes events, so more than this wait for the next update.
const MOST_LOOKUPS: usize = 32;
/// One that has gone is listed for this long after it last waited.
const LINGER: Duration = Duration::from_secs(5 * 60);
const GONE: &str = "(a cgroup that has gone)";

/// A cgroup's path and its owner.
type Names = (String, Option<String>);

#[derive(Default)]
pub struct DelayTotals {
    /// By id, with the guard's counts at the last update.
    known: BTreeMap<u64, (Names, Delays)>,
    /// The longest first, and when each was last known to be there. A service that restarts keeps its path.
    totals: Vec<(CgroupDelays, Instant)>,
}

fn between((cgroup, owner): Names, then: Delays, now: Delays) -> CgroupDelays {
    // The guard forgets a cgroup when it has too many, and then counts afresh.
    let goes_on =
        now.free >= then.free && now.brake >= then.brake && now.scheduler >= then.scheduler;
    let then = if goes_on { then } else { Delays::default() };
    let seconds =
        |time: fn(&Delays) -> Duration| time(&now).saturating_sub(time(&then)).as_secs_f64();
    let held_s = seconds(|it| it.brake + it.scheduler);
    CgroupDelays {
        cgroup,
        owner,
        held_s,
        brake_s: seconds(|it| it.brake),
        scheduler_s: seconds(|it| it.scheduler),
        throttled_s: seconds(|it| it.throttled),
        run_s: held_s + seconds(|it| it.free),
        bytes: now.bytes.saturating_sub(then.bytes),
        spared_bytes: now.spared_bytes.saturating_sub(then.spared_bytes),
    }
}

impl DelayTotals {
    /// Takes the guard's counts, and a way to name a cgroup by its id. Returns what is new in them.
    pub fn update(
        &mut self,
        counts: &BTreeMap<u64, Delays>,
        name: impl Fn(u64) -> Option<Names>,
    ) -> Vec<CgroupDelays> {
        self.known.retain(|id, _| counts.contains_key(id));
        let new = Vec::from_iter(counts.keys().filter(|id| !self.known.contains_key(id)));
        for &id in new.into_iter().take(MOST_LOOKUPS) {
            let names = name(id).unwrap_or((GONE.into(), None));
            self.known.insert(id, (names, Delays::default()));
        }
        let changed = self
            .known
            .iter_mut()
            .filter(|(id, (_, then))| *then != counts[id]);
        let news = Vec::from_iter(changed.map(|(id, (names, then))| {
            between(
                names.clone(),
                std::mem::replace(then, counts[id]),
                counts[id],
            )
        }));
        for more in &news {
            match self
                .totals
                .iter_mut()
                .find(|(it, _)| it.cgroup == more.cgroup)
            {
                Some((total, seen_at)) => {
                    total.add(more);
                    *seen_at = Instant::now();
                }
                None => self.totals.push((more.clone(), Instant::now())),
            }
        }
        let waited_s = |(it, _): &(CgroupDelays, Instant)| it.held_s + it.throttled_s;
        (self.totals).sort_by(|one, other| waited_s(other).total_cmp(&waited_s(one)));
        self.totals.truncate(MOST_CGROUPS);
        news
    }

    /// Takes one off the list, if it has long gone.
    pub fn forget_gone(&mut self, exists: impl Fn(&str) -> bool) {
        let mut listed = self.totals.iter().take(TOP_CGROUPS);
        if let Some(at) = listed.position(|(_, seen_at)| seen_at.elapsed() >= LINGER) {
            match exists(&self.totals[at].0.cgroup) {
                true => self.totals[at].1 = Instant::now(),
                false => drop(self.totals.remove(at)),
            }
        }
    }

    /// Those whose tasks have waited longest.
    pub fn longest(&self) -> Vec<CgroupDelays> {
        let listed = self.totals.iter().take(TOP_CGROUPS).map(|(it, _)| it);
        listed
            .filter(|it| it.held_s + it.throttled_s > 0.0)
            .cloned()
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn waited(seconds: u64) -> Delays {
        Delays {
            brake: Duration::from_secs(seconds),
            scheduler: Duration::from_secs(2 * seconds),
            free: Duration::from_secs(seconds),
            ..Delays::default()
        }
    }

    #[test]
    fn a_service_that_restarts_or_is_forgotten_by_the_guard_has_one_total_of_all_that_was_new() {
        let (mut totals, name) = (DelayTotals::default(), |_| Some(("/web".into(), None)));
        let updates = [
            vec![(1, 2)],
            vec![(1, 5), (2, 1)],
            vec![(1, 5), (2, 1)],
            vec![(1, 1)],
        ];
        let news = updates.map(|counts| {
            let counts = counts
                .into_iter()
                .map(|(id, seconds)| (id, waited(seconds)));
            let news = totals.update(&counts.collect(), name);
            news.iter().map(|it| it.brake_s).sum::<f64>()
        });
        assert_eq!(news, [2.0, 4.0, 0.0, 1.0]);
        let [web] = &totals.longest()[..] else {
            panic!()
        };
        assert_eq!(
            (web.brake_s, web.scheduler_s, web.held_part()),
            (7.0, 14.0, 0.75)
        );
    }

    #[test]
    fn a_crowd_of_cgroups_is_looked_up_a_few_at_a_time_and_no_wait_is_lost() {
        let (mut totals, counts) = (
            DelayTotals::default(),
            (0..50).map(|id| (id, waited(1))).collect(),
        );
        let sizes = [0; 3].map(|_| totals.update(&counts, |_| None).len());
        assert_eq!((sizes, totals.longest()[0].brake_s), ([32, 18, 0], 50.0));
    }
}

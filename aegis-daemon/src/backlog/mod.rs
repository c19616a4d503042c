//! What goes on while a collector is behind: who fills its rings, who is slowed, and what would end it.

mod advice;
mod forecast;
mod load;
mod meter;

use std::time::{Duration, Instant};

use aegis_feed::status::{Advice, CgroupDelays, FloodCause};
use aegis_feed::text::printable;
use tracing::warn;

use crate::feeds::{Feed, Feeds};
use crate::programs::Programs;
use crate::record::BacklogFact;
pub use forecast::{Forecast, Slowing};
use load::Load;
pub use meter::{Meter, Step};

/// Each reading makes events for a consumer that is behind.
const LIMIT_PERIOD: Duration = Duration::from_secs(2);

/// One collector's time behind.
struct Episode {
    slot: usize,
    pid: u32,
    load: Load,
    cpu_limit: Option<f64>,
    limit_read_at: Instant,
    has_warned: bool,
}

#[derive(Default)]
pub struct Backlog {
    episode: Option<Episode>,
    /// The guard's totals, at the last update that found a collector behind.
    bytes_by_call: Vec<u64>,
    /// Of the latest episode that has slowed anybody, or lost anything.
    pub cause: FloodCause,
    pub advice: Option<Advice>,
}

impl Backlog {
    /// The feed that is followed stays so for as long as it is behind. Otherwise it is the fullest.
    fn choose<'a>(&mut self, feeds: &'a Feeds) -> Option<(usize, &'a Feed)> {
        let behind = || feeds.iter().filter(|(_, feed)| feed.state.is_behind);
        let known = self.episode.as_ref().map(|it| (it.slot, it.pid));
        if let Some(same) = behind().find(|(slot, feed)| known == Some((*slot, feed.consumer.pid)))
        {
            return Some(same);
        }
        self.episode = None;
        let (slot, feed) = behind().max_by(|one, other| one.1.fill().total_cmp(&other.1.fill()))?;
        let cpu_limit = crate::priority::cpu_limit(feed.consumer.pid);
        (self.cause, self.advice) = (advice::first_cause(cpu_limit), None);
        self.episode = Some(Episode {
            slot,
            pid: feed.consumer.pid,
            load: Load::default(),
            cpu_limit,
            limit_read_at: Instant::now(),
            has_warned: false,
        });
        Some((slot, feed))
    }

    fn new_bytes_by_call(&mut self, totals: Vec<u64>) -> Vec<u64> {
        let earlier = std::mem::replace(&mut self.bytes_by_call, totals);
        let earlier = earlier.into_iter().chain(std::iter::repeat(0));
        let pairs = self.bytes_by_call.iter().zip(earlier);
        pairs.map(|(now, then)| now.saturating_sub(then)).collect()
    }

    /// Takes in the time since the last update, with what each cgroup did in it. Returns that for the record.
    pub fn update(
        &mut self,
        feeds: &Feeds,
        programs: &Programs,
        cgroups: Vec<CgroupDelays>,
    ) -> Option<BacklogFact> {
        let is_slowed = cgroups.iter().any(|it| it.held_s > 0.0);
        let Some((_, feed)) = self.choose(feeds) else {
            // A wait is counted when it ends.
            return is_slowed.then(|| BacklogFact {
                cgroups,
                ..BacklogFact::default()
            });
        };
        let calls = self.new_bytes_by_call(programs.guard.bytes_by_call());
        let (episode, step) = (self.episode.as_mut()?, feed.meter.step);
        if episode.limit_read_at.elapsed() >= LIMIT_PERIOD {
            episode.limit_read_at = Instant::now();
            episode.cpu_limit = crate::priority::cpu_limit(episode.pid);
        }
        let (load, limit) = (&mut episode.load, episode.cpu_limit);
        let has_dropped = step.drops > 0;
        load.add_all(&cgroups);
        if load.whole_time_s == 0.0 {
            load.unslowed_bytes_per_s = load.unslowed_bytes_per_s.max(feed.meter.bytes_per_s);
        }
        if is_slowed || has_dropped {
            load.add(&step, &cgroups, &calls);
            let ring_bytes = feed.rings.smallest_bytes();
            (self.cause, self.advice) = advice::of(load, &feed.identity.name, limit, ring_bytes);
        }
        if let Some(cgroup) = load
            .overrun_by()
            .filter(|_| has_dropped && !programs.only_observes)
            && !std::mem::replace(&mut episode.has_warned, true)
        {
            let cgroup = printable(cgroup);
            warn!(
                "{feed} is dropping events because {cgroup} outruns it, and the config spares that"
            );
        }
        let is_forecast = programs.only_observes && has_dropped;
        Some(BacklogFact {
            peak_fill: feed.fill(),
            forecast: is_forecast
                .then(|| forecast::of(load, &step, limit))
                .flatten(),
            cgroups,
        })
    }

    /// The spared cgroup that fills the rings of the feed in a slot.
    pub fn overrun_by(&self, slot: usize) -> Option<String> {
        let episode = self.episode.as_ref().filter(|it| it.slot == slot)?;
        episode.load.overrun_by().map(Into::into)
    }
}

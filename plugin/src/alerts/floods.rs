//! Tells when a flood begins and ends, and who makes it.

use std::time::{Duration, Instant};

use aegis_feed::FeedReport;
use aegis_feed::status::{FloodCause, FloodStatus, Producer, rise};

use crate::budget::Budget;
use crate::event::{Event, Kind};
use crate::figures::{self, Figures};

/// How many producers are remembered as named in a flood, and as yet to be named.
const MAX_NAMED: usize = 32;

/// A flood whose beginning has been told, and not yet its end.
struct Open {
    /// The latest is last. A rule may make an exception for one, so another must not hide behind it.
    named: Vec<Producer>,
    /// As it was last told. A flood must not hide behind a collector that was only too small.
    cause: FloodCause,
    duration_s: f64,
    /// The collector's count of events, when the flood was first told and when it last grew longer.
    counts: [(Instant, Option<u64>); 2],
    /// Its count of drops, when there was last no flood.
    drops_before: Option<u64>,
}

/// What has been told.
#[derive(Default)]
pub struct State {
    floods: u64,
    open: Option<Open>,
    /// Those that flooded while the budget was spent, the earliest first.
    unnamed: Vec<Producer>,
    budget: Budget,
    /// The collector's count of drops, when there was last no flood to tell.
    calm_drops: Option<u64>,
}

fn about(kind: Kind, producer: &Producer, seen_s_ago: f64) -> Event {
    let ago = Duration::try_from_secs_f64(seen_s_ago).unwrap_or_default();
    let event = Event {
        thread: Some((producer.tid, ago)),
        ..Event::new(kind)
    };
    event
        .text("cgroup", producer.cgroup.as_deref())
        .text("process", Some(&producer.name))
        .figure("pid", Some(producer.pid))
        .figure("tid", Some(producer.tid))
        .figure("real_time", producer.real_time.then_some(1))
        .text("owner", producer.owner.as_deref())
        .figure("uid", producer.uid)
        .text("executable", producer.executable.as_deref())
        .text("command", producer.command.as_deref())
}

fn with_advice(event: Event, flood: &FloodStatus) -> Event {
    let sentences = flood.advice.iter().flat_map(|advice| advice.sentences());
    let advice = Vec::from_iter(sentences).join("; or ");
    let is_small = flood.cause == FloodCause::SmallCollector;
    event
        .figure("cause", is_small.then_some("small_collector"))
        .text("advice", Some(&*advice).filter(|it| !it.is_empty()))
}

fn are_alike(one: &Producer, other: &Producer) -> bool {
    (&one.name, &one.cgroup, one.executable_inode)
        == (&other.name, &other.cgroup, other.executable_inode)
}

impl Open {
    fn end(self, figures: &Figures) -> Option<Event> {
        let [(first, before), (last, after)] = self.counts;
        let event = about(Kind::FloodEnd, self.named.last()?, 0.0)
            .figure("events_per_s", figures::rate(before, after, last - first))
            .figure("duration_s", Some(format!("{:.1}", self.duration_s)));
        let drops = self.drops_before.zip(figures.drops);
        Some(event.figure("drops", drops.map(|(before, after)| rise(before, after))))
    }

    fn has_named(&self, producer: &Producer) -> bool {
        self.named.iter().any(|it| are_alike(it, producer))
    }
}

impl State {
    /// Names a producer that has had its turn and gone. It goes ahead of the current one, which
    /// could otherwise keep the budget spent from behind a rule's exception.
    fn tell_late(&mut self, now: Instant, current: Option<&Producer>) -> Option<Event> {
        let is_current = |it: &Producer| current.is_some_and(|current| are_alike(it, current));
        if self.unnamed.len() < MAX_NAMED && !self.unnamed.iter().any(is_current) {
            self.unnamed.extend(current.cloned());
        }
        let earliest = self.unnamed.iter().position(|it| !is_current(it))?;
        let producer = self
            .budget
            .spend(now)
            .then(|| self.unnamed.remove(earliest))?;
        Some(about(Kind::Flood, &producer, 0.0).figure("late", Some(1)))
    }

    pub fn tell(
        &mut self,
        now: Instant,
        report: Option<&FeedReport>,
        figures: &Figures,
    ) -> Vec<Event> {
        let events = self.tell_floods(now, report, figures);
        // A flood's first drops can come before it is seen, so its count starts at the report before that.
        if self.open.is_none() && self.floods == figures.floods {
            self.calm_drops = figures.drops;
        }
        events
    }

    fn tell_floods(
        &mut self,
        now: Instant,
        report: Option<&FeedReport>,
        figures: &Figures,
    ) -> Vec<Event> {
        // With no daemon, nobody knows whether a flood goes on. That is told as lost protection.
        let Some((report, flood)) = report.and_then(|it| Some((it, it.status.flood.as_ref()?)))
        else {
            self.open = None;
            return Vec::new();
        };
        let mut events = Vec::new();
        let untold = figures.floods - self.floods;
        if let Some(open) = self.open.take_if(|_| untold > 0) {
            events.extend(open.end(figures));
            self.calm_drops = figures.drops;
        }
        if flood.ongoing && flood.cause == FloodCause::Undecided {
            return events;
        }
        if let Some(open) = self.open.as_mut().filter(|open| open.cause != flood.cause) {
            open.named
                .retain(|_| flood.cause != FloodCause::Flood || !flood.ongoing);
            open.cause = flood.cause;
        }
        let is_new = |open: &Open| flood.ongoing && !open.has_named(&flood.producer);
        let is_due = untold > 0 || self.open.as_ref().is_some_and(is_new);
        let current = is_due.then_some(&flood.producer);
        events.extend(self.tell_late(now, current));
        if is_due && self.budget.spend(now) {
            self.unnamed.retain(|it| !are_alike(it, &flood.producer));
            self.floods = figures.floods;
            let open = self.open.get_or_insert(Open {
                named: Vec::new(),
                cause: flood.cause,
                duration_s: flood.duration_s,
                counts: [(now, report.feed.events); 2],
                drops_before: self.calm_drops.or(report.feed.drops_before_feed),
            });
            open.named.push(flood.producer.clone());
            open.named
                .drain(..open.named.len().saturating_sub(MAX_NAMED));
            events.push(with_advice(
                about(Kind::Flood, &flood.producer, flood.producer_seen_s_ago)
                    .figure(
                        "events_per_s",
                        figures.events_per_s.filter(|_| flood.ongoing),
                    )
                    .figure("bytes_per_cpu_s", Some(flood.producer.bytes_per_cpu_s))
                    .figure(
                        "skipped",
                        Some(untold.saturating_sub(1)).filter(|&count| count > 0),
                    ),
                flood,
            ));
        }
        if let Some(open) = self
            .open
            .as_mut()
            .filter(|open| flood.duration_s > open.duration_s)
        {
            open.duration_s = flood.duration_s;
            open.counts[1] = (now, report.feed.events);
        }
        if !flood.ongoing {
            let end = self.open.take().and_then(|open| open.end(figures));
            events.extend(end.map(|event| with_advice(event, flood)));
        }
        events
    }
}

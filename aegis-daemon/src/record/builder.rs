//! Turns the daemon's looks at its status into entries. Pure.
//!
//! The time between two looks counts as the worse of them.

use std::collections::BTreeSet;

use aegis_feed::status::{FeedStatus, FloodStatus, Health, Producer, Status};

use super::backlog::BacklogEntries;
use super::{Cause, Entry, Epoch, Fact, FeedFact, FloodFact, Losses, has_fallen, lost_between};

/// An entry ends, and so is synced, after this long at most. That is what a power cut can take.
const LONGEST_ENTRY_MS: u64 = 5 * 60 * 1000;
/// A loss is placed to within this.
const LONGEST_LOSS_MS: u64 = 10 * 1000;
const MAX_PRODUCERS: usize = 8;

/// A feed's entry that goes on, and what the last look showed.
struct Open {
    from_ms: u64,
    fact: FeedFact,
    fault: Option<Cause>,
    stalls: u32,
}

#[derive(Default)]
pub struct EntryBuilder {
    /// The start of the daemon's entry, and the time of the last look.
    run: Option<(u64, u64)>,
    feeds: Vec<Open>,
    flood: Option<Entry>,
    /// The number of the latest flood.
    floods: u64,
    pub backlog: BacklogEntries,
    /// The consumers that an earlier daemon's brake still protected at the last look.
    pub braked: BTreeSet<u32>,
    /// Entries that have ended, for the caller to take.
    pub ended: Vec<Entry>,
}

fn losses_of(feed: &FeedStatus) -> Losses {
    [feed.drops, feed.other_drops, feed.recursion_misses]
}

/// What keeps the guard from protecting a feed now.
fn fault_of(status: &Status, feed: &FeedStatus) -> Option<Cause> {
    match feed.health {
        _ if status.off => Some(Cause::Off),
        _ if status.observing => Some(Cause::Observing),
        Health::Detached => Some(Cause::Detached),
        Health::Stalled => Some(Cause::Stalled),
        Health::Silent => Some(Cause::Silent),
        Health::Unknown => Some(Cause::Unknown),
        _ if status.is_unguarded() => Some(Cause::Unguarded),
        Health::Dropping if feed.drops.is_none() => Some(Cause::RingFull),
        _ if feed.drops.is_none() => Some(Cause::Uncounted),
        Health::Healthy | Health::Dropping => None,
    }
}

fn loss_between(before: Losses, after: Losses) -> Option<Cause> {
    let causes = [Cause::RingFull, Cause::OtherDrops, Cause::Missed];
    let mut lost = lost_between(before, after).into_iter().zip(causes);
    lost.find_map(|(count, cause)| (count > Some(0)).then_some(cause))
}

impl Open {
    fn until(&self, to_ms: u64) -> Entry {
        Entry {
            from_ms: self.from_ms,
            to_ms,
            fact: Fact::Feed(self.fact.clone()),
        }
    }

    /// Takes in the time since `then_ms`. Returns the entry that ended then, if one did.
    fn extend(&mut self, then_ms: u64, fault: Option<Cause>, feed: &FeedStatus) -> Option<Entry> {
        let loss = match loss_between(self.fact.last, losses_of(feed)) {
            Some(Cause::RingFull) if feed.overrun_by.is_some() => Some(Cause::NeverSlow),
            loss => loss,
        };
        let stall = (feed.stalls != self.stalls).then_some(Cause::Stalled);
        // Drops with pauses between them are one gap.
        let pause = self.fact.cause.filter(|_| feed.health == Health::Dropping);
        let cause = fault.or(self.fault).or(stall).or(loss).or(pause);
        let age_ms = then_ms.saturating_sub(self.from_ms);
        let is_over = match loss_between(self.fact.first, self.fact.last) {
            Some(_) => age_ms >= LONGEST_LOSS_MS,
            None => loss.is_some() || age_ms >= LONGEST_ENTRY_MS,
        };
        // An entry has only two readings, so a count that starts again needs one to itself.
        let is_reset = has_fallen(self.fact.last, losses_of(feed))
            || has_fallen(self.fact.first, self.fact.last);
        let ended = (is_over || is_reset || cause != self.fact.cause).then(|| self.until(then_ms));
        if ended.is_some() {
            (self.from_ms, self.fact.cause, self.fact.first) = (then_ms, cause, self.fact.last);
            self.fact.handed_over = false;
        }
        (self.fact.last, self.fault, self.stalls) = (losses_of(feed), fault, feed.stalls);
        ended
    }
}

impl EntryBuilder {
    /// `epochs` are those of the status's feeds.
    pub fn look(&mut self, now_ms: u64, status: &Status, epochs: &[Epoch]) {
        let (mut began_ms, then_ms) = self.run.unwrap_or((now_ms, now_ms));
        if then_ms.saturating_sub(began_ms) >= LONGEST_ENTRY_MS {
            self.ended.push(Entry {
                from_ms: began_ms,
                to_ms: then_ms,
                fact: Fact::Running,
            });
            began_ms = then_ms;
        }
        let now_ms = now_ms.max(then_ms);
        self.run = Some((began_ms, now_ms));
        self.ended.extend(self.backlog.look(then_ms, now_ms));

        let mut earlier = std::mem::take(&mut self.feeds);
        for (feed, epoch) in status.feeds.iter().zip(epochs) {
            let fault = fault_of(status, feed);
            let is_it = |open: &Open| {
                (&open.fact.name, open.fact.pid, &open.fact.epoch) == (&feed.name, feed.pid, epoch)
            };
            if let Some(index) = earlier.iter().position(is_it) {
                let mut open = earlier.remove(index);
                self.ended.extend(open.extend(then_ms, fault, feed));
                self.feeds.push(open);
                continue;
            }
            let fact = FeedFact {
                name: feed.name.clone(),
                pid: feed.pid,
                epoch: epoch.clone(),
                cause: fault,
                first: losses_of(feed),
                last: losses_of(feed),
                handed_over: self.braked.contains(&feed.pid),
            };
            self.feeds.push(Open {
                from_ms: now_ms,
                fact,
                fault,
                stalls: feed.stalls,
            });
        }
        self.ended
            .extend(earlier.iter().map(|gone| gone.until(then_ms)));
        if let Some(flood) = status.any_flood() {
            self.follow_flood(now_ms, status, flood);
        }
    }

    /// Since the last look, there has been a time with nothing in force.
    pub fn note_detachment(&mut self) {
        for open in &mut self.feeds {
            open.fault.get_or_insert(Cause::Detached);
        }
    }

    fn follow_flood(&mut self, now_ms: u64, status: &Status, flood: &FloodStatus) {
        let ms = |seconds: f64| (seconds * 1000.0) as u64;
        let number = status.floods + status.observed_floods;
        if std::mem::replace(&mut self.floods, number) != number {
            let from_ms = now_ms.saturating_sub(ms(flood.producer_seen_s_ago + flood.duration_s));
            let fact = Fact::Flood(FloodFact::default());
            self.ended.extend(self.flood.replace(Entry {
                from_ms,
                to_ms: from_ms,
                fact,
            }));
        }
        if let Some(Entry {
            from_ms,
            to_ms,
            fact: Fact::Flood(fact),
        }) = &mut self.flood
        {
            *to_ms = *from_ms + ms(flood.duration_s);
            fact.held_s = status.flood.is_some().then_some(flood.held_s);
            (fact.cause, fact.advice) = (flood.cause, flood.advice.clone());
            // A program can change its name without end, and so crowd out another.
            let is_alike = |known: &Producer| {
                (known.executable_inode, &known.cgroup)
                    == (flood.producer.executable_inode, &flood.producer.cgroup)
            };
            if fact.producers.len() < MAX_PRODUCERS && !fact.producers.iter().any(is_alike) {
                fact.producers.push(flood.producer.clone());
            }
        }
        self.ended.extend(self.flood.take_if(|_| !flood.ongoing));
    }

    /// The entries that go on, as far as the last look.
    pub fn current(&self) -> Vec<Entry> {
        let Some((from_ms, to_ms)) = self.run else {
            return Vec::new();
        };
        let feeds = self.feeds.iter().map(|open| open.until(to_ms));
        let run = Entry {
            from_ms,
            to_ms,
            fact: Fact::Running,
        };
        [run]
            .into_iter()
            .chain(feeds)
            .chain(self.flood.clone())
            .chain(self.backlog.current())
            .collect()
    }

    /// For a clock that has been set to this time since the last look.
    pub fn step_to(&mut self, now_ms: u64) {
        let looked_ms = self.run.map(|(_, then_ms)| then_ms);
        self.end();
        let skipped = looked_ms.filter(|&from_ms| from_ms < now_ms);
        self.ended.extend(skipped.map(|from_ms| Entry {
            from_ms,
            to_ms: now_ms,
            fact: Fact::Skipped,
        }));
    }

    /// Ends every entry at the last look.
    pub fn end(&mut self) {
        self.ended.extend(self.current());
        (self.run, self.flood) = (None, None);
        self.feeds.clear();
        self.backlog.end();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Looks once a second, and gives each entry's seconds, cause and drops.
    fn entries(looks: &[(Health, u64)]) -> Vec<(u64, u64, Option<Cause>, u64)> {
        let mut builder = EntryBuilder::default();
        for (&(health, drops), second) in looks.iter().zip(0..) {
            let feeds = vec![FeedStatus {
                health,
                drops: Some(drops),
                ..FeedStatus::default()
            }];
            builder.look(
                second * 1000,
                &Status {
                    feeds,
                    ..Status::default()
                },
                &[Epoch::default()],
            );
        }
        builder.end();
        let brief = |entry: Entry| match entry.fact {
            Fact::Feed(feed) => Some((
                entry.from_ms / 1000,
                entry.to_ms / 1000,
                feed.cause,
                lost_between(feed.first, feed.last)[0]?,
            )),
            _ => None,
        };
        builder.ended.into_iter().filter_map(brief).collect()
    }

    #[test]
    fn a_stall_reaches_from_the_last_good_look_to_the_next() {
        use Health::*;
        let looks = [
            (Healthy, 5),
            (Healthy, 5),
            (Stalled, 9),
            (Healthy, 12),
            (Healthy, 12),
        ];
        assert_eq!(
            entries(&looks),
            [
                (0, 1, None, 0),
                (1, 3, Some(Cause::Stalled), 7),
                (3, 4, None, 0)
            ]
        );
    }

    #[test]
    fn a_count_that_is_reset_hides_no_drop_on_either_side() {
        let looks = [10, 500, 1000, 20, 600, 600].map(|drops| (Health::Healthy, drops));
        let entries = entries(&looks);
        let lossy = entries.iter().filter(|entry| entry.3 > 0);
        assert!(lossy.clone().all(|entry| entry.2 == Some(Cause::RingFull)));
        assert_eq!(lossy.map(|entry| entry.3).sum::<u64>(), 990 + 600);
    }

    #[test]
    fn only_a_step_forward_skips_any_time() {
        for (now_ms, skipped) in [(9000, vec![(5000, 9000)]), (1000, vec![])] {
            let mut builder = EntryBuilder::default();
            builder.look(5000, &Status::default(), &[]);
            builder.step_to(now_ms);
            let steps = builder.ended.iter().filter(|it| it.fact == Fact::Skipped);
            assert_eq!(
                Vec::from_iter(steps.map(|it| (it.from_ms, it.to_ms))),
                skipped
            );
        }
    }

    #[test]
    fn a_quiet_day_makes_an_entry_every_five_minutes() {
        assert_eq!(
            entries(&vec![(Health::Healthy, 0); 24 * 3600 + 1]).len(),
            24 * 12
        );
    }

    #[test]
    fn a_flood_names_each_program_once_whatever_it_calls_itself() {
        let mut builder = EntryBuilder::default();
        for (second, executable_inode) in [7, 7, 8, 7, 7].into_iter().enumerate() {
            let flood = FloodStatus {
                ongoing: second < 3,
                duration_s: second.min(2) as f64,
                producer: Producer {
                    name: second.to_string(),
                    executable_inode,
                    ..Producer::default()
                },
                ..FloodStatus::default()
            };
            let status = Status {
                floods: 1,
                flood: Some(flood),
                ..Status::default()
            };
            builder.look(5000 + second as u64 * 1000, &status, &[]);
        }
        let [
            Entry {
                from_ms: 5000,
                to_ms: 7000,
                fact: Fact::Flood(flood),
            },
        ] = &builder.ended[..]
        else {
            panic!("{:?}", builder.ended);
        };
        assert_eq!(
            flood
                .producers
                .iter()
                .map(|one| &one.name)
                .collect::<Vec<_>>(),
            ["0", "2"]
        );
    }

    proptest! {
        #[test]
        fn entries_cover_the_time_hold_every_drop_and_are_never_clean_over_a_fault(
            steps in prop::collection::vec((0..8usize, 0..3u64), 1..60),
        ) {
            let faults = [Health::Stalled, Health::Silent, Health::Detached];
            let looks: Vec<_> = steps.iter().scan(0, |drops, &(fault, more)| {
                *drops += more / 2;
                Some((faults.get(fault).copied().unwrap_or(Health::Healthy), *drops))
            }).collect();
            let (mut at, mut total) = (0, looks[0].1);
            for (from, to, cause, drops) in entries(&looks) {
                let is_clean = looks[from as usize..=to as usize].iter().all(|look| look.0 == Health::Healthy);
                prop_assert!(from == at && (cause.is_some() || (is_clean && drops == 0)));
                (at, total) = (to, total + drops);
            }
            prop_assert_eq!((at as usize, total), (looks.len() - 1, looks.last().unwrap().1));
        }
    }
}

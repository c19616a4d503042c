//! Finds one collector's gaps in a period. Pure.

use std::collections::HashMap;

use aegis_daemon::record::{Cause, Entry, Fact, FeedFact, Losses, has_fallen, lost_between};
use serde::Serialize;

/// From one time to another, in milliseconds since 1970.
pub type Span = (u64, u64);

/// A time for which the log cannot be called whole.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Gap {
    pub from_ms: u64,
    pub to_ms: u64,
    /// The one that lasted longest.
    pub cause: Cause,
    /// All of them, in order.
    pub causes: Vec<Cause>,
    /// `None` if nothing was counted.
    pub drops: Option<u64>,
    pub other_drops: u64,
    pub recursion_misses: u64,
    /// Whether the collector's count covers all of it. If not, more may be missing.
    pub is_counted: bool,
    /// Whether some of what was lost may have been lost outside the period.
    pub reaches_outside: bool,
}

impl Gap {
    pub fn lost(&self) -> u64 {
        self.drops
            .unwrap_or(0)
            .saturating_add(self.other_drops)
            .saturating_add(self.recursion_misses)
    }
}

/// How much one of a feed's counts rose between two readings.
struct Rise {
    span: Span,
    which: usize,
    count: u64,
    /// Whether the collector was capturing throughout. If not, it has lost more than it has counted.
    was_capturing: bool,
}

/// The last that is known of each of an epoch's counts.
struct Reading {
    times: [u64; 3],
    counts: Losses,
    pid: Option<u32>,
    /// Whether it has been capturing ever since its drops were read.
    is_capturing: bool,
}

/// The part of a span that is in a period. A span of no length counts if it lies within.
pub fn clip((from, to): Span, (since, until): Span) -> Option<Span> {
    let part = (from.max(since), to.min(until));
    (part.0 < part.1 || (from == to && part.0 == part.1)).then_some(part)
}

/// In order, with those that touch made one.
fn union(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let touches = next.0 <= kept.1;
        if touches {
            kept.1 = kept.1.max(next.1);
        }
        touches
    });
    spans
}

/// What a union leaves of a span.
fn rest((mut from, to): Span, covered: &[Span]) -> Vec<Span> {
    let first = covered.partition_point(|span| span.1 <= from);
    let mut parts = Vec::new();
    for &(start, end) in covered[first..].iter().take_while(|span| span.0 < to) {
        parts.push((from, start));
        from = end;
    }
    parts.push((from, to));
    parts.retain(|(from, to)| from < to);
    parts
}

/// The rises over the whole record, which bridge the times when no daemon ran. `running` is a union.
fn rises(feeds: &[(Span, &FeedFact)], running: &[Span]) -> Vec<Rise> {
    let (mut readings, mut last_seen, mut rises) = (HashMap::new(), HashMap::new(), Vec::new());
    for &((from, to), feed) in feeds {
        // After a reload, counting began no earlier than the end of the process's last feed.
        let began = last_seen
            .insert(feed.pid, to)
            .filter(|&end| end <= from)
            .unwrap_or(0)
            .max(feed.epoch.began_ms);
        let last = readings.entry(&feed.epoch.id).or_insert(Reading {
            times: [began; 3],
            counts: [Some(0); 3],
            pid: None,
            is_capturing: false,
        });
        // A feed that has ended before its daemon did has closed its capture.
        last.is_capturing &= last.pid.replace(feed.pid) == Some(feed.pid)
            && !has_fallen(last.counts, feed.first)
            && (last.times[0] == from || !is_within(last.times[0], running));
        for (at, counts) in [(from, feed.first), (to, feed.last)] {
            for (which, count) in lost_between(last.counts, counts).into_iter().enumerate() {
                let Some(count) = count else { continue };
                last.counts[which] = counts[which];
                rises.push(Rise {
                    span: (std::mem::replace(&mut last.times[which], at).min(at), at),
                    which,
                    count,
                    was_capturing: last.is_capturing,
                });
                last.is_capturing |= which == 0;
            }
        }
    }
    rises
}

/// Whether a union goes on past a time.
fn is_within(at: u64, covered: &[Span]) -> bool {
    rest((at, at + 1), covered).is_empty()
}

/// The times that a daemon had recorded already when the clock was set back. Those entries would
/// hide a gap in the second pass. `runs` are in the order in which they happened.
fn repeated(runs: &[Span]) -> Vec<Span> {
    let steps = (1..runs.len()).filter(|&next| runs[next].0 < runs[next - 1].1);
    let covered = |next: usize| {
        runs[..next]
            .iter()
            .filter_map(move |&run| clip(run, (runs[next].0, u64::MAX)))
    };
    union(steps.flat_map(covered).collect())
}

/// In the order in which they happened.
fn spans_of(entries: &[Entry], fact: &Fact) -> Vec<Span> {
    let alike = entries.iter().filter(|entry| entry.fact == *fact);
    alike.map(|entry| (entry.from_ms, entry.to_ms)).collect()
}

/// The times between two daemons in which the brake went on, and the collector's counts stood still.
fn handovers(feeds: &[(Span, &FeedFact)]) -> Vec<Span> {
    let (mut latest, mut spans) = (HashMap::new(), Vec::new());
    for &((from, to), feed) in feeds {
        if let Some((end, before)) = latest.insert((feed.pid, &feed.epoch.id), (to, feed))
            && feed.handed_over
            && before.cause.is_none()
            && before.last == feed.first
            && end < from
        {
            spans.push((end, from));
        }
    }
    spans
}

/// Each part of the period that is not protected, and why. `running` is a union.
fn faults(
    entries: &[Entry],
    feeds: &[(Span, &FeedFact)],
    running: &[Span],
    period: Span,
) -> Vec<(Span, Cause)> {
    let repeated = repeated(&spans_of(entries, &Fact::Running));
    let skipped = union(spans_of(entries, &Fact::Skipped));
    let mut faults: Vec<_> = feeds
        .iter()
        .filter_map(|&(span, feed)| Some((clip(span, period)?, feed.cause?)))
        .collect();
    let fed = feeds.iter().map(|(span, _)| *span).chain(handovers(feeds));
    for unfed in rest(period, &union(fed.collect())) {
        let stopped = rest(unfed, running);
        faults.extend(
            rest(unfed, &stopped)
                .into_iter()
                .map(|span| (span, Cause::NoFeed)),
        );
        for span in stopped {
            let unexplained = rest(span, &skipped);
            let stepped = rest(span, &unexplained).into_iter();
            faults.extend(stepped.map(|span| (span, Cause::ClockSet)));
            faults.extend(
                unexplained
                    .into_iter()
                    .map(|span| (span, Cause::NotRunning)),
            );
        }
    }
    faults.extend(
        repeated
            .into_iter()
            .filter_map(|span| Some((clip(span, period)?, Cause::ClockSet))),
    );
    faults.sort_by_key(|(span, _)| *span);
    faults
}

fn gap_of(span: Span, faults: &[(Span, Cause)], counted: &[Span]) -> Gap {
    let first = faults.partition_point(|(fault, _)| fault.0 < span.0);
    let mut lengths: Vec<(Cause, u64)> = Vec::new();
    for &((from, to), cause) in faults[first..]
        .iter()
        .take_while(|(fault, _)| fault.0 <= span.1)
    {
        match lengths.iter_mut().find(|(known, _)| *known == cause) {
            Some((_, length)) => *length += to - from,
            None => lengths.push((cause, to - from)),
        }
    }
    // Another collector of the same name had a feed meanwhile.
    if lengths.is_empty() {
        lengths.push((Cause::NoFeed, 0));
    }
    let is_counted = rest(span, counted).is_empty();
    Gap {
        from_ms: span.0,
        to_ms: span.1,
        cause: lengths
            .iter()
            .max_by_key(|(_, length)| length)
            .map_or(Cause::NoFeed, |(cause, _)| *cause),
        causes: lengths.iter().map(|(cause, _)| *cause).collect(),
        drops: is_counted.then_some(0),
        other_drops: 0,
        recursion_misses: 0,
        is_counted,
        reaches_outside: false,
    }
}

pub fn find(entries: &[Entry], name: &str, period: Span) -> Vec<Gap> {
    let feeds: Vec<(Span, &FeedFact)> = (entries.iter())
        .filter_map(|entry| match &entry.fact {
            Fact::Feed(feed) if feed.name == name => Some(((entry.from_ms, entry.to_ms), feed)),
            _ => None,
        })
        .collect();
    let running = union(spans_of(entries, &Fact::Running));
    let (rises, faults) = (
        rises(&feeds, &running),
        faults(entries, &feeds, &running, period),
    );
    let counted = union(
        rises
            .iter()
            .filter(|rise| rise.which == 0 && rise.was_capturing)
            .map(|rise| rise.span)
            .collect(),
    );
    let losses: Vec<(Span, &Rise)> = (rises.iter())
        .filter_map(|rise| Some((clip(rise.span, period).filter(|_| rise.count > 0)?, rise)))
        .collect();

    let spans = faults
        .iter()
        .map(|(span, _)| *span)
        .chain(losses.iter().map(|(span, _)| *span));
    let mut gaps: Vec<Gap> = union(spans.collect())
        .into_iter()
        .map(|span| gap_of(span, &faults, &counted))
        .collect();
    for (span, rise) in losses {
        let index = gaps.partition_point(|gap| gap.to_ms < span.1);
        let gap = &mut gaps[index];
        let total = match rise.which {
            0 => gap.drops.get_or_insert(0),
            1 => &mut gap.other_drops,
            _ => &mut gap.recursion_misses,
        };
        *total = total.saturating_add(rise.count);
        gap.reaches_outside |= span != rise.span;
    }
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;
    use aegis_daemon::record::Epoch;
    use proptest::prelude::*;

    /// A daemon with a feed, whose counting began at `began_ms`.
    fn seen(
        (from_ms, to_ms): Span,
        began_ms: u64,
        cause: Option<Cause>,
        drops: [u64; 2],
    ) -> [Entry; 2] {
        let [first, last] = drops.map(|drops| [Some(drops), None, None]);
        let epoch = Epoch {
            id: began_ms.to_string(),
            began_ms,
        };
        let feed = FeedFact {
            name: "a".into(),
            pid: 1,
            epoch,
            cause,
            first,
            last,
            handed_over: false,
        };
        [Fact::Running, Fact::Feed(feed)].map(|fact| Entry {
            from_ms,
            to_ms,
            fact,
        })
    }

    fn brief(entries: &[Entry], period: Span) -> Vec<(Span, Vec<Cause>, Option<u64>)> {
        let gaps = find(entries, "a", period).into_iter();
        gaps.map(|gap| ((gap.from_ms, gap.to_ms), gap.causes, gap.drops))
            .collect()
    }

    #[test]
    fn time_with_no_entry_is_a_gap_whose_drops_are_unknown() {
        assert_eq!(
            brief(&[], (0, 9)),
            [((0, 9), vec![Cause::NotRunning], None)]
        );
        let entries = seen((10, 20), 10, None, [0, 0]);
        assert_eq!(brief(&entries, (10, 20)), []);
        assert_eq!(
            brief(&entries, (10, 21)),
            [((20, 21), vec![Cause::NotRunning], None)]
        );
    }

    #[test]
    fn a_handover_is_no_gap_unless_events_were_lost_or_nothing_was_protected_before_it() {
        let gaps = |cause: Option<Cause>, began_ms: u64, drops: u64| {
            let mut entries = [
                seen((0, 10), 0, cause, [0, 0]),
                seen((20, 30), began_ms, None, [drops, drops]),
            ]
            .concat();
            if let Fact::Feed(feed) = &mut entries[3].fact {
                feed.handed_over = true;
            }
            brief(&entries, (10, 30))
        };
        let gap = |drops| [((10, 20), vec![Cause::NotRunning], drops)];
        assert_eq!(gaps(None, 0, 0), []);
        assert_eq!(gaps(None, 0, 7), gap(Some(7)));
        assert_eq!(gaps(Some(Cause::Observing), 0, 0), gap(Some(0)));
        assert_eq!(gaps(None, 15, 0), gap(None));
    }

    #[test]
    fn a_restart_is_one_gap_with_what_was_dropped_meanwhile() {
        let mut entries = [
            seen((0, 10), 0, None, [0, 0]),
            seen((22, 30), 0, None, [7, 7]),
        ]
        .concat();
        entries[2].from_ms = 20;
        assert_eq!(
            brief(&entries, (0, 30)),
            [((10, 22), vec![Cause::NotRunning, Cause::NoFeed], Some(7))]
        );
        let [whole, cut] = [(0, 30), (15, 30)].map(|period| find(&entries, "a", period).remove(0));
        assert!(whole.is_counted && !whole.reaches_outside && cut.reaches_outside);
        assert_eq!(brief(&entries, (22, 30)), []);
    }

    #[test]
    fn a_collector_that_restarts_counts_from_zero_and_its_absence_is_not_counted() {
        let entries = [
            seen((0, 10), 0, None, [9, 9]),
            seen((20, 30), 15, None, [12, 12]),
        ]
        .concat();
        let gap = find(&entries, "a", (1, 30)).remove(0);
        assert_eq!(
            (gap.from_ms, gap.to_ms, gap.drops, gap.is_counted),
            (10, 20, Some(12), false)
        );
    }

    #[test]
    fn a_reload_does_not_lay_its_drops_on_the_time_before_it() {
        let mut entries = [
            seen((0, 10), 0, None, [0, 0]),
            seen((12, 30), 1, None, [5, 5]),
        ]
        .concat();
        entries[2].from_ms = 10;
        assert_eq!(
            brief(&entries, (0, 30)),
            [((10, 12), vec![Cause::NoFeed], Some(5))]
        );
    }

    #[test]
    fn a_time_when_the_collector_was_not_capturing_has_no_count_of_drops() {
        // A live feed has new rings after a reload. A published one can look the same as before.
        for began_ms in [1, 0] {
            let mut entries = [
                seen((0, 10), 0, None, [0, 0]),
                seen((20, 30), began_ms, None, [0, 0]),
            ]
            .concat();
            entries[0].to_ms = 20;
            assert_eq!(
                brief(&entries, (0, 30)),
                [((10, 20), vec![Cause::NoFeed], None)]
            );
        }
        let starting = seen((10, 20), 2, None, [0, 0]);
        assert_eq!(
            brief(&starting, (5, 20)),
            [((5, 10), vec![Cause::NotRunning], None)]
        );
    }

    #[test]
    fn time_that_the_clock_has_skipped_is_not_blamed_on_the_daemon() {
        let mut entries = [(0, 10), (20, 30)]
            .map(|span| seen(span, 0, None, [0, 0]))
            .concat();
        entries.push(Entry {
            from_ms: 10,
            to_ms: 20,
            fact: Fact::Skipped,
        });
        assert_eq!(
            brief(&entries, (0, 30)),
            [((10, 20), vec![Cause::ClockSet], Some(0))]
        );
    }

    #[test]
    fn entries_from_before_the_clock_was_set_back_hide_no_outage() {
        let entries = [(0, 30), (20, 22), (26, 40)]
            .map(|span| seen(span, 0, None, [0, 0]))
            .concat();
        assert_eq!(
            brief(&entries, (0, 40)),
            [((20, 30), vec![Cause::ClockSet], Some(0))]
        );
        let once_far_ahead = [(900, 910), (20, 40)]
            .map(|span| seen(span, 0, None, [0, 0]))
            .concat();
        assert_eq!(brief(&once_far_ahead, (20, 40)), []);
    }

    proptest! {
        #[test]
        fn gaps_are_exactly_the_time_that_was_not_clean_and_hold_every_drop(
            steps in prop::collection::vec((0..3u8, 1..5u64, 0..4u64), 0..30),
        ) {
            let (mut entries, mut clean, mut drops) = (Vec::new(), Vec::new(), 0);
            for (kind, length, more) in steps.into_iter().chain([(0, 1, 0)]) {
                let span = (clean.len() as u64, clean.len() as u64 + length);
                let after = drops + if kind == 0 { 0 } else { more };
                if kind < 2 {
                    entries.extend(seen(span, 0, (kind == 1).then_some(Cause::Stalled), [drops, after]));
                }
                clean.resize(span.1 as usize, kind == 0);
                drops = after;
            }
            let gaps = find(&entries, "a", (0, clean.len() as u64));
            for (&is_clean, at) in clean.iter().zip(0..) {
                prop_assert_eq!(is_clean, !gaps.iter().any(|gap| (gap.from_ms..gap.to_ms).contains(&at)));
            }
            // Nothing shows that the collector was capturing before it was first seen.
            prop_assert!(gaps.iter().all(|gap| gap.is_counted == (gap.from_ms >= entries[0].from_ms)));
            prop_assert_eq!(gaps.iter().map(Gap::lost).sum::<u64>(), drops);
        }
    }
}

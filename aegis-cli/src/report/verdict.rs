//! The report, which `--json` prints as it is. Pure.

use std::collections::BTreeSet;

use aegis_daemon::record::{BacklogFact, Contents, Entry, Fact, FloodFact, Forecast};
use aegis_feed::status::CgroupDelays;
use serde::Serialize;

use super::gaps::{self, Gap, Span};

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Whole,
    /// There are gaps, and no event is known to be lost.
    Unproven,
    Incomplete,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub verdict: Verdict,
    pub host: String,
    pub since_ms: u64,
    pub until_ms: u64,
    pub record_begins_ms: Option<u64>,
    pub unreadable_entries: u64,
    pub collectors: Vec<Collector>,
    pub floods: Vec<Flood>,
    /// Those that were slowed, the longest first, and then those that were spared.
    pub cgroups: Vec<CgroupDelays>,
    pub forecast: Option<Forecast>,
    /// For the page.
    #[serde(skip)]
    pub backlogs: Vec<(Span, BacklogFact)>,
}

#[derive(Debug, Serialize)]
pub struct Collector {
    pub name: String,
    pub verdict: Verdict,
    /// Those that were counted, or `None` if it has gaps and none was counted.
    pub drops: Option<u64>,
    pub gap_s: f64,
    pub gaps: Vec<Gap>,
}

#[derive(Debug, Serialize)]
pub struct Flood {
    pub from_ms: u64,
    pub to_ms: u64,
    #[serde(flatten)]
    pub fact: FloodFact,
}

impl Collector {
    fn of(entries: &[Entry], name: &str, period: Span) -> Self {
        let gaps = gaps::find(entries, name, period);
        let drops = gaps
            .iter()
            .filter_map(|gap| gap.drops)
            .reduce(u64::saturating_add);
        Self {
            name: name.into(),
            verdict: match gaps.iter().map(Gap::lost).max() {
                None => Verdict::Whole,
                Some(0) => Verdict::Unproven,
                Some(_) => Verdict::Incomplete,
            },
            drops: drops.or(gaps.is_empty().then_some(0)),
            gap_s: gaps.iter().map(|gap| gap.to_ms - gap.from_ms).sum::<u64>() as f64 / 1000.0,
            gaps,
        }
    }
}

/// Each entry of a feed, with its name.
fn names(entries: &[Entry]) -> impl Iterator<Item = (&str, &Entry)> {
    entries.iter().filter_map(|entry| match &entry.fact {
        Fact::Feed(feed) => Some((feed.name.as_str(), entry)),
        _ => None,
    })
}

/// A collector that was seen this long before the period is expected in it.
const MEMORY_MS: u64 = 24 * 3600 * 1000;

impl Report {
    /// The first whole second after the last gap, if the period has that.
    pub fn whole_from_ms(&self) -> Option<u64> {
        let gaps = self.collectors.iter().flat_map(|it| &it.gaps);
        let end_ms = gaps.map(|gap| gap.to_ms).max()?.next_multiple_of(1000);
        (end_ms < self.until_ms).then_some(end_ms)
    }

    /// Of the collectors that are named, or else of those that were seen in the period or the day
    /// before: one that has died must not drop out of the verdict.
    pub fn of(contents: &Contents, host: String, period: Span, named: &[String]) -> Self {
        let entries = &contents.entries;
        let is_in = |entry: &Entry, period: Span| {
            gaps::clip((entry.from_ms, entry.to_ms), period).is_some()
        };
        let mut wanted: BTreeSet<&str> = named.iter().map(String::as_str).collect();
        if wanted.is_empty() {
            let lately = (period.0.saturating_sub(MEMORY_MS), period.1);
            wanted.extend(
                names(entries)
                    .filter(|(_, entry)| is_in(entry, lately))
                    .map(|(name, _)| name),
            );
        }
        let collectors: Vec<_> = wanted
            .into_iter()
            .map(|name| Collector::of(entries, name, period))
            .collect();
        let floods = entries
            .iter()
            .filter(|entry| is_in(entry, period))
            .filter_map(|entry| match &entry.fact {
                Fact::Flood(fact) => Some(Flood {
                    from_ms: entry.from_ms,
                    to_ms: entry.to_ms,
                    fact: fact.clone(),
                }),
                _ => None,
            });
        let backlog = |entry: &Entry| match &entry.fact {
            Fact::Backlog(fact) if is_in(entry, period) => {
                Some(((entry.from_ms, entry.to_ms), fact.clone()))
            }
            _ => None,
        };
        let backlogs = Vec::from_iter(entries.iter().filter_map(backlog));
        let mut all = BacklogFact::default();
        backlogs.iter().for_each(|(_, fact)| all.add(fact));
        all.cgroups
            .retain(|it| it.held_s > 0.0 || it.spared_bytes > 0);
        Self {
            cgroups: all.cgroups,
            forecast: all.forecast,
            backlogs,
            verdict: collectors
                .iter()
                .map(|one| one.verdict)
                .max()
                .unwrap_or(Verdict::Unproven),
            host,
            since_ms: period.0,
            until_ms: period.1,
            record_begins_ms: entries.iter().map(|entry| entry.from_ms).min(),
            unreadable_entries: contents.unreadable,
            collectors,
            floods: floods.collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aegis_daemon::record::{Epoch, FeedFact};

    fn report(seen: &[(&str, Span)], period: Span, named: &[&str]) -> Report {
        let entry = |&(name, (from_ms, to_ms)): &(&str, Span)| {
            let (first, last) = ([Some(0); 3], [Some(0); 3]);
            let feed = FeedFact {
                name: name.into(),
                pid: 1,
                epoch: Epoch::default(),
                cause: None,
                first,
                last,
                handed_over: false,
            };
            Entry {
                from_ms,
                to_ms,
                fact: Fact::Feed(feed),
            }
        };
        let contents = Contents {
            entries: seen.iter().map(entry).collect(),
            unreadable: 0,
        };
        let named: Vec<_> = named.iter().map(|&name| name.into()).collect();
        Report::of(&contents, String::new(), period, &named)
    }

    fn verdict(seen: &[(&str, u64)], named: &[&str]) -> Verdict {
        let seen = Vec::from_iter(seen.iter().map(|&(name, to_ms)| (name, (0, to_ms))));
        report(&seen, (10, 20), named).verdict
    }

    #[test]
    fn a_log_is_whole_from_the_end_of_the_last_gap_of_any_collector() {
        let from = |other: Span| {
            report(&[("a", (1200, 9000)), ("b", other)], (0, 9000), &[]).whole_from_ms()
        };
        assert_eq!(from((0, 9000)), Some(2000));
        assert_eq!(from((4000, 9000)), Some(4000));
        assert_eq!(from((0, 5000)), None);
    }

    #[test]
    fn a_log_is_whole_only_if_there_is_a_collector_and_none_is_absent() {
        assert_eq!(verdict(&[("a", 20)], &[]), Verdict::Whole);
        assert_eq!(verdict(&[], &[]), Verdict::Unproven);
        assert_eq!(verdict(&[("a", 20), ("died", 5)], &[]), Verdict::Unproven);
        assert_eq!(verdict(&[("a", 20), ("died", 5)], &["a"]), Verdict::Whole);
        assert_eq!(verdict(&[("a", 20)], &["never"]), Verdict::Unproven);
    }
}

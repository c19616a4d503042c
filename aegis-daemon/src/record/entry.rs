//! An entry, and its line: a checksum, the format's version, and JSON.

use aegis_feed::status::{Advice, CgroupDelays, FloodCause, Producer};
use aegis_feed::text::printable_json;
use serde::{Deserialize, Serialize};

use super::{Forecast, Losses};

const VERSION: &str = "1";

/// Something that was so for a time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// In milliseconds since 1970.
    pub from_ms: u64,
    /// The same.
    pub to_ms: u64,
    /// What was so.
    #[serde(flatten)]
    pub fact: Fact,
}

/// What an entry says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "fact", rename_all = "snake_case")]
pub enum Fact {
    /// A daemon ran.
    Running,
    /// It had a feed.
    Feed(FeedFact),
    /// Tasks flooded.
    Flood(FloodFact),
    /// A collector was behind.
    Backlog(BacklogFact),
    /// The clock skipped this time while a daemon ran: it was set forward, or the host slept.
    Skipped,
}

/// How it was with a collector.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeedFact {
    /// The feed's name.
    pub name: String,
    /// Its consumer.
    pub pid: u32,
    /// Whose counts these are.
    pub epoch: Epoch,
    /// Why its log cannot be called whole, or `None` if it can.
    pub cause: Option<Cause>,
    /// Its counts at the start.
    pub first: Losses,
    /// Its counts at the end.
    pub last: Losses,
    /// Whether an earlier daemon's brake protected it until this entry began.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub handed_over: bool,
}

/// Counts with the same `id` follow on from one another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    /// Its name.
    pub id: String,
    /// The earliest that the counting can have begun.
    pub began_ms: u64,
}

/// A flood.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FloodFact {
    /// The first few that were the heaviest for a time, one for each program and cgroup.
    pub producers: Vec<Producer>,
    /// The waits of the tasks that were slowed, added up. `None` if Aegis only observed.
    pub held_s: Option<f64>,
    /// Why the collector fell behind.
    #[serde(default, skip_serializing_if = "is_flood")]
    pub cause: FloodCause,
    /// What would have ended it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advice: Option<Advice>,
}

fn is_flood(cause: &FloodCause) -> bool {
    *cause != FloodCause::SmallCollector
}

/// A time in which a collector was behind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BacklogFact {
    /// Of its fullest ring at any look, from 0 to 1.
    pub peak_fill: f64,
    /// What each did in that time: those that waited longest first, and then those that wrote most.
    pub cgroups: Vec<CgroupDelays>,
    /// If Aegis only observed, and events were dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forecast: Option<Forecast>,
}

impl BacklogFact {
    /// Takes in another time.
    pub fn add(&mut self, more: &Self) {
        self.peak_fill = self.peak_fill.max(more.peak_fill);
        for more in &more.cgroups {
            match self.cgroups.iter_mut().find(|it| it.cgroup == more.cgroup) {
                Some(known) => known.add(more),
                None => self.cgroups.push(more.clone()),
            }
        }
        (self.cgroups).sort_by(|one, other| {
            other
                .held_s
                .total_cmp(&one.held_s)
                .then(other.bytes.cmp(&one.bytes))
        });
        if let Some(more) = &more.forecast {
            self.forecast.get_or_insert_default().add(more);
        }
    }
}

/// Why a time is a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// No daemon ran, or its entries are gone.
    NotRunning,
    /// A daemon ran, and had no feed of the collector.
    NoFeed,
    /// It only observed.
    Observing,
    /// It was switched off.
    Off,
    /// Neither the brake nor the scheduler was in force.
    Detached,
    /// The policy was `paper`.
    Unguarded,
    /// The consumer had stalled.
    Stalled,
    /// The feed's heartbeat had stopped.
    Silent,
    /// A ring overflowed all the same.
    RingFull,
    /// It overflowed because the config spares a workload that outran the collector.
    NeverSlow,
    /// The collector dropped events for a reason of its own.
    OtherDrops,
    /// The kernel skipped its probes.
    Missed,
    /// Its drops cannot be read.
    Uncounted,
    /// The clock has skipped it, or was set back, so that entries from two times cover it.
    ClockSet,
    /// A cause from a later release.
    #[serde(other)]
    Unknown,
}

impl Entry {
    /// With its line break.
    pub(super) fn to_line(&self) -> String {
        let json = printable_json(&serde_json::to_string(self).unwrap_or_default());
        let body = format!("{VERSION} {json}");
        format!("{:08x} {body}\n", crc32fast::hash(body.as_bytes()))
    }

    /// `None` for a line that is damaged, or of another version.
    pub(super) fn from_line(line: &[u8]) -> Option<Self> {
        let (sum, body) = std::str::from_utf8(line).ok()?.split_once(' ')?;
        let (version, json) = body.split_once(' ')?;
        let is_whole = sum == format!("{:08x}", crc32fast::hash(body.as_bytes()));
        let entry: Self = serde_json::from_str(json)
            .ok()
            .filter(|_| is_whole && version == VERSION)?;
        (entry.from_ms <= entry.to_ms).then_some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn flood_by(name: String) -> Entry {
        let producers = vec![Producer {
            name,
            ..Producer::default()
        }];
        Entry {
            from_ms: 1,
            to_ms: 2,
            fact: Fact::Flood(FloodFact {
                producers,
                held_s: Some(0.5),
                ..FloodFact::default()
            }),
        }
    }

    #[test]
    fn the_manuals_lines_are_read_and_would_be_written_the_same() {
        let page = include_str!("../../../docs/architecture.md");
        let lines: Vec<_> = page
            .lines()
            .filter(|line| line.contains(r#" 1 {"from_ms""#))
            .collect();
        assert_eq!(lines.len(), 3);
        for line in lines {
            assert_eq!(
                Entry::from_line(line.as_bytes())
                    .unwrap()
                    .to_line()
                    .trim_end(),
                line
            );
        }
    }

    #[test]
    fn a_later_version_is_not_guessed_at() {
        let body = r#"2 {"from_ms":1,"to_ms":2,"fact":"running"}"#;
        let line = format!("{:08x} {body}", crc32fast::hash(body.as_bytes()));
        assert_eq!(Entry::from_line(line.as_bytes()), None);
    }

    proptest! {
        #[test]
        fn any_name_makes_one_line_that_is_read_whole_or_not_at_all(
            name: Vec<char>, at: prop::sample::Index, flip in 1..=255u8,
        ) {
            let entry = flood_by(String::from_iter(name));
            let mut line = entry.to_line().trim_end().as_bytes().to_vec();
            prop_assert!(!line.iter().any(u8::is_ascii_control));
            prop_assert_eq!(Entry::from_line(&line), Some(entry));
            prop_assert_eq!(Entry::from_line(&line[..at.index(line.len())]), None);
            *at.get_mut(&mut line) ^= flip;
            prop_assert_eq!(Entry::from_line(&line), None);
        }
    }
}

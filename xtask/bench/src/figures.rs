//! How each arm did on each load.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::journal::{Journal, Sample};
use crate::plan::{Arm, Collector, Load};
use crate::spread::Spread;

/// One arm on one load, over the rounds.
#[derive(Debug, Default, Serialize)]
pub struct Entry<'a> {
    /// By round.
    #[serde(skip)]
    pub samples: BTreeMap<usize, &'a Sample>,
    pub failures: Vec<&'a str>,
    pub time_s: Option<Spread>,
    pub over_default: Option<Spread>,
    pub dropped_percent: Option<Spread>,
    /// In all rounds.
    pub drops: u64,
    /// From 1, among the arms that ran every round and dropped nothing. The others did less work.
    pub rank: Option<usize>,
}

impl Entry<'_> {
    pub fn is_lossless(&self) -> bool {
        self.drops == 0 && self.failures.is_empty()
    }

    /// Its time over another's, by round.
    pub fn over(&self, other: &Self) -> BTreeMap<usize, f64> {
        let ratio = |(round, ours): (&usize, &&Sample)| {
            Some((*round, ours.time_s / other.samples.get(round)?.time_s))
        };
        self.samples.iter().filter_map(ratio).collect()
    }

    pub fn spread_of(&self, figure: impl Fn(&Sample) -> f64) -> Option<Spread> {
        Spread::of(self.samples.values().map(|sample| figure(sample)))
    }
}

/// Every arm on one load, beside one collector.
#[derive(Debug, Serialize)]
pub struct Race<'a> {
    pub collector: Collector,
    pub load: Load,
    pub entries: BTreeMap<Arm, Entry<'a>>,
}

impl Race<'_> {
    fn score(&mut self) {
        let ratios = |entry: &Entry<'_>| {
            Spread::of(entry.over(self.entries.get(&Arm::Default)?).into_values())
        };
        let ratios: Vec<_> = self.entries.values().map(ratios).collect();
        for (entry, ratio) in self.entries.values_mut().zip(ratios) {
            entry.over_default = ratio;
            entry.time_s = entry.spread_of(|sample| sample.time_s);
            entry.dropped_percent =
                entry.spread_of(|sample| 100.0 * sample.drops as f64 / sample.events.max(1) as f64);
            entry.drops = entry.samples.values().map(|sample| sample.drops).sum();
        }

        let mut ranked: Vec<_> = (self.entries.iter_mut())
            .filter(|(arm, entry)| **arm != Arm::Profiled && entry.is_lossless())
            .filter_map(|(_, entry)| Some((entry.over_default?.median, entry)))
            .collect();
        ranked.sort_by(|ours, theirs| ours.0.total_cmp(&theirs.0));
        for (rank, (_, entry)) in (1..).zip(ranked) {
            entry.rank = Some(rank);
        }
    }
}

/// By collector, and then by load.
pub fn races(journal: &Journal) -> Vec<Race<'_>> {
    let mut all: BTreeMap<(Collector, Load), BTreeMap<Arm, Entry<'_>>> = BTreeMap::new();
    for outcome in &journal.outcomes {
        let leg = outcome.leg;
        for load in journal.setup.plan.loads_of(leg) {
            let entries = all.entry((leg.collector, load)).or_default();
            let entry = entries.entry(leg.arm).or_default();
            let sample = outcome.samples.iter().find(|sample| sample.load == load);
            entry
                .samples
                .extend(sample.map(|sample| (leg.round, sample)));
            entry
                .failures
                .extend(outcome.failures.get(&load).map(String::as_str));
        }
    }
    let race = |((collector, load), entries)| Race {
        collector,
        load,
        entries,
    };
    let mut races: Vec<_> = all.into_iter().map(race).collect();
    races.iter_mut().for_each(Race::score);
    races
}

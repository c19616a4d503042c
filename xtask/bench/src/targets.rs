//! The ratios that the default policy is tuned toward, beside `sinsp-example`.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::figures::{Entry, Race};
use crate::journal::Sample;
use crate::plan::{Arm, Collector, Load};
use crate::spread::{Spread, geometric_mean};

#[derive(Debug, Serialize)]
pub struct Target {
    pub name: String,
    pub at_most: f64,
    /// `None` if the run has nothing to compute it from.
    pub figure: Option<Spread>,
    /// Whether Aegis dropped nothing in the samples behind the figure.
    pub is_lossless: bool,
    pub is_met: bool,
}

/// A figure, and whether Aegis dropped nothing for it.
type Found = Option<(Spread, bool)>;

fn over_default(race: &Race<'_>) -> Found {
    let ours = race.entries.get(&Arm::Rules)?;
    Some((ours.over_default?, ours.is_lossless()))
}

/// The limit is the time for the same events, at the best rate that the consumer showed in any arm
/// of the round, while it was on a CPU.
fn over_limit(race: &Race<'_>) -> Found {
    let ours = race.entries.get(&Arm::Rules)?;
    let ratio = |(round, sample): (&usize, &&Sample)| {
        let all = race.entries.values().filter_map(|it| it.samples.get(round));
        let rates = all.map(|it| (it.events - it.drops) as f64 / it.consumer_s);
        sample.elapsed_s * rates.fold(0.0, f64::max) / sample.events as f64
    };
    Some((
        Spread::of(ours.samples.iter().map(ratio))?,
        ours.is_lossless(),
    ))
}

fn over_best_rival(race: &Race<'_>) -> Found {
    let ours = race.entries.get(&Arm::Rules)?;
    let ranked =
        (race.entries.iter()).filter(|(arm, entry)| arm.is_rival() && entry.rank.is_some());
    let (_, best) = ranked.min_by_key(|(_, entry)| entry.rank)?;
    Some((
        Spread::of(ours.over(best).into_values())?,
        ours.is_lossless(),
    ))
}

/// The mean of each round's values, over these loads.
fn means(entries: &[(&Entry<'_>, BTreeMap<usize, f64>)], mean: impl Fn(&[f64]) -> f64) -> Found {
    let mut rounds: BTreeMap<usize, Vec<f64>> = BTreeMap::new();
    for (&round, &value) in entries.iter().flat_map(|(_, values)| values) {
        rounds.entry(round).or_default().push(value);
    }
    let is_lossless = entries.iter().all(|(entry, _)| entry.is_lossless());
    Some((
        Spread::of(rounds.values().map(|values| mean(values)))?,
        is_lossless,
    ))
}

fn calm_loads(applications: &[&Race<'_>]) -> Found {
    let calm = applications.iter().filter_map(|race| {
        let (ours, default) = (
            race.entries.get(&Arm::Rules)?,
            race.entries.get(&Arm::Default)?,
        );
        default.is_lossless().then(|| (ours, ours.over(default)))
    });
    let geometric = |ratios: &[f64]| geometric_mean(ratios.iter().copied());
    means(&calm.collect::<Vec<_>>(), geometric)
}

fn own_percent(applications: &[&Race<'_>]) -> Found {
    let profiled = applications.iter().filter_map(|race| {
        let entry = race.entries.get(&Arm::Profiled)?;
        let parts = (entry.samples.iter()).map(|(&round, it)| (round, it.profile.values().sum()));
        Some((entry, parts.collect()))
    });
    let percent = |parts: &[f64]| 100.0 * parts.iter().sum::<f64>() / parts.len() as f64;
    means(&profiled.collect::<Vec<_>>(), percent)
}

fn target(name: &str, at_most: f64, found: Found) -> Target {
    Target {
        name: name.into(),
        at_most,
        figure: found.map(|(figure, _)| figure),
        is_lossless: found.is_none_or(|(_, is_lossless)| is_lossless),
        is_met: found.is_some_and(|(figure, is_lossless)| is_lossless && figure.median <= at_most),
    }
}

fn of(races: &[&Race<'_>], load: Load, figure: fn(&Race<'_>) -> Found) -> Found {
    figure(races.iter().find(|race| race.load == load)?)
}

fn in_floods(races: &[&Race<'_>], suffix: &str) -> [Target; 3] {
    [
        (
            "Flood time / the limit",
            1.05,
            of(races, Load::Find, over_limit),
        ),
        (
            "Flood time / the fastest lossless rival",
            1.0,
            of(races, Load::Find, over_best_rival),
        ),
        (
            "A bystander's p99 wake-up / default",
            0.5,
            of(races, Load::WakeUp, over_default),
        ),
    ]
    .map(|(name, at_most, found)| target(&format!("{name}{suffix}"), at_most, found))
}

fn of_costs(races: &[&Race<'_>]) -> [Target; 5] {
    let mut applications = races.to_vec();
    applications.retain(|race| race.load.is_application());
    let latency = |load: Load| of(races, load, over_default);
    [
        (
            "Loads that lose nothing anyway / default",
            1.03,
            calm_loads(&applications),
        ),
        ("Pipe latency / default", 1.03, latency(Load::Pipe)),
        ("Unix socket latency / default", 1.03, latency(Load::Socket)),
        (
            "A null system call / the collector alone",
            1.05,
            latency(Load::Call),
        ),
        (
            "CPU time in Aegis's programs, %",
            0.4,
            own_percent(&applications),
        ),
    ]
    .map(|(name, at_most, found)| target(name, at_most, found))
}

pub fn all(races: &[Race<'_>]) -> Vec<Target> {
    let beside = |collector: Collector| -> Vec<_> {
        races
            .iter()
            .filter(|it| it.collector == collector)
            .collect()
    };
    let (plain, slow) = (beside(Collector::Sinsp), beside(Collector::SlowSinsp));
    let mut targets = Vec::new();
    if !plain.is_empty() {
        targets.extend(in_floods(&plain, ""));
        targets.extend(of_costs(&plain));
    }
    if !slow.is_empty() {
        targets.extend(in_floods(&slow, ", beside slow-sinsp"));
    }
    targets
}

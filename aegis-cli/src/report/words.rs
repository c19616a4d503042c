//! The phrases that the text and the page share. Other users' names come out printable.

use aegis_daemon::record::{Cause, Forecast};
use aegis_feed::status::{CgroupDelays, FloodCause, Producer};
use aegis_feed::text::printable;
use jiff::tz::TimeZone;

use super::gaps::Gap;
use super::times;
use super::verdict::{Collector, Flood, Report, Verdict};

pub fn headline(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Whole => {
            "The log is whole: every collector was protected throughout, and dropped nothing."
        }
        Verdict::Unproven => {
            "The log is NOT proven whole: there are gaps, though no event is known to be lost."
        }
        Verdict::Incomplete => "The log is NOT whole: events were lost.",
    }
}

pub fn period(report: &Report, zone: &TimeZone) -> String {
    let [since, until] = [report.since_ms, report.until_ms].map(|ms| times::show(ms, zone));
    format!("{}, from {since} to {until}", printable(&report.host))
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn summary(collector: &Collector) -> String {
    let gaps = counted(collector.gaps.len() as u64, "gap");
    let gaps = format!(
        "{gaps}, {} in all",
        times::length((collector.gap_s * 1000.0).round() as u64)
    );
    let lost = collector
        .gaps
        .iter()
        .map(Gap::lost)
        .fold(0, u64::saturating_add);
    match collector.verdict {
        Verdict::Whole => "whole".into(),
        Verdict::Unproven => format!("unproven; {gaps}"),
        Verdict::Incomplete => format!(
            "incomplete; {} known to be lost; {gaps}",
            counted(lost, "event")
        ),
    }
}

fn cause(cause: Cause) -> &'static str {
    match cause {
        Cause::NotRunning => "Aegis was not running, or has no record",
        Cause::NoFeed => "the collector was not capturing, or not yet found",
        Cause::Observing => "Aegis only observed",
        Cause::Off => "Aegis was switched off",
        Cause::Detached => "nothing was attached",
        Cause::Unguarded => "the paper policy has no guard",
        Cause::Stalled => "its consumer stalled",
        Cause::Silent => "its feed was silent",
        Cause::RingFull => "a ring was full",
        Cause::NeverSlow => "a workload that the config spares outran the collector",
        Cause::OtherDrops => "it dropped events for its own reasons",
        Cause::Missed => "the kernel skipped its probes",
        Cause::Uncounted => "its drops cannot be read",
        Cause::ClockSet => "the clock was set, or the host slept",
        Cause::Unknown => "a cause that this release does not know",
    }
}

pub fn causes(gap: &Gap) -> String {
    gap.causes
        .iter()
        .map(|&one| cause(one))
        .collect::<Vec<_>>()
        .join("; then ")
}

pub fn losses(gap: &Gap) -> String {
    let mut parts = vec![match gap.drops {
        None => "drops unknown".into(),
        Some(drops) if gap.is_counted => counted(drops, "drop"),
        Some(drops) => format!("{}, and more that are unknown", counted(drops, "drop")),
    }];
    parts.extend((gap.other_drops > 0).then(|| counted(gap.other_drops, "other drop")));
    parts.extend((gap.recursion_misses > 0).then(|| counted(gap.recursion_misses, "missed event")));
    parts.extend(
        gap.reaches_outside
            .then(|| "perhaps outside the period".into()),
    );
    parts.join(", ")
}

pub fn hold(flood: &Flood) -> String {
    match flood.fact.held_s {
        Some(seconds) => format!("its tasks were slowed for {seconds:.1} s in all"),
        None => "not slowed".into(),
    }
}

pub fn producer(producer: &Producer) -> String {
    let cgroup = producer
        .cgroup
        .as_deref()
        .unwrap_or("a cgroup that has gone");
    let kind = if producer.real_time {
        ", real-time"
    } else {
        ""
    };
    let mut text = format!("{} (pid {}{kind}) in {cgroup}", producer.name, producer.pid);
    let details = [
        producer.owner.clone(),
        producer.uid.map(|uid| format!("user {uid}")),
        producer
            .executable
            .as_ref()
            .map(|path| format!("executable {path}")),
        producer
            .command
            .as_ref()
            .map(|line| format!("command {line}")),
    ];
    text.extend(details.into_iter().flatten().map(|it| format!(", {it}")));
    printable(&text)
}

/// Its cause, unless it was only a flood, and what would have ended it.
pub fn advice(flood: &Flood) -> Vec<String> {
    let is_small = flood.fact.cause == FloodCause::SmallCollector;
    let cause = is_small.then(|| "The collector is too small for this work.".into());
    let sentences = flood.fact.advice.iter().flat_map(|it| it.sentences());
    let ways = sentences.enumerate().map(|(at, sentence)| {
        let start = if at == 0 { "To end it," } else { "Or" };
        printable(&format!("{start} {sentence}."))
    });
    cause.into_iter().chain(ways).collect()
}

pub fn paid(cgroup: &CgroupDelays) -> String {
    let what = match (cgroup.held_s > 0.0, cgroup.spared_bytes > 0) {
        (true, false) => cgroup.slowing(),
        (true, true) => format!("{}; the config has spared it more", cgroup.slowing()),
        (false, _) => format!(
            "spared by the config, and wrote {} KiB while a collector was behind",
            cgroup.bytes / 1024
        ),
    };
    format!("{}: {what}", printable(&cgroup.title()))
}

/// A heading, and a line for each cgroup.
pub fn forecast(forecast: &Forecast) -> (String, Vec<String>) {
    let line = |it: &aegis_daemon::record::Slowing| {
        let (took, longer) = (it.took_s, it.longer_s);
        let [took, then] = [took, took + longer].map(|s| times::length((1000.0 * s) as u64));
        let name = printable(it.owner.as_deref().unwrap_or(&it.cgroup));
        format!("{name}: work that took {took} would have taken {then}")
    };
    let whom = match forecast.cgroups.is_empty() {
        true => "nobody.",
        false => "these:",
    };
    let saved = counted(forecast.saved_events, "event");
    (
        format!("Enforcing would have saved {saved}, and slowed {whom}"),
        forecast.cgroups.iter().map(line).collect(),
    )
}

/// What else a reader must know.
pub fn notes(report: &Report, zone: &TimeZone) -> Vec<String> {
    let mut notes = Vec::new();
    match report.record_begins_ms {
        None => notes.push("There is no record: Aegis has not run on this host.".into()),
        Some(ms) if ms > report.since_ms => {
            notes.push(format!("The record begins at {}.", times::show(ms, zone)))
        }
        Some(_) => {}
    }
    notes.extend(
        report
            .collectors
            .is_empty()
            .then(|| "No collector was seen, so the whole period is a gap.".into()),
    );
    if let Some(ms) = report.whole_from_ms() {
        notes.push(format!("It is whole from {} on.", times::show(ms, zone)));
    }
    let unreadable = counted(report.unreadable_entries, "line");
    notes.extend((report.unreadable_entries > 0).then(|| {
        format!("{unreadable} of the record could not be read. That time counts as a gap.")
    }));
    notes
}

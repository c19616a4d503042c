//! The report, for a terminal.

use std::fmt;

use aegis_feed::text::printable;
use jiff::tz::TimeZone;

use super::verdict::Report;
use super::{times, words};

pub struct Text<'a>(pub &'a Report, pub &'a TimeZone);

impl fmt::Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(report, zone) = *self;
        let when = |from: u64, to: u64| {
            format!(
                "{} for {}",
                times::show(from, zone),
                times::length(to - from)
            )
        };
        writeln!(
            out,
            "{}\n{}",
            words::headline(report.verdict),
            words::period(report, zone)
        )?;
        for note in words::notes(report, zone) {
            writeln!(out, "{note}")?;
        }
        for collector in &report.collectors {
            writeln!(
                out,
                "\n{}: {}",
                printable(&collector.name),
                words::summary(collector)
            )?;
            for gap in &collector.gaps {
                writeln!(
                    out,
                    "  {}: {}\n    {}",
                    when(gap.from_ms, gap.to_ms),
                    words::losses(gap),
                    words::causes(gap)
                )?;
            }
        }
        writeln!(out, "\nFloods: {}", report.floods.len())?;
        for flood in &report.floods {
            writeln!(
                out,
                "  {}: {}",
                when(flood.from_ms, flood.to_ms),
                words::hold(flood)
            )?;
            for producer in &flood.fact.producers {
                writeln!(out, "    {}", words::producer(producer))?;
            }
            for sentence in words::advice(flood) {
                writeln!(out, "    {sentence}")?;
            }
        }
        if !report.cgroups.is_empty() {
            writeln!(out, "\nWho paid:")?;
        }
        for cgroup in &report.cgroups {
            writeln!(out, "  {}", words::paid(cgroup))?;
        }
        if let Some((heading, lines)) = report.forecast.as_ref().map(words::forecast) {
            writeln!(out, "\n{heading}")?;
            lines
                .iter()
                .try_for_each(|line| writeln!(out, "  {line}"))?;
        }
        Ok(())
    }
}

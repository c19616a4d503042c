//! The report as one page, with a timeline. It has no script, and loads nothing.

use aegis_feed::text::printable;
use jiff::tz::TimeZone;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::fleet::Fleet;
use super::gaps::Span;
use super::verdict::{Report, Verdict};
use super::{charts, times, words};

fn class_of(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Whole => "whole",
        Verdict::Unproven => "unproven",
        Verdict::Incomplete => "incomplete",
    }
}

/// The period, from where the record begins.
fn axis_of(report: &Report) -> Span {
    let begins_ms = report.record_begins_ms.filter(|&ms| ms < report.until_ms);
    (report.since_ms.max(begins_ms.unwrap_or(0)), report.until_ms)
}

fn bar(report: &Report, span: Span, class: &str, title: &str) -> Markup {
    let axis = axis_of(report);
    html! { @if span.1 > axis.0 { span class=(class) style=(charts::place(axis, span)) title=(title) {} } }
}

fn timeline(report: &Report, zone: &TimeZone) -> Markup {
    html! {
        .timeline {
            @for collector in &report.collectors {
                div { (printable(&collector.name)) }
                .lane.whole {
                    @for gap in &collector.gaps {
                        @let class = if gap.lost() > 0 { "incomplete" } else { "unproven" };
                        (bar(report, (gap.from_ms, gap.to_ms), class, &format!("{}: {}", words::losses(gap), words::causes(gap))))
                    }
                }
            }
            div { "Floods" }
            .lane {
                @for flood in &report.floods {
                    (bar(report, (flood.from_ms, flood.to_ms), "flood", &words::hold(flood)))
                }
            }
            (charts::axis(axis_of(report), zone))
        }
        p.key {
            span.whole { "protected" } " " span.unproven { "a gap" } " "
            span.incomplete { "a gap with events lost" } " " span.flood { "a flood" }
        }
    }
}

fn table(headings: [&str; 2], rows: Vec<(Span, [String; 2])>, zone: &TimeZone) -> Markup {
    html! {
        @if !rows.is_empty() {
            table {
                tr { th { "From" } th { "For" } th { (headings[0]) } th { (headings[1]) } }
                @for ((from, to), [left, right]) in rows {
                    tr { td { (times::show(from, zone)) } td { (times::length(to - from)) } td { (left) } td { (right) } }
                }
            }
        }
    }
}

fn document(name: &str, verdict: Verdict, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "Aegis report: " (name) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 class=(class_of(verdict)) { (words::headline(verdict)) }
                (body)
            }
        }
    };
    page.into_string() + "\n"
}

fn list(heading: &str, lines: impl IntoIterator<Item = String>) -> Markup {
    html! { h2 { (heading) } ul { @for line in lines { li { (line) } } } }
}

pub fn page(report: &Report, zone: &TimeZone) -> String {
    let floods = report.floods.iter().map(|flood| {
        let producers: Vec<_> = flood.fact.producers.iter().map(words::producer).collect();
        let outcome = [vec![words::hold(flood)], words::advice(flood)].concat();
        (
            (flood.from_ms, flood.to_ms),
            [producers.join("\n"), outcome.join("\n")],
        )
    });
    let body = html! {
        p { (words::period(report, zone)) }
        @for note in words::notes(report, zone) { p { (note) } }
        (timeline(report, zone))
        @for collector in &report.collectors {
            h2 { (printable(&collector.name)) ": " (words::summary(collector)) }
            @let gaps = collector.gaps.iter().map(|gap| ((gap.from_ms, gap.to_ms), [words::causes(gap), words::losses(gap)]));
            (table(["Cause", "Lost"], gaps.collect(), zone))
        }
        @if !report.cgroups.is_empty() { (list("Who paid", report.cgroups.iter().map(words::paid))) }
        @if let Some((heading, lines)) = report.forecast.as_ref().map(words::forecast) { (list(&heading, lines)) }
        (charts::all(report, zone))
        h2 { "Floods: " (report.floods.len()) }
        (table(["Made by", "Outcome"], floods.collect(), zone))
    };
    document(&printable(&report.host), report.verdict, body)
}

pub fn fleet_page(fleet: &Fleet) -> String {
    let body = html! {
        p { (fleet.tally()) }
        @for (host, lines) in fleet.faults() { (list(&host, lines)) }
    };
    document(&fleet.tally(), fleet.verdict, body)
}

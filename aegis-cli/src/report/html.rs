//! The report as one page, with a timeline. It has no script, and loads nothing.

use aegis_feed::text::printable;
use jiff::tz::TimeZone;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::gaps::Span;
use super::verdict::{Report, Verdict};
use super::{times, words};

fn class_of(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Whole => "whole",
        Verdict::Unproven => "unproven",
        Verdict::Incomplete => "incomplete",
    }
}

fn bar(report: &Report, (from, to): Span, class: &str, title: &str) -> Markup {
    let (since, until) = (report.since_ms, report.until_ms);
    let percent =
        |ms: u64| 100.0 * (ms.clamp(since, until) - since) as f64 / (until - since).max(1) as f64;
    let style = format!(
        "left:{:.3}%;width:{:.3}%",
        percent(from),
        percent(to) - percent(from)
    );
    html! { span class=(class) style=(style) title=(title) {} }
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
            div {}
            .axis {
                @for ms in [report.since_ms, report.since_ms.midpoint(report.until_ms), report.until_ms] {
                    span { (times::show(ms, zone)) }
                }
            }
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

pub fn page(report: &Report, zone: &TimeZone) -> String {
    let floods = report.floods.iter().map(|flood| {
        let producers: Vec<_> = flood.fact.producers.iter().map(words::producer).collect();
        (
            (flood.from_ms, flood.to_ms),
            [producers.join("\n"), words::hold(flood)],
        )
    });
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "Aegis report: " (printable(&report.host)) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 class=(class_of(report.verdict)) { (words::headline(report.verdict)) }
                p { (words::period(report, zone)) }
                @for note in words::notes(report, zone) { p { (note) } }
                (timeline(report, zone))
                @for collector in &report.collectors {
                    h2 { (printable(&collector.name)) ": " (words::summary(collector)) }
                    @let gaps = collector.gaps.iter().map(|gap| ((gap.from_ms, gap.to_ms), [words::causes(gap), words::losses(gap)]));
                    (table(["Cause", "Lost"], gaps.collect(), zone))
                }
                h2 { "Floods: " (report.floods.len()) }
                (table(["Made by", "Held"], floods.collect(), zone))
            }
        }
    };
    page.into_string() + "\n"
}

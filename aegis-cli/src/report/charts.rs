//! The page's charts of ring fill and who paid. Each is of one time behind, so that no axis is mostly empty.

use aegis_daemon::record::BacklogFact;
use aegis_feed::text::printable;
use jiff::tz::TimeZone;
use maud::{Markup, html};

use super::gaps::Span;
use super::times;
use super::verdict::Report;

const MOST_CHARTS: usize = 12;
const MOST_CGROUPS: usize = 5;
/// Entries that are closer than this share a chart.
const LONGEST_PAUSE_MS: u64 = 10_000;

type Entries<'a> = &'a [(Span, BacklogFact)];

/// Where a span is on an axis, as CSS.
pub fn place((since, until): Span, (from, to): Span) -> String {
    let percent =
        |ms: u64| 100.0 * (ms.max(since).min(until) - since) as f64 / (until - since).max(1) as f64;
    format!(
        "left:{:.3}%;width:{:.3}%",
        percent(from),
        percent(to) - percent(from)
    )
}

pub fn axis((since, until): Span, zone: &TimeZone) -> Markup {
    html! {
        div {}
        .axis { @for ms in [since, since.midpoint(until), until] { span { (times::show(ms, zone)) } } }
    }
}

fn span_of(entries: Entries<'_>) -> Span {
    let spans = entries.iter().map(|(span, _)| *span);
    spans
        .reduce(|all, one| (all.0.min(one.0), all.1.max(one.1)))
        .unwrap_or_default()
}

/// A bar for each entry, whose height is a part from 0 to 1.
fn lane(
    entries: Entries<'_>,
    name: &str,
    class: &str,
    part: impl Fn(&BacklogFact) -> f64,
) -> Markup {
    let axis = span_of(entries);
    html! {
        div { (name) }
        .lane.tall {
            @for (span, fact) in entries {
                @let percent = format!("{:.0}%", 100.0 * part(fact));
                span class=(class) style={ (place(axis, *span)) ";height:" (percent) } title=(percent) {}
            }
        }
    }
}

fn chart(entries: Entries<'_>, zone: &TimeZone) -> Markup {
    let (mut all, span) = (BacklogFact::default(), span_of(entries));
    entries.iter().for_each(|(_, fact)| all.add(fact));
    html! {
        h3 { (times::show(span.0, zone)) ", for " (times::length(span.1 - span.0)) }
        .timeline {
            (lane(entries, "Ring fill", "fill", |fact| fact.peak_fill))
            @for cgroup in all.cgroups.iter().filter(|it| it.held_s > 0.0).take(MOST_CGROUPS) {
                @let name = printable(cgroup.owner.as_deref().unwrap_or(&cgroup.cgroup));
                (lane(entries, &name, "flood", |fact| {
                    let own = fact.cgroups.iter().find(|it| it.cgroup == cgroup.cgroup);
                    own.map_or(0.0, |it| it.held_part())
                }))
            }
            (axis(span, zone))
        }
    }
}

/// The longest, in their order.
pub fn all(report: &Report, zone: &TimeZone) -> Markup {
    let follows = |one: &(Span, BacklogFact), next: &(Span, BacklogFact)| {
        one.0.1.abs_diff(next.0.0) < LONGEST_PAUSE_MS
    };
    let mut episodes = Vec::from_iter(report.backlogs.chunk_by(follows));
    let count = episodes.len();
    episodes.sort_by_key(|it| std::cmp::Reverse(span_of(it).1 - span_of(it).0));
    episodes.truncate(MOST_CHARTS);
    episodes.sort_by_key(|it| span_of(it));
    html! {
        @if count > 0 {
            h2 { "Times that a collector was behind: " (count) }
            p {
                "Each lane goes from 0 to 100%. A workload's is the part of its run time for which it was slowed."
                @if count > MOST_CHARTS { " These are the longest." }
            }
            @for entries in episodes { (chart(entries, zone)) }
        }
    }
}

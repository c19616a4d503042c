//! `aegis status`.

use std::fmt;

use aegis_feed::status::{BrakeStatus, FeedStatus, FloodCause, Health, Level, Status};
use aegis_feed::text::printable;
use aegis_feed::{Client, ClientError, SOCKET_PATH};
use anyhow::Result;

const LISTED_CGROUPS: usize = 5;

struct Text<'a>(&'a Status);

fn count(count: Option<u64>) -> String {
    count.map_or("unknown".into(), |count| count.to_string())
}

fn write_feed(out: &mut fmt::Formatter<'_>, status: &Status, feed: &FeedStatus) -> fmt::Result {
    let health = match feed.health {
        Health::Healthy if status.is_unguarded() => {
            "paced, but this policy has no guard and can lose events"
        }
        Health::Healthy if feed.below_least_drain => {
            "at risk: it drains too slowly for the brake alone"
        }
        Health::Healthy => "protected",
        Health::Stalled => "NOT protected: its consumer has stalled",
        Health::Silent => "NOT protected: its heartbeat has stopped",
        Health::Dropping => "NOT protected: it is dropping events",
        Health::Detached => "NOT protected: nothing slows a flood",
        Health::Unknown => "in a state that this release does not know",
    };
    writeln!(
        out,
        "\n{} (pid {}): {health}",
        printable(&feed.name),
        feed.pid
    )?;
    if let Some(cgroup) = &feed.overrun_by {
        writeln!(
            out,
            "  because {} outruns it, and the config spares that",
            printable(cgroup)
        )?;
    }
    write!(
        out,
        "  rings   {} x {} KiB",
        feed.rings,
        feed.ring_bytes / 1024
    )?;
    if let Some(bytes) = feed.needs_ring_bytes {
        write!(out, ", undersized: give each {} KiB", bytes / 1024)?;
    }
    let [fill, peak, hold] = [feed.fill, feed.peak_fill, feed.hold_mark].map(|part| part * 100.0);
    writeln!(
        out,
        "\n  fill    {fill:.0}% (peak {peak:.0}%, hold mark {hold:.0}%)"
    )?;
    if let Some((drain, least)) = feed.drain_bytes_per_s.zip(feed.least_drain_bytes_per_s) {
        let [drain, least] = [drain, least].map(|rate| rate / 1024);
        writeln!(
            out,
            "  drain   {drain} KiB/s (the brake alone needs {least})"
        )?;
    }
    writeln!(out, "  events  {}", count(feed.events))?;
    write!(out, "  drops   {}", count(feed.drops))?;
    if let Some(before @ 1..) = feed.drops_before_feed {
        write!(out, " ({before} of them before Aegis found it)")?;
    }
    if let Some(other @ 1..) = feed.other_drops {
        write!(out, ", and {other} for reasons other than a full ring")?;
    }
    if let Some(misses @ 1..) = feed.recursion_misses {
        write!(
            out,
            "\n  missed  {misses}, which the kernel kept from its probes"
        )?;
    }
    writeln!(out)
}

fn write_flood(out: &mut fmt::Formatter<'_>, status: &Status) -> fmt::Result {
    if let Some(flood) = status.any_flood() {
        let (when, producer) = (
            if flood.ongoing { "now" } else { "the last" },
            &flood.producer,
        );
        writeln!(
            out,
            "  floods       {} ({when} from {}, pid {})",
            status.floods + status.observed_floods,
            printable(&producer.name),
            producer.pid
        )?;
        if flood.cause == FloodCause::SmallCollector {
            writeln!(
                out,
                "  cause        the collector is too small for this work"
            )?;
        }
        let sentences = flood.advice.iter().flat_map(|advice| advice.sentences());
        for (at, sentence) in sentences.enumerate() {
            writeln!(
                out,
                "  {:13}{}",
                if at == 0 { "to end it" } else { "or" },
                printable(&sentence)
            )?;
        }
    }
    Ok(())
}

fn write_slowed(out: &mut fmt::Formatter<'_>, status: &Status) -> fmt::Result {
    let slowed = status.cgroups.iter().filter(|it| it.held_s > 0.0);
    for (at, cgroup) in slowed.take(LISTED_CGROUPS).enumerate() {
        let heading = if at == 0 { "\nWho paid:\n" } else { "" };
        writeln!(
            out,
            "{heading}  {}: {}",
            printable(&cgroup.title()),
            cgroup.slowing()
        )?;
    }
    Ok(())
}

/// A line for each path that the config spares in vain.
pub fn unmatched_paths(status: &Status) -> String {
    let line = |path: &String| {
        let path = printable(path);
        format!(
            "The config spares {path}, but no such cgroup exists now; `systemd-cgls` lists those that do.\n"
        )
    };
    status.unmatched_paths.iter().map(line).collect()
}

impl fmt::Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = self.0;
        if !status.is_enforcing() {
            match status.off {
                true => writeln!(
                    out,
                    "Aegis is off: no collector is protected until `aegis on`."
                )?,
                false if status.observing => {
                    writeln!(out, "Aegis only observes: no collector is protected.")?
                }
                false => writeln!(out, "Aegis is not attached: no collector is protected.")?,
            }
            if let Some(reason) = &status.detached_because {
                writeln!(out, "  because      {}", printable(reason))?;
            }
            write_flood(out, status)?;
            return status
                .feeds
                .iter()
                .try_for_each(|feed| write_feed(out, status, feed));
        }
        let uptime_s = status.uptime_s;
        if status.attached {
            let policy = printable(status.policy.as_deref().unwrap_or("unknown"));
            writeln!(
                out,
                "Aegis has its scheduler attached, with the {policy} policy, and has run for {uptime_s:.0} s."
            )?;
        } else {
            writeln!(
                out,
                "Aegis has the brake on, and has run for {uptime_s:.0} s."
            )?;
            let reason = status.detached_because.as_deref().unwrap_or_default();
            writeln!(out, "  scheduler    not attached: {}", printable(reason))?;
        }
        let BrakeStatus {
            on,
            waits,
            waited_s,
            ..
        } = status.brake;
        let state = if on { "on" } else { "off" };
        writeln!(
            out,
            "  brake        {state} ({waits} waits, {waited_s:.1} s in all)"
        )?;
        let held = match status.guard {
            Level::Open => "nobody",
            Level::Hold => "tasks that flood",
            Level::Cgroup => "tasks that flood, and their cgroups",
            Level::Red => "every task that makes events",
        };
        writeln!(out, "  holding      {held}")?;
        writeln!(
            out,
            "  rings high   {:.1} s past the hold mark, {:.1} s at red",
            status.hold_s, status.red_s
        )?;
        writeln!(out, "  unprotected  {:.1} s", status.unprotected_s)?;
        if let Some(gap) = status.restart_gap_s {
            writeln!(out, "  restart gap  {gap:.1} s")?;
        }
        if status.ejections > 0 {
            writeln!(out, "  ejections    {}", status.ejections)?;
        }
        write_flood(out, status)?;
        write_slowed(out, status)?;
        if !status.unmatched_paths.is_empty() {
            write!(out, "\n{}", unmatched_paths(status))?;
        }
        if status.feeds.is_empty() {
            writeln!(
                out,
                "\nNo collector has been found, so nothing is protected. One that is starting or reloading is found once it captures."
            )?;
        }
        status
            .feeds
            .iter()
            .try_for_each(|feed| write_feed(out, status, feed))
    }
}

/// Returns whether a collector is being protected.
pub fn show(json: bool) -> Result<bool> {
    let status = match Client::connect(SOCKET_PATH).and_then(|daemon| daemon.status()) {
        Err(error @ ClientError::NotRunning(_)) => {
            eprintln!("aegis: {error}");
            let detached_because = aegis_daemon::switch::why_off();
            Status {
                off: detached_because.is_some(),
                detached_because,
                ..Status::default()
            }
        }
        answer => answer?,
    };
    crate::output::print(json, &status, Text(&status))?;
    Ok(status.is_protecting())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_with(feed: FeedStatus) -> String {
        let status = Status {
            attached: true,
            feeds: vec![feed],
            ..Status::default()
        };
        Text(&status).to_string()
    }

    #[test]
    fn a_count_that_cannot_be_read_is_not_shown_as_zero() {
        assert!(text_with(FeedStatus::default()).contains("drops   unknown\n"));
    }

    #[test]
    fn a_feed_with_no_guard_is_not_called_protected() {
        let status = Status {
            attached: true,
            policy: Some("paper".into()),
            feeds: vec![FeedStatus {
                health: Health::Healthy,
                ..FeedStatus::default()
            }],
            ..Status::default()
        };
        assert!(Text(&status).to_string().contains("): paced, but"));
    }

    #[test]
    fn a_producers_name_stays_text() {
        let mut flood = aegis_feed::status::FloodStatus::default();
        flood.producer.name = "\x1b[2J\n".into();
        let status = Status {
            attached: true,
            floods: 3,
            flood: Some(flood),
            ..Status::default()
        };
        assert!(
            Text(&status)
                .to_string()
                .contains(r"3 (the last from \u{1b}[2J\n, pid 0)")
        );
    }

    #[test]
    fn a_stalled_feed_with_earlier_drops_and_small_rings_says_all_three() {
        let text = text_with(FeedStatus {
            health: Health::Stalled,
            drops: Some(9),
            drops_before_feed: Some(4),
            needs_ring_bytes: Some(2 << 20),
            ..FeedStatus::default()
        });
        for part in ["NOT protected", "9 (4 of them before", "give each 2048 KiB"] {
            assert!(text.contains(part), "{text}");
        }
    }
}

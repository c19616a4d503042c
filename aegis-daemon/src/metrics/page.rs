//! The metrics, in Prometheus's text format: `docs/monitoring.md`. Pure.

use aegis_feed::status::{CgroupDelays, FeedStatus, FloodCause, FloodStatus, Health, Status};
use aegis_feed::text::printable;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

/// The values of a series's labels, and its own.
type Sample = (Vec<String>, f64);

struct Page(Registry);

impl Page {
    /// A name that ends in `_total` is a counter's.
    fn add(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        samples: impl IntoIterator<Item = Sample>,
    ) -> Result<()> {
        let options = Opts::new(name, help).namespace("aegis");
        let mut samples = samples.into_iter();
        if name.ends_with("_total") {
            let family = CounterVec::new(options, labels)?;
            samples.try_for_each(|(labels, value)| {
                family
                    .get_metric_with_label_values(&labels)
                    .map(|one| one.inc_by(value))
            })?;
            self.0.register(Box::new(family))
        } else {
            let family = GaugeVec::new(options, labels)?;
            samples.try_for_each(|(labels, value)| {
                family
                    .get_metric_with_label_values(&labels)
                    .map(|one| one.set(value))
            })?;
            self.0.register(Box::new(family))
        }
    }

    fn add_host(&self, status: &Status) -> Result<()> {
        let floods = status.floods + status.observed_floods;
        let is_flooded = status.any_flood().is_some_and(|flood| flood.ongoing);
        let is_small =
            |flood: &FloodStatus| flood.ongoing && flood.cause == FloodCause::SmallCollector;
        let all: [(&str, &str, f64); 15] = [
            (
                "protected",
                "Whether `aegis status` succeeds.",
                status.protected.into(),
            ),
            (
                "brake_on",
                "Whether a task that floods would wait.",
                status.brake.on.into(),
            ),
            (
                "brake_waits_total",
                "Times that a task has waited at the end of a call.",
                status.brake.waits as f64,
            ),
            (
                "brake_waited_seconds_total",
                "Those waits, added up.",
                status.brake.waited_s,
            ),
            (
                "scheduler_attached",
                "Whether the kernel runs Aegis's scheduler.",
                status.attached.into(),
            ),
            (
                "observing",
                "Whether Aegis only observes.",
                status.observing.into(),
            ),
            (
                "switched_off",
                "Whether Aegis is switched off.",
                status.off.into(),
            ),
            (
                "scheduler_ejections_total",
                "Times that the kernel has ejected the scheduler.",
                status.ejections as f64,
            ),
            (
                "unprotected_seconds_total",
                "Time with no feed, or with one that was not healthy.",
                status.unprotected_s,
            ),
            (
                "guard_hold_seconds_total",
                "Time with the guard not open.",
                status.hold_s,
            ),
            (
                "guard_red_seconds_total",
                "Time with the guard at red.",
                status.red_s,
            ),
            (
                "floods_total",
                "Floods that were slowed or observed.",
                floods as f64,
            ),
            (
                "flood_ongoing",
                "Whether a flood goes on.",
                is_flooded.into(),
            ),
            (
                "flood_of_small_collector",
                "Whether that is only work for which a collector's CPU limit is too low.",
                status.any_flood().is_some_and(is_small).into(),
            ),
            (
                "collectors",
                "Feeds that are registered.",
                status.feeds.len() as f64,
            ),
        ];
        for (name, help, value) in all {
            self.add(name, help, &[], [(Vec::new(), value)])?;
        }
        let build = vec![
            env!("CARGO_PKG_VERSION").into(),
            status.policy.clone().unwrap_or_default(),
        ];
        self.add(
            "build_info",
            "The release and the policy.",
            &["version", "policy"],
            [(build, 1.0)],
        )
    }

    fn add_feeds(&self, status: &Status) -> Result<()> {
        type Read = fn(&FeedStatus) -> Option<f64>;
        let is_protected: Read = match status.is_unguarded() {
            true => |_| Some(0.0),
            false => |feed| Some((feed.health == Health::Healthy).into()),
        };
        let feeds = &status.feeds;
        let all: [(&str, &str, Read); 10] = [
            ("protected", "Whether it is protected.", is_protected),
            (
                "events_total",
                "Its own count of events, dropped ones included.",
                |feed| Some(feed.events? as f64),
            ),
            (
                "drops_total",
                "Its own count of events that found a ring full.",
                |feed| Some(feed.drops? as f64),
            ),
            (
                "other_drops_total",
                "Its own count of events lost otherwise.",
                |feed| Some(feed.other_drops? as f64),
            ),
            (
                "recursion_misses_total",
                "Events that the kernel kept from its probes.",
                |feed| Some(feed.recursion_misses? as f64),
            ),
            (
                "stalls_total",
                "Times that its consumer has stalled.",
                |feed| Some(feed.stalls.into()),
            ),
            ("ring_fill_ratio", "The fill of its fullest ring.", |feed| {
                Some(feed.fill)
            }),
            (
                "below_least_drain",
                "Whether it drains too slowly for the brake alone.",
                |feed| Some(feed.below_least_drain.into()),
            ),
            (
                "overrun",
                "Whether it drops events because the config spares a workload that outruns it.",
                |feed| Some(feed.overrun_by.is_some().into()),
            ),
            (
                "rings_undersized",
                "Whether its rings are too small for the guarantee.",
                |feed| Some(feed.needs_ring_bytes.is_some().into()),
            ),
        ];
        // Two collectors can share a name. A pin's own name starts with the feed's slot.
        let labels = |feed: &FeedStatus| {
            let slot = feed.pin.rsplit('/').next().and_then(|name| name.get(..2));
            vec![feed.name.clone(), slot.unwrap_or_default().into()]
        };
        all.into_iter().try_for_each(|(name, help, read)| {
            let samples = feeds
                .iter()
                .filter_map(|feed| Some((labels(feed), read(feed)?)));
            self.add(
                &format!("collector_{name}"),
                help,
                &["collector", "slot"],
                samples,
            )
        })
    }

    fn add_cgroups(&self, status: &Status) -> Result<()> {
        type Read = fn(&CgroupDelays) -> f64;
        let all: [(&str, &str, Read); 5] = [
            (
                "held",
                "The waits of its tasks for a collector, added up.",
                |it| it.held_s,
            ),
            ("brake", "Those in the brake.", |it| it.brake_s),
            ("scheduler", "Those in the scheduler's queues.", |it| {
                it.scheduler_s
            }),
            (
                "run",
                "The time for which its tasks made events while a collector was behind, with those waits.",
                |it| it.run_s,
            ),
            (
                "throttled",
                "The waits of its tasks for a cpu.max, added up.",
                |it| it.throttled_s,
            ),
        ];
        let cgroups = || status.cgroups.iter();
        for (name, help, read) in all {
            let samples = cgroups().map(|it| (vec![printable(&it.cgroup)], read(it)));
            self.add(
                &format!("cgroup_{name}_seconds_total"),
                help,
                &["cgroup"],
                samples,
            )?;
        }
        let owners = cgroups().filter_map(|it| {
            Some((
                vec![printable(&it.cgroup), printable(it.owner.as_ref()?)],
                1.0,
            ))
        });
        self.add(
            "cgroup_info",
            "Its pod or its systemd unit.",
            &["cgroup", "owner"],
            owners,
        )
    }
}

pub fn render(status: &Status) -> Result<String> {
    let page = Page(Registry::new());
    page.add_host(status)?;
    page.add_feeds(status)?;
    page.add_cgroups(status)?;
    TextEncoder::new().encode_to_string(&page.0.gather())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn page_with(count: Option<u64>, cgroup: &str) -> String {
        let feed = FeedStatus {
            name: "falco".into(),
            pin: "/sys/fs/bpf/aegis/03-falco".into(),
            events: count,
            drops: count,
            other_drops: count,
            recursion_misses: count,
            ..FeedStatus::default()
        };
        let cgroups = vec![CgroupDelays {
            cgroup: cgroup.into(),
            held_s: 1.5,
            owner: Some("web.service".into()),
            ..CgroupDelays::default()
        }];
        render(&Status {
            feeds: vec![feed],
            cgroups,
            ..Status::default()
        })
        .unwrap()
    }

    fn names_in(text: &str) -> BTreeSet<&str> {
        let words = text.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_');
        words.filter(|word| word.starts_with("aegis_")).collect()
    }

    #[test]
    fn a_count_that_cannot_be_read_has_no_series() {
        assert!(
            page_with(Some(7), "/")
                .contains("\naegis_collector_drops_total{collector=\"falco\",slot=\"03\"} 7\n")
        );
        assert!(!page_with(None, "/").contains("drops_total"));
    }

    #[test]
    fn a_cgroups_name_stays_inside_its_label() {
        assert!(
            page_with(None, "/\"} 9\n\x1b[2J")
                .contains(r#"_held_seconds_total{cgroup="/\"} 9\\n\\u{1b}[2J"} 1.5"#)
        );
    }

    #[test]
    fn the_manual_lists_every_metric_and_the_alerts_and_dashboard_use_no_other() {
        let page = page_with(Some(0), "/");
        let served = names_in(&page);
        assert_eq!(
            names_in(include_str!("../../../docs/monitoring.md")),
            served
        );
        for user in [
            include_str!("../../../packaging/prometheus/alerts.yaml"),
            include_str!("../../../packaging/grafana/aegis.json"),
        ] {
            assert!(!names_in(user).is_empty() && names_in(user).is_subset(&served));
        }
    }
}

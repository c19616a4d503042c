//! Kernels without sched_ext, where the guard runs alone. Linux 6.1 also lacks the pidfd of a socket's
//! peer, a cgroup's storage, and every function of the kernel's that BPF can call by name.

use aegis_feed::status::Status;
use aegis_rig::{Collector, status_when};

use crate::auditd::Auditd;
use crate::common::*;
use crate::described::Opensnoop;
use crate::logged::*;
use crate::observe::{assert_observed, start, stop};

#[test]
fn a_real_collector_is_found_its_drops_are_counted_exactly_and_the_flood_is_named() {
    assert_observed(&Collector::sinsp().unwrap());
}

#[test]
fn a_collector_that_registers_is_known_by_its_process_and_its_feed_goes_with_it() {
    let daemon = start(&["--mode=observe", "--no-discover"]);
    for flag in ["--register=live", "--register=published", "--plugin={}"] {
        let collector = Collector::standin(&[flag]).unwrap();
        let drops = quick_flood(&collector).counts.drops;
        assert!(drops > 0);
        status_when("its drops", |status| {
            matches!(&status.feeds[..], [feed] if (feed.pid, feed.drops) == (collector.pid, Some(drops)))
        })
        .unwrap();
        drop(collector);
        status_when("its feed to go", |status| status.feeds.is_empty()).unwrap();
    }
    stop(daemon);
}

/// An adapter's own programs load, and count what the collector counts.
fn assert_drops_are_published(collector: &dyn LoggingCollector, config: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    let daemon = start(&["--mode=observe", "--config", file.path().to_str().unwrap()]);
    let has = |drops: u64| {
        let (pid, drops) = (collector.child().pid(), Some(drops));
        move |status: &Status| matches!(&status.feeds[..], [feed] if (feed.pid, feed.drops) == (pid, drops))
    };
    status_when("its feed", has(collector.drops())).unwrap();
    assert_lost(flood_of(collector, 1000));
    let status = status_when("its drops", has(collector.drops())).unwrap();
    assert!(status.feeds[0].peak_fill > 0.5, "{status:#?}");
    stop(daemon);
}

#[test]
fn auditd_is_observed() {
    assert_drops_are_published(&Auditd::start(), "");
}

#[test]
fn a_perf_event_array_is_observed() {
    assert_drops_are_published(&Opensnoop::start(), Opensnoop::CONFIG);
}

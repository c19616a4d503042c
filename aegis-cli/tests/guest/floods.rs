//! Floods, beside the real collector. That of many processes is in `plugin_floods` and `long_floods`.

use aegis_rig::Collector;

use crate::common::*;

#[test]
fn sudden_bursts_lose_nothing() {
    assert_protected(&Collector::sinsp().unwrap(), 1, sudden_bursts);
}

#[test]
fn many_threads_lose_nothing() {
    let status = assert_protected(&Collector::sinsp().unwrap(), 1, many_threads);
    if !aegis_rig::has_sched_ext() {
        return assert!(status.brake.waits > 0);
    }
    assert!(
        status.queues.iter().any(|queue| queue.turns > 0) && status.inferences == 0,
        "{status:#?}"
    );
}

#[test]
fn a_collector_that_starts_after_the_daemon_is_protected() {
    let daemon = aegis_rig::Daemon::start().unwrap();
    let collector = Collector::sinsp().unwrap();
    let feed = daemon
        .feed_when(&collector, aegis_feed::status::Health::Healthy)
        .unwrap();
    assert_eq!(
        (feed.name.as_str(), feed.rings, feed.other_drops),
        ("sinsp-example", 4, Some(0))
    );
    assert_lossless(&daemon, sudden_bursts(&collector));
    daemon.stop().unwrap();
    assert_control_loses(&collector, sudden_bursts);
}

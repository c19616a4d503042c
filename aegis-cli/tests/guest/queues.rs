//! The backbone.

use aegis_feed::status::Health;
use aegis_rig::{Collector, Daemon, wait_for};

use crate::common::*;

#[test]
fn one_queue_and_four_both_lose_nothing() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    for queues in [1, 4] {
        let daemon = Daemon::with_config(&format!("queues = {queues}")).unwrap();
        daemon.feed_when(&collector, Health::Healthy).unwrap();
        let status = assert_lossless(&daemon, quick_flood(&collector));
        assert_eq!(status.queues.len(), queues);
        assert!(
            status.queues.iter().any(|queue| queue.turns > 0),
            "{status:#?}"
        );
    }
}

#[test]
fn tasks_share_a_cpu_by_their_nice_values() {
    let daemon = Daemon::start().unwrap();
    let tasks = ["0", "5"].map(|nice| compute(&["taskset", "-c", "1", "nice", "-n", nice]));
    let times = || {
        tasks
            .each_ref()
            .map(|task| task.cpu_time().unwrap().as_secs_f64())
    };
    let before = times();
    let after = wait_for("CPU time", || {
        Ok(Some(times()).filter(|now| now[0] > before[0] + 3.0))
    })
    .unwrap();
    // The kernel's weights are 1024 and 335.
    let ratio = (after[0] - before[0]) / (after[1] - before[1]);
    assert!((2.5..3.7).contains(&ratio), "{ratio}");
    daemon.stop().unwrap();
}

#[test]
fn a_calm_host_uses_only_the_primary_queue() {
    let collector = Collector::standin(&["--event-us=0", "--event-bytes=56"]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let outcome =
        aegis_rig::Trial::of(&collector, &aegis_rig::Flood::of_processes(8, 300)).unwrap();
    println!();
    let status = assert_lossless(&daemon, outcome);
    assert!(
        status.holds == 0 && status.queues.iter().all(|queue| queue.turns == 0),
        "{status:#?}"
    );
}

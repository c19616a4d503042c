//! The kernel ejects the scheduler. Each time takes its watchdog over half a minute.

use aegis_rig::{Collector, Daemon, attached_scheduler};

use crate::common::*;

#[test]
fn an_ejection_is_logged_kept_and_recovered_from_and_the_third_is_the_last() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    for count in 1..=3 {
        // This task can run nowhere else.
        let _tasks = [
            compute(&["taskset", "-c", "2"]),
            compute(&["chrt", "-f", "1", "taskset", "-c", "2"]),
        ];
        let status = daemon
            .status_when("an ejection", |status| status.ejections == count)
            .unwrap();
        drop(_tasks);
        if count < 3 {
            let after = daemon
                .status_when("its return", |status| status.attached)
                .unwrap();
            assert!(after.unprotected_s > status.unprotected_s);
            assert_lossless_after_ejections(&collector);
        }
    }
    let status = daemon.status().unwrap();
    assert!(status.off && status.detached_because.unwrap().contains("three times"));
    assert_control_loses(&collector, quick_flood);

    let log = daemon.child.output().unwrap();
    let dumps: Vec<_> = log
        .lines()
        .filter_map(|line| line.split_once("its dump is in "))
        .collect();
    assert_eq!(dumps.len(), 3, "{log}");
    for (reason, path) in dumps {
        assert!(
            reason.contains("runnable task stall")
                && std::fs::read_to_string(path).unwrap().contains("CPU 2"),
            "{reason}"
        );
    }
    assert!(aegis(&["on"]).status().unwrap().success());
    assert_eq!(attached_scheduler().as_deref(), Some("aegis"));
}

fn assert_lossless_after_ejections(collector: &Collector) {
    let outcome = quick_flood(collector);
    assert!(outcome.is_lossless(), "{outcome}");
}

//! The kernel ejects the scheduler. Each time takes its watchdog over half a minute.

use aegis_rig::{Collector, Daemon, Trial, attached_scheduler};

use crate::common::*;

#[test]
fn an_ejection_loses_nothing_and_is_logged_and_the_third_retires_only_the_scheduler() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let (trial, flood) = (Trial::begin(&collector).unwrap(), slowed_flood(8));
    for count in 1..=3 {
        // This task can run nowhere else.
        let tasks = [
            compute(&["taskset", "-c", "2"]),
            compute(&["chrt", "-f", "1", "taskset", "-c", "2"]),
        ];
        daemon
            .status_when("an ejection", |status| status.ejections == count)
            .unwrap();
        drop(tasks);
        if count < 3 {
            daemon.status_when("its return", |it| it.attached).unwrap();
        }
    }
    drop(flood);
    output_of(&mut aegis(&["reload"]));
    let (outcome, status) = (trial.end().unwrap(), daemon.status().unwrap());
    assert!(
        outcome.is_lossless() && quick_flood(&collector).is_lossless(),
        "{outcome}"
    );
    assert!(status.protected && !status.attached && !status.off);
    assert!(status.detached_because.unwrap().contains("three times"));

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
    drop(daemon);
    assert_control_loses(&collector, quick_flood);
}

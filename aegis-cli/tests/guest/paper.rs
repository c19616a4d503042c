//! `aegis calibrate`, and the algorithm as published, which has no guard.

use std::fs;

use aegis_daemon::calibration;
use aegis_feed::status::Status;
use aegis_rig::{Collector, Daemon, Flood, PAPER_RING_BYTES, Trial};

use crate::common::*;
use crate::features::record_of;

#[test]
fn after_calibration_the_shipped_model_loses_nothing_with_no_guard() {
    let collector = Collector::sinsp_shaped(PAPER_RING_BYTES, 0).unwrap();
    for load in [many_processes, many_threads] {
        assert_control_loses(&collector, load);
    }
    let daemon = Daemon::with_policy("paper", &collector).unwrap();
    let trial = Trial::begin(&collector).unwrap();
    let said = aegis_rig::paper::calibrate().unwrap();
    print!("{said}");
    assert!(said.starts_with("This will load every CPU") && said.contains("a ring would overflow"));
    let calibrated = assert_lossless(&daemon, trial.end().unwrap());
    assert_eq!(calibrated.waits_from, "calibration");
    daemon.stop().unwrap();

    let daemon = Daemon::with_policy("paper", &collector).unwrap();
    let mut last_turns = 0;
    for load in [many_processes, many_threads] {
        let status = assert_lossless(&daemon, load(&collector));
        assert_eq!(status.queues[2].wait_ns, calibrated.queues[2].wait_ns);
        // With no guard and no early turn, it is the network's answers that have slowed the flood.
        let turns: u64 = status.queues.iter().map(|queue| queue.turns).sum();
        assert!(status.inferences > 0 && turns > std::mem::replace(&mut last_turns, turns));
        assert_eq!((status.holds, status.early_turns), (0, 0));
    }

    let (task, flood) = (compute(&[]), Flood::endless(64).start().unwrap());
    for _ in 0..20 {
        std::thread::sleep(std::time::Duration::from_millis(200));
        // Until the network has been asked about a task, its action is 0 too.
        let learner = &record_of(&daemon, task.pid())["learner"];
        assert!(
            learner["asked"]["model"].as_u64() > Some(0) && learner["behaviour"]["action"] == 0,
            "{learner}"
        );
    }
    drop((task, flood));
    daemon.stop().unwrap();

    let own = Daemon::with_config("waits = [\"7ms\"]")
        .unwrap()
        .status()
        .unwrap();
    assert_eq!(
        (own.queues[0].wait_ns, own.waits_from.as_str()),
        (7_000_000, "config")
    );
    fs::remove_file(calibration::PATH).unwrap();
}

#[test]
fn a_calibration_that_is_killed_or_torn_changes_nothing() {
    assert!(complaint(&["calibrate"]).contains("not running"));
    let torn = "{\"version\": 1, \"coll";
    fs::write(calibration::PATH, torn).unwrap();
    let daemon = Daemon::start().unwrap();
    assert!(complaint(&["calibrate"]).contains("no collector"));

    let collector = Collector::standin(&[]).unwrap();
    daemon
        .feed_when(&collector, aegis_feed::status::Health::Healthy)
        .unwrap();
    let waits = |status: &Status| Vec::from_iter(status.queues.iter().map(|queue| queue.wait_ns));
    let usual = [1_000_000, 4_000_000, 16_000_000];
    assert_eq!(waits(&daemon.status().unwrap()), usual);
    let calibration = aegis_rig::Child::spawn(&mut aegis(&["calibrate"])).unwrap();
    daemon
        .status_when("a trial", |status| {
            waits(status) != usual && status.queues[0].turns > 0
        })
        .unwrap();
    drop(calibration);
    daemon
        .status_when("the usual waits", |status| waits(status) == usual)
        .unwrap();
    assert_eq!(fs::read_to_string(calibration::PATH).unwrap(), torn);
    assert!(
        daemon
            .stop()
            .unwrap()
            .contains("calibration.json: it is corrupt")
    );
    fs::remove_file(calibration::PATH).unwrap();
}

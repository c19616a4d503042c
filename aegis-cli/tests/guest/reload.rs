//! A change of config.

use std::fs;

use aegis_rig::{Daemon, Trial, has_sched_ext, wait_for};
use nix::sys::signal::Signal;

use crate::common::*;

const NICE_MINUS_20_WEIGHT: &str = " 90891264";

#[test]
fn a_change_of_config_in_a_flood_loses_nothing_and_raises_no_alert() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    let daemon = Daemon::with_flags(&["--config", path]).unwrap();
    let collector = crate::plugin::host(&[], "{}");
    let (trial, flood) = (Trial::begin(&collector).unwrap(), slowed_flood(16));

    let is_scheduling = |status: &aegis_feed::status::Status| status.attached == has_sched_ext();
    daemon.status_when("the scheduler", is_scheduling).unwrap();

    fs::write(path, "policy = 'learned'\nqueues = 9").unwrap();
    assert!(complaint(&["reload"]).contains(":2: `queues`"));
    assert_eq!(daemon.status().unwrap().policy.unwrap(), "rules");

    // Beside a flood that waits on emulated CPUs, the verifier would outlast a client's patience. This one sleeps.
    fs::write(path, "policy = 'learned'\nmetrics = '0.0.0.0:9464'").unwrap();
    daemon.child.signal(Signal::SIGHUP).unwrap();
    let is_new = |status: &aegis_feed::status::Status| status.policy.as_deref() == Some("learned");
    daemon.status_when("the new policy", is_new).unwrap();
    daemon.status_when("its scheduler", is_scheduling).unwrap();

    fs::write(path, "scheduler = 'never'\nmetrics = '127.0.0.1:9464'").unwrap();
    output_of(&mut aegis(&["reload"]));
    // The kernel's own scheduler has missed that the consumer was raised.
    let has_weight = || {
        let sched = fs::read_to_string(format!("/proc/{}/sched", collector.pid))?;
        let mut lines = sched.lines();
        Ok(lines
            .any(|line| line.starts_with("se.load.weight") && line.ends_with(NICE_MINUS_20_WEIGHT))
            .then_some(()))
    };
    wait_for("its weight", has_weight).unwrap();
    assert!(
        http_get(9464, "/readyz")
            .1
            .contains("the brake protects alone")
    );

    drop(flood);
    println!();
    assert_lossless(&daemon, trial.end().unwrap());
    assert_eq!(lines_with(&collector.child, "aegis_unprotected"), [""; 0]);

    fs::write(path, "mode = 'observe'").unwrap();
    output_of(&mut aegis(&["reload"]));
    assert!(daemon.status().unwrap().observing && quick_flood(&collector).counts.drops > 0);

    collector.drain().unwrap();
    let is_calm = |status: &aegis_feed::status::Status| {
        status.observed_flood.as_ref().is_some_and(|it| !it.ongoing)
    };
    daemon.status_when("its end", is_calm).unwrap();
    fs::write(path, "").unwrap();
    output_of(&mut aegis(&["reload"]));
    assert_eq!(daemon.status().unwrap().floods, 0);
}

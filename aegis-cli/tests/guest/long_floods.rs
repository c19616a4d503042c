//! The same loads, repeated and prolonged.

use std::fs;
use std::time::Duration;

use aegis_rig::{Collector, Flood, Trial};

use crate::common::*;

fn ten_runs(load: Load) {
    assert_protected(&Collector::sinsp().unwrap(), 10, load);
}

#[test]
fn l1_loses_nothing_ten_times_in_a_row() {
    ten_runs(l1);
}

#[test]
fn l2_loses_nothing_ten_times_in_a_row() {
    ten_runs(l2);
}

#[test]
fn l4_loses_nothing_ten_times_in_a_row() {
    ten_runs(l4);
}

/// A task that is held inside an RCU read section stalls RCU, and that ejects the scheduler.
#[test]
fn l1_for_a_minute_stalls_no_grace_period() {
    const TIMEOUT: &str = "/sys/module/rcupdate/parameters/rcu_cpu_stall_timeout";
    let stalls = || fs::read_to_string("/sys/kernel/rcu_stall_count").unwrap();
    let minute = |collector: &Collector| {
        let mut trial = Trial::begin(collector).unwrap();
        let flood = Flood::endless(288).start().unwrap();
        trial.stand_by(Duration::from_secs(60)).unwrap();
        drop(flood);
        trial.end().unwrap()
    };
    let collector = Collector::sinsp().unwrap();
    assert_control_loses(&collector, minute);

    let daemon = aegis_rig::Daemon::beside(&collector).unwrap();
    let (usual, before) = (fs::read(TIMEOUT).unwrap(), stalls());
    fs::write(TIMEOUT, "3").unwrap();
    let outcome = minute(&collector);
    fs::write(TIMEOUT, usual).unwrap();
    assert_lossless(&daemon, outcome);
    assert_eq!(stalls(), before);
    daemon.stop().unwrap();
}

#[test]
fn a_thousand_threads_on_one_cpu_all_run_and_eject_nothing() {
    let daemon = aegis_rig::Daemon::start().unwrap();
    let mut taskset = std::process::Command::new("taskset");
    taskset.args(["-c", "1", "aegis-rig", "compute", "--threads=1000"]);
    let mut crowd = aegis_rig::Child::spawn(&mut as_nobody(taskset)).unwrap();
    crowd.wait_for_output("computing").unwrap();
    daemon
        .status_when("a second round", |status| status.overdue_turns > 2000)
        .unwrap();
    drop(crowd);
    daemon.stop().unwrap();
}

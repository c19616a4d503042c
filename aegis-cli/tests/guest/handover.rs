//! The brake goes on from one daemon to the next.

use std::time::Duration;

use aegis_feed::status::Status;
use aegis_rig::{Collector, Daemon, Trial, attached_scheduler, wait_for};
use nix::sys::signal::Signal;

use crate::auditd::Auditd;
use crate::common::*;
use crate::logged::*;

fn end(mut daemon: Daemon, signal: Signal) {
    daemon.child.signal(signal).unwrap();
    daemon.child.wait().unwrap();
    assert_eq!(attached_scheduler(), None);
}

#[test]
fn a_restart_and_a_crash_in_a_flood_lose_nothing_and_leave_one_guard() {
    let collector = Collector::standin(&[]).unwrap();
    let mut daemon = Daemon::beside(&collector).unwrap();
    let (mut trial, flood) = (Trial::begin(&collector).unwrap(), slowed_flood(16));
    let began_ms = aegis_daemon::record::now_ms();
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        // So that its feed is in the record.
        trial.stand_by(Duration::from_secs(2)).unwrap();
        end(daemon, signal);
        trial.stand_by(Duration::from_secs(2)).unwrap();
        daemon = Daemon::beside(&collector).unwrap();
    }
    let guards = || {
        linked_programs()
            .iter()
            .filter(|it| *it == "aegis_waking")
            .count()
    };
    wait_for("the old guards to go", || Ok((guards() == 1).then_some(()))).unwrap();
    drop(flood);
    println!();
    assert_lossless(&daemon, trial.end().unwrap());
    let (code, report) = report_since(began_ms, &daemon.status().unwrap().feeds[0].name);
    assert_eq!(code, 0, "{report:#}");
    assert!(daemon.stop().unwrap().contains("its brake has gone on"));
    wait_until_no_hook_is_attached();
    assert_control_loses(&collector, quick_flood);
}

#[test]
fn with_no_next_daemon_the_brake_goes_inert_and_off_detaches_it() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let (mut trial, _flood) = (Trial::begin(&collector).unwrap(), slowed_flood(16));
    end(daemon, Signal::SIGKILL);
    trial.stand_by(Duration::from_secs(20)).unwrap();
    assert_eq!(collector.counts().unwrap().drops, 0);
    wait_for(
        "drops",
        || Ok((collector.counts()?.drops > 0).then_some(())),
    )
    .unwrap();
    output_of(&mut aegis(&["off"]));
    output_of(&mut aegis(&["on"]));
    wait_until_no_hook_is_attached();
}

#[test]
fn a_feed_that_an_adapter_publishes_from_bpf_outlives_the_daemon() {
    let auditd = Auditd::start();
    assert_lost(flood_of(&auditd, 500));
    // By default the consumer is raised before the scheduler comes, so the kernel's own knows of that.
    let daemon = Daemon::with_flags(&[]).unwrap();
    feed_of(&daemon, &auditd);
    let (before, flood) = (auditd.drops(), slowed_flood(32));
    let is_whole = |now: &Status| now.attached == aegis_rig::has_sched_ext();
    daemon.status_when("the scheduler", is_whole).unwrap();
    end(daemon, Signal::SIGKILL);
    std::thread::sleep(Duration::from_secs(5));
    let daemon = Daemon::start().unwrap();
    feed_of(&daemon, &auditd);
    drop(flood);
    assert_eq!(auditd.drops(), before);
    daemon.stop().unwrap();
    wait_until_no_hook_is_attached();
}

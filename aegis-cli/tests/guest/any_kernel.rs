//! One binary loads, attaches and protects on every kernel.

use aegis_rig::{Collector, Daemon};

use crate::common::*;

#[test]
fn doctor_finds_no_obstacle() {
    let doctor = aegis(&["--verbose", "doctor", "--json"]).output().unwrap();
    let log = String::from_utf8_lossy(&doctor.stderr);
    assert_eq!(
        json_of(&doctor)["obstacles"],
        serde_json::json!([]),
        "{log}"
    );
    assert!(
        doctor.status.success() && json_of(&doctor)["scheduler"] == true,
        "{log}"
    );
    assert_eq!(aegis_rig::attached_scheduler(), None);
}

#[test]
fn a_flood_loses_nothing() {
    let collector = Collector::standin(&[]).unwrap();
    assert_protected_by(Daemon::beside, &collector, 1, |collector| {
        let outcome = quick_flood(collector);
        // From Linux 7.0, a task that is switched out inside a probe hides other tasks' calls from it.
        let is_control = aegis_rig::attached_scheduler().is_none();
        assert!(is_control || outcome.counts.events >= 32 * 500, "{outcome}");
        outcome
    });
}

#[test]
fn a_flood_loses_nothing_under_the_learned_policy() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::with_policy("learned", &collector).unwrap();
    let status = assert_lossless(&daemon, quick_flood(&collector));
    assert_eq!(status.feeds[0].model.as_deref(), Some("sysdig"));
}

#[test]
fn the_scheduler_attaches_again_and_reports_the_calls_that_a_probe_has_missed() {
    let collector =
        Collector::standin(&["--events-in-call=20", "--event-bytes=56", "--event-us=10"]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    assert!(aegis(&["off"]).output().unwrap().status.success());
    let outcome = quick_flood(&collector);
    let unseen = (32 * 500u64).saturating_sub(outcome.counts.events / 20);
    let status = daemon
        .status_when("the misses", |status| {
            status.feeds[0].recursion_misses >= Some(unseen)
        })
        .unwrap();
    println!(
        "\n    without Aegis: {outcome}; {:?} missed",
        status.feeds[0].recursion_misses
    );
    assert!(aegis(&["on"]).output().unwrap().status.success() && outcome.counts.drops > 0);
    assert_lossless(&daemon, quick_flood(&collector));
}

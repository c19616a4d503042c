//! One binary loads, attaches and protects on every kernel.

use aegis_rig::Collector;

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
    assert!(doctor.status.success());
    assert_eq!(aegis_rig::attached_scheduler(), None);
}

#[test]
fn a_flood_loses_nothing() {
    let collector = Collector::standin(&[]).unwrap();
    assert_protected(&collector, 1, |collector| {
        let outcome = quick_flood(collector);
        // From Linux 7.0, a task that is switched out inside a probe hides other tasks' calls from it.
        let is_control = aegis_rig::attached_scheduler().is_none();
        assert!(is_control || outcome.counts.events >= 32 * 500, "{outcome}");
        outcome
    });
}

#[test]
fn a_flood_loses_nothing_under_the_rules_policy() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = aegis_rig::Daemon::with_policy("rules", &collector).unwrap();
    assert_eq!(
        assert_lossless(&daemon, quick_flood(&collector)).inferences,
        0
    );
}

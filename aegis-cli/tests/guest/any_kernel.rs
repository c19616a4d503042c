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
    assert_protected(&Collector::standin(&[]).unwrap(), 1, quick_flood);
}

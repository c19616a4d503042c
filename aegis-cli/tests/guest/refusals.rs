//! Kernels on which Aegis cannot run, or has no scheduler. Each test has a guest of its own.

use aegis_rig::{Collector, status_when};

use crate::common::*;

/// The plugin starts a daemon with only the brake, and that and `doctor` give the cause and the cure.
fn collector_with_brake_alone(check: &str, cause: &str, cure: &str) -> Collector {
    let collector = Collector::standin(&["--plugin", r#"{"required": true}"#]).unwrap();
    let status = status_when("protection", |status| status.protected).unwrap();
    assert!(status.brake.on && !status.attached, "{status:#?}");
    let sentence = status.detached_because.unwrap();
    println!("\n    {sentence}");
    assert!(sentence.lines().count() == 1 && sentence.contains(cause) && sentence.contains(cure));

    let text = output_of(&mut aegis(&["doctor"]));
    assert!(
        text.lines().count() == 2 && text.contains(&sentence),
        "{text}"
    );
    let report = json_of(&aegis(&["doctor", "--json"]).output().unwrap());
    assert_eq!(
        ["ready", "brake", "scheduler"].map(|key| report[key].as_bool()),
        [true, true, false].map(Some)
    );
    assert_eq!(report["warnings"][0]["check"], check);
    collector
}

/// The same, and a flood loses nothing.
pub fn assert_brake_protects_alone(check: &str, cause: &str, cure: &str) {
    let collector = collector_with_brake_alone(check, cause, cure);
    let outcome = quick_flood(&collector);
    let status = status_when("an answer", |_| true).unwrap();
    assert!(
        outcome.is_lossless() && status.protected,
        "{outcome}: {status:#?}"
    );
    signal_the_daemon(nix::sys::signal::SIGINT);
    wait_until_no_hook_is_attached();
    assert!(
        quick_flood(&collector).counts.drops > 0,
        "the control lost nothing"
    );
}

#[test]
fn without_sched_ext_the_brake_protects_alone() {
    assert_brake_protects_alone("sched_ext", "has no sched_ext", "trixie-backports");
}

#[test]
fn a_kernel_that_is_too_old_is_refused_in_one_sentence_in_every_mode() {
    let (cause, cure) = (
        "this kernel (5.10.",
        "is too old; Aegis needs Linux 5.15 or later",
    );
    assert_refusal(aegis, "kernel", cause, cure);
    for mode in ["--mode=observe", "--mode=auto"] {
        assert_eq!(complaint(&["run", mode]), complaint(&["run"]));
    }
}

#[test]
fn with_malformed_btf_there_is_no_verifier_dump_and_the_brake_slows_a_flood() {
    // This is Linux 7.2, which skips probes, so the brake alone does not promise every event.
    let collector = collector_with_brake_alone("btf", "malformed BTF", "boot another");
    let outcome = quick_flood(&collector);
    let brake = status_when("an answer", |_| true).unwrap().brake;
    println!("    {outcome}; {brake:?}");
    assert!(brake.waits > 0);
}

#[test]
fn with_isolcpus_the_cure_is_a_cpuset() {
    assert_brake_protects_alone("isolcpus", "isolcpus=", "cpuset");
}

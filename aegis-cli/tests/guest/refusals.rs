//! Kernels on which Aegis cannot run. Each test has a guest of its own.

use aegis_rig::Collector;

use crate::common::*;

fn assert_refusal_beside_a_collector(check: &str, cause: &str, cure: &str) {
    let mut collector = Collector::standin(&["--plugin={}"]).unwrap();
    let log = lines_with(&collector.child, "aegis: ");
    assert!(
        matches!(&log[..], [line] if line.contains(cause) && line.contains(cure)),
        "{log:?}"
    );
    assert_refusal(aegis, check, cause, cure);
    assert!(collector.counts().unwrap().events > 0 && collector.child.is_running().unwrap());
    collector.drain().unwrap();
    assert!(pins().is_empty());
}

#[test]
fn without_sched_ext_the_cure_is_backports() {
    assert_refusal_beside_a_collector("sched_ext", "has no sched_ext", "trixie-backports");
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
fn with_malformed_btf_there_is_no_verifier_dump() {
    assert_refusal_beside_a_collector("btf", "malformed BTF", "boot another");
}

#[test]
fn with_isolcpus_the_cure_is_a_cpuset() {
    assert_refusal_beside_a_collector("isolcpus", "isolcpus=", "cpuset");
}

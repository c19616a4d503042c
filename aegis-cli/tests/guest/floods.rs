//! The field cases' loads, beside the real collector.

use aegis_rig::Collector;

use crate::common::*;

#[test]
fn l1_hundreds_of_processes_lose_nothing() {
    let status = assert_protected(&Collector::sinsp().unwrap(), 1, l1);
    assert!(
        status.queues.iter().any(|queue| queue.turns > 0),
        "{status:#?}"
    );
}

#[test]
fn l2_sudden_bursts_lose_nothing() {
    assert_protected(&Collector::sinsp().unwrap(), 1, l2);
}

#[test]
fn l4_many_threads_lose_nothing() {
    assert_protected(&Collector::sinsp().unwrap(), 1, l4);
}

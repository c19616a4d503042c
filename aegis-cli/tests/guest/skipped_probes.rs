//! From Linux 7.0, a probe is skipped while another task is switched out in it. Only the scheduler prevents that.

use aegis_rig::{Collector, Daemon};

use crate::common::*;

/// What `quick_flood` opens.
const OPENS: u64 = 16_000;

#[test]
fn with_the_brake_alone_no_ring_overflows_and_the_calls_that_a_collector_misses_are_counted() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::braking(&collector).unwrap();
    let misses = || daemon.status().unwrap().feeds[0].recursion_misses.unwrap();
    let (before, outcome) = (misses(), quick_flood(&collector));
    let missed = misses() - before;
    println!("    with Aegis:    {outcome}, and {missed} calls missed");
    assert!(outcome.counts.drops == 0 && outcome.counts.events + missed >= OPENS);
}

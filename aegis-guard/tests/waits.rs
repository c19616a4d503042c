//! A flood on 256 CPUs, simulated with the brake's own decisions, which run as BPF on this machine's kernel.
//!
//! Each CPU has a ring of 1 MiB, and a task that floods and forces a switch at every call. So each wait
//! is the shortest that the brake allows. The consumer takes events in the order of their times.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::mem::MaybeUninit;

use libbpf_rs::ProgramInput;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/waits.skel.rs"));
}

const CPUS: usize = 256;
const CAP_NS: u64 = 8_000_000;
const CALL_NS: u64 = 1000;
/// An event is 1 KiB, which is one unit of fill.
const EVENT_BYTES: u64 = 1024;
const HOLD: u32 = 512;
const RED: u32 = 768;
const FULL: u32 = 1024;
/// In events a second.
const LEAST_DRAIN: u64 = CPUS as u64 * 1_000_000_000 / CAP_NS;

/// The highest fill, when the consumer drains so many events a second and is believed to drain so many.
fn peak_fill(drain: u64, believed: u64, seconds: u64) -> u32 {
    let mut storage = MaybeUninit::uninit();
    let open = generated::WaitsSkelBuilder::default().open(&mut storage);
    let mut skel = open.unwrap().load().expect("loading BPF needs root");
    let (mut fills, mut owed_ns, mut backlog) = ([0; CPUS], [0; CPUS], VecDeque::new());
    let mut calls: BinaryHeap<_> = (0..CPUS).map(|cpu| Reverse((0, cpu))).collect();
    let (mut peak, mut drained) = (0, 0);
    while let Some(Reverse((now_ns, cpu))) = calls.pop()
        && now_ns < seconds * 1_000_000_000
        && peak < FULL
    {
        while drained < now_ns * drain / 1_000_000_000 {
            backlog
                .pop_front()
                .into_iter()
                .for_each(|ring: usize| fills[ring] -= 1);
            drained += 1;
        }
        backlog.push_back(cpu);
        fills[cpu] += 1;
        peak = peak.max(fills[cpu]);

        let mut waited_ns = 0;
        if fills[cpu] < HOLD {
            owed_ns[cpu] = 0;
        } else {
            let state = skel.maps.bss_data.as_deref_mut().unwrap();
            (state.cap_ns, state.cpus, state.bytes) = (CAP_NS, CPUS as u32, EVENT_BYTES as u32);
            (state.drain_bytes_per_s, state.owed_ns) = (believed * EVENT_BYTES, owed_ns[cpu]);
            state.fill_past_red = fills[cpu].saturating_sub(RED);
            let least = skel.progs.begin_wait.test_run(ProgramInput::default());
            waited_ns = least.unwrap().return_value.into();
            assert!(waited_ns <= CAP_NS);
            skel.maps.bss_data.as_deref_mut().unwrap().waited_ns = waited_ns;
            skel.progs
                .end_wait
                .test_run(ProgramInput::default())
                .unwrap();
            owed_ns[cpu] = skel.maps.bss_data.as_deref().unwrap().owed_ns;
        }
        calls.push(Reverse((now_ns + waited_ns + CALL_NS, cpu)));
    }
    peak
}

#[test]
fn at_the_least_drain_no_ring_gets_far_past_its_hold_mark() {
    for (drain, seconds) in [(LEAST_DRAIN, 10), (10 * LEAST_DRAIN, 1)] {
        let peak = peak_fill(drain, drain, seconds);
        assert!((HOLD..HOLD + 32).contains(&peak), "{drain}: {peak}");
    }
}

#[test]
fn a_drain_that_is_overrated_a_hundredfold_fills_no_ring() {
    let peak = peak_fill(LEAST_DRAIN, 100 * LEAST_DRAIN, 10);
    assert!((RED..=RED + 65).contains(&peak), "{peak}");
}

#[test]
fn at_half_of_the_least_drain_a_ring_overflows() {
    assert_eq!(peak_fill(LEAST_DRAIN / 2, LEAST_DRAIN / 2, 10), FULL);
}

//! Siblings share a drain, simulated with the guard's own decisions, which run as BPF on this machine's kernel.
//!
//! Each step drains one entry. A sibling that is not over its share writes what it has. Those that are
//! divide the room that is left by their numbers of tasks, but one that lags goes first, as under the brake.

use std::mem::MaybeUninit;

use libbpf_rs::ProgramInput;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use proptest::prelude::*;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/shares.skel.rs"));
}

const STEPS: u32 = 20_000;
/// Until then, nothing is counted.
const FIRST_STEP: u32 = 4000;
const STEPS_IN_EPOCH: u32 = 1000;
const ENTRY_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug)]
struct Sibling {
    weight: u32,
    tasks: u32,
    /// As a part of the drain.
    demand: f64,
}

/// The parts that max-min fairness gives them.
fn due(siblings: &[Sibling]) -> Vec<f64> {
    let parts = |level: f64| {
        let part = move |it: &Sibling| it.demand.min(level * f64::from(it.weight));
        siblings.iter().map(part)
    };
    let narrow = |(low, high): (f64, f64), _| match (low + high) / 2.0 {
        middle if parts(middle).sum::<f64>() < 1.0 => (middle, high),
        middle => (low, middle),
    };
    parts((0..50).fold((0.0, 1.0), narrow).0).collect()
}

/// Each one's part of the drain, and whether it was ever over its share.
fn simulate(siblings: &[Sibling]) -> Vec<(f64, bool)> {
    let mut storage = MaybeUninit::uninit();
    let open = generated::SharesSkelBuilder::default().open(&mut storage);
    let mut skel = open.unwrap().load().expect("loading BPF needs root");
    let mut enter = |index: usize, step: u32, bytes: u64| {
        let state = skel.maps.bss_data.as_deref_mut().unwrap();
        state.sibling = index as u32;
        (state.entry.bytes, state.entry.burst_bytes) = (bytes, 32 * ENTRY_BYTES);
        (state.entry.epoch, state.entry.weight) =
            (1 + step / STEPS_IN_EPOCH, siblings[index].weight);
        (state.entry.repaid_eighths, state.entry.moves_clock) = (7, 1);
        let outcome = skel.progs.enter_one.test_run(ProgramInput::default());
        outcome.unwrap().return_value
    };
    let count = siblings.len();
    let (mut pending, mut turns) = (vec![0.0; count], vec![0.0; count]);
    let (mut outcomes, mut room) = (vec![(0.0, false); count], 0);
    for step in 0..STEPS {
        room += 1;
        for (index, sibling) in siblings.iter().enumerate() {
            pending[index] = f64::min(pending[index] + sibling.demand, 64.0);
            turns[index] += f64::from(sibling.tasks);
        }
        let mut order = Vec::from_iter((0..count).filter(|&index| pending[index] >= 1.0));
        let ranks = Vec::from_iter((0..count).map(|index| enter(index, step, 0)));
        order.sort_by_key(|&index| (ranks[index], -turns[index] as i64));
        for index in order {
            if ranks[index] > 0 && room <= 0 {
                continue;
            }
            (room, pending[index], turns[index]) = (room - 1, pending[index] - 1.0, 0.0);
            let is_over = enter(index, step, ENTRY_BYTES) > 0;
            if step >= FIRST_STEP {
                outcomes[index].0 += 1.0 / f64::from(STEPS - FIRST_STEP);
                outcomes[index].1 |= is_over;
            }
        }
    }
    outcomes
}

fn sibling(demand: impl Strategy<Value = f64>) -> impl Strategy<Value = Sibling> {
    (200..3000u32, 1..300u32, demand).prop_map(|(weight, tasks, demand)| Sibling {
        weight,
        tasks,
        demand,
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(16))]

    #[test]
    fn each_gets_four_fifths_of_its_share_and_one_that_asks_for_less_is_never_over(
        floods in prop::collection::vec(sibling(Just(1.0)), 1..4),
        services in prop::collection::vec(sibling(0.02..0.4), 1..4),
    ) {
        let siblings = [floods, services].concat();
        for (index, (part, was_over)) in simulate(&siblings).into_iter().enumerate() {
            let (sibling, mut greedy) = (siblings[index], siblings.clone());
            greedy[index].demand = 1.0;
            let share = due(&greedy)[index];
            prop_assert!(part > 0.8 * share.min(sibling.demand), "{sibling:?} had {part} of {share}");
            prop_assert!(!was_over || sibling.demand > 0.8 * share, "{sibling:?} is due {share}");
        }
    }
}

//! The scheduler's pure decisions, run as BPF on this machine's own kernel.

use std::mem::MaybeUninit;

use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{ProgramInput, ProgramMut};
use proptest::prelude::*;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/decisions.skel.rs"));
}
use generated::{DecisionsSkel, DecisionsSkelBuilder, types};

const MS: u64 = 1_000_000;
const PRIMARY: i32 = 0;
const NONE: i32 = -1;

struct Bpf(DecisionsSkel<'static>);

fn run(program: &ProgramMut) -> i32 {
    program
        .test_run(ProgramInput::default())
        .unwrap()
        .return_value as i32
}

impl Bpf {
    fn load() -> std::cell::RefCell<Self> {
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let open = DecisionsSkelBuilder::default().open(storage).unwrap();
        Self(open.load().expect("loading BPF needs root")).into()
    }

    fn input(&mut self) -> &mut types::bss {
        self.0.maps.bss_data.as_deref_mut().unwrap()
    }

    fn pick(&mut self, elapsed_ns: [u64; 5], wait_ns: [u64; 5], occupied: u32) -> i32 {
        let hunger = &mut self.input().hunger;
        (hunger.elapsed_ns, hunger.wait_ns, hunger.occupied) = (elapsed_ns, wait_ns, occupied);
        run(&self.0.progs.pick)
    }

    /// Every queue always has a task, and the CPU has been idle for eight slots.
    fn picks(&mut self, waits: [u64; 4], slots: usize) -> Vec<i32> {
        let wait_ns = [
            waits[0] * MS,
            waits[1] * MS,
            waits[2] * MS,
            waits[3] * MS,
            0,
        ];
        let mut elapsed_ns = [8 * MS; 5];
        let mut next = || {
            let queue = self.pick(elapsed_ns, wait_ns, 0b1111);
            elapsed_ns[queue as usize] = 0;
            elapsed_ns = elapsed_ns.map(|elapsed| elapsed + MS);
            queue
        };
        (0..slots).map(|_| next()).collect()
    }

    /// With the default queues, four CPUs, and a consumer that drains 100 MB/s.
    fn rules(&mut self, floods: bool, task_mb_per_s: u64, pressure: u32) -> i32 {
        self.input().rules_input = types::rules_input {
            task_bytes_per_s: task_mb_per_s << 20,
            drain_bytes_per_s: 100 << 20,
            turn_ns: MS,
            wait_ns: [MS, MS, 4 * MS, 16 * MS, 0],
            pressure,
            queue_count: 3,
            cpu_count: 4,
            floods: floods.into(),
        };
        run(&self.0.progs.rules)
    }
}

#[test]
fn with_the_bound_off_the_picks_are_those_of_the_papers_worked_example() {
    let picks = Bpf::load().into_inner().picks([0, 2, 4, 8], 12);
    // The paper numbers its queues from 1.
    let numbered: Vec<_> = picks.iter().map(|queue| queue + 1).collect();
    assert_eq!(numbered, [2, 3, 4, 2, 1, 2, 3, 2, 1, 2, 3, 4]);
}

#[test]
fn the_worked_example_settles_at_ninths() {
    let picks = Bpf::load().into_inner().picks([0, 2, 4, 8], 990);
    let count = |queue| picks[90..].iter().filter(|&&pick| pick == queue).count();
    assert_eq!([1, 2, 3, PRIMARY].map(count), [400, 200, 100, 200]);
}

#[test]
fn the_primary_starves_when_a_slice_outlasts_a_wait_unless_it_has_a_bound() {
    let mut bpf = Bpf::load().into_inner();
    assert!(!bpf.picks([0, 1, 4, 8], 200).contains(&PRIMARY));
    assert!(
        bpf.picks([1, 1, 4, 8], 200)
            .windows(5)
            .all(|picks| picks.contains(&PRIMARY))
    );
}

#[test]
fn the_pick_is_the_hungriest_eligible_queue() {
    let bpf = Bpf::load();
    let time = || prop_oneof![(0..9u64).prop_map(|ms| ms * MS), 0..=1000 * MS];
    let times = || [time(), time(), time(), time(), time()];
    proptest!(|(elapsed in times(), wait in times(), occupied in 0..32u32)| {
        let is_eligible = |&q: &usize| occupied >> q & 1 == 1 && wait[q] > 0 && elapsed[q] >= wait[q];
        let hungrier = |&a: &usize, &b: &usize| {
            (elapsed[b] * wait[a]).cmp(&(elapsed[a] * wait[b])).then(wait[a].cmp(&wait[b]))
        };
        let fallback = if occupied & 1 == 1 { PRIMARY } else { NONE };
        let wanted = (0..5).filter(is_eligible).min_by(hungrier).map_or(fallback, |q| q as i32);
        prop_assert_eq!(bpf.borrow_mut().pick(elapsed, wait, occupied), wanted);
    });
}

#[test]
fn a_queue_that_has_waited_for_years_still_compares() {
    let picked = Bpf::load()
        .into_inner()
        .pick([u64::MAX; 5], [0, 1000 * MS, MS, 0, 0], 0b111);
    assert_eq!(picked, 2);
}

#[test]
fn rules_slows_a_flood_step_by_step_as_the_ring_fills() {
    let mut bpf = Bpf::load().into_inner();
    assert_eq!(
        [128, 192, 240, 256].map(|pressure| bpf.rules(true, 200, pressure)),
        [1, 2, 3, 3]
    );
}

#[test]
fn rules_leaves_alone_a_task_that_does_not_flood_or_cannot_outrun_the_consumer() {
    let mut bpf = Bpf::load().into_inner();
    assert_eq!(bpf.rules(false, 1000, 300), PRIMARY);
    assert_eq!(bpf.rules(true, 10, 250), PRIMARY);
}

#[test]
fn rules_never_rewards_a_higher_rate_or_a_fuller_ring() {
    let bpf = Bpf::load();
    proptest!(|(rate in 0..5000u64, faster in 0..500u64, pressure in 0..600u32, fuller in 0..99u32)| {
        let queue = bpf.borrow_mut().rules(true, rate, pressure);
        let worse = bpf.borrow_mut().rules(true, rate + faster, pressure + fuller);
        prop_assert!((PRIMARY..=worse).contains(&queue) && worse <= 3);
    });
}

#[test]
fn no_max_wait_that_a_config_can_have_lets_a_crowd_outlast_the_watchdog() {
    let mut bpf = Bpf::load().into_inner();
    for max_wait_ms in (200..=10_000).step_by(50) {
        bpf.input().max_wait_ns = max_wait_ms * MS;
        let delay_ms = run(&bpf.0.progs.crowd_delay_ms) as u64;
        assert!(max_wait_ms + 3 * delay_ms <= 24_000);
        assert!(delay_ms >= max_wait_ms.min(4600));
    }
}

#[test]
fn a_cpus_performance_level_follows_the_part_of_the_time_that_it_is_busy() {
    let mut bpf = Bpf::load().into_inner();
    for busy_us in [0, 250, 1000, 500, 20] {
        let mut level = 0;
        for (was_busy, time_us) in [(0, 1000 - busy_us), (1, busy_us)].repeat(500) {
            (bpf.input().was_busy, bpf.input().elapsed_ns) = (was_busy, time_us * 1000);
            level = run(&bpf.0.progs.next_level) as u64;
        }
        let load = busy_us * 1024 / 1000;
        assert!((load..=load + 80).contains(&level), "{level} for {load}");
    }
}

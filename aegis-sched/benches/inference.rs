//! What one inference costs, against a plain loop, as BPF on this machine's own kernel. Needs root.

#[path = "../tests/learning_probe/mod.rs"]
mod learning_probe;

use std::time::Instant;

use aegis_bench::spread;
use aegis_learn::Network;
use learning_probe::{Probe, run};
use rand::{Rng, SeedableRng};

const ROUNDS: usize = 31;
const REPEATS: u32 = 5000;

fn main() {
    let (mut probe, mut rng) = (Probe::load(), rand_chacha::ChaCha8Rng::seed_from_u64(1));
    // Neither loop branches on a weight, so the plain one's are left at zero.
    probe.set_network(&Network::random(&mut rng));
    probe.data().features.of = std::array::from_fn(|_| rng.gen_range(0..=128));
    probe.data().repeats = REPEATS;
    let programs = [&probe.0.progs.repeat_packed, &probe.0.progs.repeat_plain];
    let time_both = |_| {
        programs.map(|program| {
            let began = Instant::now();
            run(program);
            began.elapsed().as_nanos() as f64 / f64::from(REPEATS)
        })
    };
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(time_both).collect();
    let column =
        |of: fn(&[f64; 2]) -> f64, decimals: usize| spread(rounds.iter().map(of), decimals);
    println!(
        "| Median (range) | Aegis, ns | A plain loop, ns | Aegis / plain |\n|---|---|---|---|"
    );
    println!(
        "| One inference | {} | {} | {} |",
        column(|it| it[0], 0),
        column(|it| it[1], 0),
        column(|it| it[0] / it[1], 2)
    );
}

//! The simulator: `docs/learning.md`.
//!
//! It compiles the scheduler and the guard's blame for this machine, and runs them in a small kernel of its own.
//! [`simulate`] replays a [`Mix`] of recorded programs there, under a [`Policy`].

pub mod compare;
mod host;
mod kernel;
mod mix;
mod policy;
pub mod train;
pub mod tune;
mod workload;

use aegis_bench::geometric_mean;
use anyhow::Result;
pub use host::{Figures, simulate};
pub use kernel::Tuning;
pub use mix::{Load, Mix, Role};
pub use policy::Policy;
pub use workload::Burst;

/// Simulates each mix, on every core. Its place in the list is added to the seed.
pub fn simulate_all(mixes: &[Mix], policy: &Policy, seed: u64) -> Result<Vec<Figures>> {
    use rayon::prelude::*;

    let each = mixes.par_iter().enumerate();
    each.map(|(at, mix)| simulate(mix, policy, seed + at as u64))
        .collect()
}

/// The geometric mean of every service's p99, in milliseconds.
pub fn mean_p99_ms(figures: &[Figures]) -> f64 {
    geometric_mean(
        figures
            .iter()
            .flat_map(|it| &it.p99)
            .map(|it| 1e3 * it.as_secs_f64()),
    )
}

//! Searches for each rival's best setting, on the mixes that models are trained on.

use anyhow::Result;

use crate::{Mix, Policy, Tuning, mean_p99_ms, simulate_all};

const MIXES: u64 = 60;
const KIB: u64 = 1024;

/// Prints the services' p99 under each setting.
pub fn run() -> Result<()> {
    let mixes = (0..MIXES)
        .map(Mix::for_training)
        .collect::<Result<Vec<_>>>()?;
    let score = |policy: Policy| {
        let p99_ms = mean_p99_ms(&simulate_all(&mixes, &policy, 0)?);
        println!("{p99_ms:8.2} ms  {policy:?}");
        anyhow::Ok(())
    };
    for bytes in [KIB, 4 * KIB, 16 * KIB, 64 * KIB, 256 * KIB] {
        score(Policy::LeastAttained(bytes))?;
        score(Policy::Oracle(bytes))?;
    }

    score(Policy::Informed)?;
    let rules = |pass_demand_percent, spare_demand_percent, gain| {
        score(Policy::Rules(Tuning {
            pass_demand_percent,
            spare_demand_percent,
            gain,
        }))
    };
    rules(0, 0, 4)?;
    for demand in [6, 12, 25, 50] {
        for spare_demand in [50, 100, 200, 400] {
            rules(demand, spare_demand, 4)?;
        }
    }
    [1, 2, 8, 16]
        .into_iter()
        .try_for_each(|gain| rules(25, 100, gain))
}

//! Every policy on mixes that no model was trained on.

use std::fmt::Write;

use aegis_bench::geometric_mean;
use aegis_learn::{Decision, Model, Network};
use anyhow::Result;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::train::untrained;
use crate::{Mix, Policy, Tuning, mean_p99_ms, simulate_all};

const SEEDS: u64 = 5;
/// The best that `tune` finds.
const LEAST_ATTAINED_BYTES: u64 = 16 * 1024;
const ORACLE_BYTES: u64 = 1024;

fn arms(model: &Model, seed: u64) -> [(&'static str, Policy); 7] {
    let of = |network| Policy::Learned(untrained(network, Decision::Pass));
    [
        ("`rules`", Policy::Rules(Tuning::default())),
        ("`learned`", Policy::Learned(model.clone())),
        (
            "Random weights",
            of(Network::random(&mut ChaCha8Rng::seed_from_u64(seed))),
        ),
        ("No passes", of(Network::constant(1))),
        (
            "Least attained",
            Policy::LeastAttained(LEAST_ATTAINED_BYTES),
        ),
        ("Knows each burst", Policy::Oracle(ORACLE_BYTES)),
        ("Knows the services", Policy::Informed),
    ]
}

/// Returns a table of the services' p99 in ms, and the flood's time over that under `rules`. Each is a geometric mean.
pub fn run(model: &Model) -> Result<String> {
    let mut rows = Vec::from_iter(
        Mix::for_judging(None)?
            .into_iter()
            .map(|mix| (format!("The guest: {}", mix.name), vec![mix])),
    );
    for cpus in [2, 8, 64, 256] {
        rows.push((
            format!("The same four, on {cpus} real cores"),
            Mix::for_judging(Some(cpus))?,
        ));
    }
    rows.push((
        "20 more of the training's kind".into(),
        (1000..1020).map(Mix::for_training).collect::<Result<_>>()?,
    ));

    let names = arms(model, 0).map(|arm| arm.0);
    let mut table = format!(
        "| | {} |\n|---{}|\n",
        names.join(" | "),
        "|---".repeat(names.len())
    );
    for (name, mixes) in rows {
        let mut figures = names.map(|_| Vec::new());
        for seed in 0..SEEDS {
            for (all, (_, policy)) in figures.iter_mut().zip(arms(model, seed)) {
                all.extend(simulate_all(&mixes, &policy, 100 * seed)?);
            }
        }
        let calls = |arm: usize| {
            let each = figures[arm].iter().zip(mixes.iter().cycle());
            geometric_mean(each.map(|(it, mix)| mix.flood_calls(&it.calls).max(1) as f64))
        };
        write!(table, "| {name} |")?;
        for (arm, all) in figures.iter().enumerate() {
            let dropped: u64 = all.iter().map(|it| it.dropped).sum();
            anyhow::ensure!(
                dropped == 0,
                "{name}: {} has dropped {dropped} calls",
                names[arm]
            );
            write!(
                table,
                " {:.2} ({:.2}) |",
                mean_p99_ms(all),
                calls(0) / calls(arm)
            )?;
        }
        table.push('\n');
    }
    Ok(table)
}

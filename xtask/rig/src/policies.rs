//! One flood under `rules`, the shipped model and an untrained one, in turn.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use aegis_bench::spread;
use aegis_learn::{Model, Network, Origin, Setting};
use anyhow::Result;
use rand::SeedableRng;

use crate::bench::latency::wake_up_delay;
use crate::{Collector, Daemon, Flood, Trial};

const ROUNDS: u64 = 5;
/// Far more than any flood that the model was trained on.
const PROCESSES: u32 = 288;
const OPENS: u32 = 400;
const NAP: Duration = Duration::from_millis(10);
/// Where the daemon finds a model for `sinsp-example`.
pub const STORED_MODEL: &str = "/var/lib/aegis/models/sysdig.model";

/// A model with random weights.
pub fn untrained(seed: u64) -> Model {
    model_of(Network::random(
        &mut rand_chacha::ChaCha8Rng::seed_from_u64(seed),
    ))
}

/// A model that puts every task in one queue.
pub fn constant(action: usize) -> Model {
    model_of(Network::constant(action))
}

/// Runs `work` with a model in place of the built-in one.
pub fn with_model<T>(model: &Model, work: impl FnOnce() -> Result<T>) -> Result<T> {
    aegis_daemon::storage::write_atomically(Path::new(STORED_MODEL), &model.to_bytes())?;
    let outcome = work();
    fs::remove_file(STORED_MODEL)?;
    outcome
}

fn model_of(network: Network) -> Model {
    Model {
        setting: Setting::new("sysdig", Vec::new()),
        origin: Origin::default(),
        network,
    }
}

const FIGURES: [(&str, usize); 5] = [
    ("Flood time, s", 1),
    ("Time in hold, s", 2),
    ("A bystander's p99 wake-up delay, ms", 1),
    ("Events dropped", 0),
    ("Inferences that the delta function saves, %", 0),
];

fn measure(collector: &Collector, policy: &str) -> Result<[f64; FIGURES.len()]> {
    let daemon = Daemon::with_policy(policy, collector)?;
    let is_over = AtomicBool::new(false);
    let (outcome, delay_ms) = std::thread::scope(|scope| {
        let napper =
            scope.spawn(|| wake_up_delay(NAP, || is_over.load(Relaxed)).as_secs_f64() * 1000.0);
        let outcome = Trial::of(collector, &Flood::of_processes(PROCESSES, OPENS));
        is_over.store(true, Relaxed);
        (outcome, napper.join().unwrap_or(f64::NAN))
    });
    let (outcome, status) = (outcome?, daemon.status()?);
    daemon.stop()?;
    let saved = status.inferences_saved as f64
        / (status.inferences + status.inferences_saved).max(1) as f64;
    Ok([
        outcome.time.as_secs_f64(),
        status.hold_s,
        delay_ms,
        outcome.counts.drops as f64,
        100.0 * saved,
    ])
}

/// Prints the figures, and writes them to `policies.md` in a directory.
pub fn run(out: &Path) -> Result<()> {
    let collector = Collector::sinsp()?;
    let mut rounds = Vec::new();
    for round in 1..=ROUNDS {
        println!("Round {round} of {ROUNDS}: {PROCESSES} processes flood, under each policy");
        let (rules, learned) = (
            measure(&collector, "rules")?,
            measure(&collector, "learned")?,
        );
        let untrained = with_model(&untrained(round), || measure(&collector, "learned"))?;
        rounds.push([rules, learned, untrained]);
    }
    let mut table = String::from(
        "| Median (range) | `rules` | `learned` | Untrained | `learned` / `rules` |\n|---|---|---|---|---|\n",
    );
    for (at, (name, decimals)) in FIGURES.into_iter().enumerate() {
        let arms = [0, 1, 2].map(|arm| spread(rounds.iter().map(|round| round[arm][at]), decimals));
        let ratios = rounds.iter().map(|round| round[1][at] / round[0][at]);
        let ratio = if ratios.clone().all(f64::is_finite) {
            spread(ratios, 2)
        } else {
            String::new()
        };
        writeln!(table, "| {name} | {} | {ratio} |", arms.join(" | "))?;
    }
    print!("\n{table}");
    Ok(fs::write(out.join("policies.md"), table)?)
}

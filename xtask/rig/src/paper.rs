//! The algorithm as published, after calibration: the shipped model against each one-queue policy.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::bench::spread;
use crate::policies::{constant, with_model};
use crate::{Child, Collector, Daemon, Flood, PAPER_RING_BYTES, Trial};

const ROUNDS: usize = 3;
const ARMS: [&str; 5] = [
    "The shipped model",
    "All in the primary",
    "All in queue 1",
    "All in queue 2",
    "All in queue 3",
];

/// Runs `aegis calibrate`, and returns what it has printed.
pub fn calibrate() -> Result<String> {
    let mut calibration = Child::spawn(Command::new("aegis").arg("calibrate"))?;
    calibration.finish()?;
    calibration.output()
}

/// Events dropped in percent, the flood's time, and the computing task's percentage of a CPU.
fn measure(collector: &Collector) -> Result<[f64; 3]> {
    let mut compute = Child::spawn(Command::new("aegis-rig").arg("compute"))?;
    compute.wait_for_output("computing")?;
    let daemon = Daemon::with_policy("paper", collector)?;
    let before = compute.cpu_time()?;
    let outcome = Trial::of(collector, &Flood::of_processes(64, 2500))?;
    let share = (compute.cpu_time()? - before).div_duration_f64(outcome.time);
    daemon.stop()?;
    let dropped = outcome.counts.drops as f64 / outcome.counts.events as f64;
    Ok([100.0 * dropped, outcome.time.as_secs_f64(), 100.0 * share])
}

/// Prints the figures, and writes them to `paper.md` in a directory.
pub fn run(out: &Path) -> Result<()> {
    let collector = Collector::sinsp_shaped(PAPER_RING_BYTES, 0)?;
    let daemon = Daemon::with_policy("paper", &collector)?;
    let began = std::time::Instant::now();
    println!("{}It took {:.0?}.", calibrate()?, began.elapsed());
    daemon.stop()?;

    let mut arms = ARMS.map(|_| Vec::new());
    for round in 1..=ROUNDS {
        for (arm, samples) in arms.iter_mut().enumerate() {
            let sample = match arm.checked_sub(1) {
                None => measure(&collector),
                Some(action) => with_model(&constant(action), || measure(&collector)),
            }?;
            println!("Round {round} of {ROUNDS}: {}: {sample:.1?}", ARMS[arm]);
            samples.push(sample);
        }
    }
    let mut table = String::from(
        "| Median (range) | Events dropped, % | Flood time, s | Time / the model's | Computing task on a CPU, % |\n|---|---|---|---|---|\n",
    );
    for (name, samples) in ARMS.iter().zip(&arms) {
        let [dropped, time, share] =
            [0, 1, 2].map(|at| spread(samples.iter().map(|sample| sample[at]), 1));
        let ratio = spread(
            samples
                .iter()
                .zip(&arms[0])
                .map(|(ours, model)| ours[1] / model[1]),
            2,
        );
        writeln!(table, "| {name} | {dropped} | {time} | {ratio} | {share} |")?;
    }
    print!("\n{table}");
    Ok(fs::write(out.join("paper.md"), table)?)
}

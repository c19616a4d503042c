//! The algorithm as published, after calibration: the shipped model against `rules` and each one-queue policy.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use aegis_bench::spread;
use anyhow::Result;

use crate::models::{constant, with_model};
use crate::{Child, Collector, Daemon, Flood, PAPER_RING_BYTES, as_real_time};

const ROUNDS: usize = 3;
const WINDOW: Duration = Duration::from_secs(30);
/// With so many, a flood in the guest outruns the consumer, as it does on real hardware.
const RULES: u32 = 30;
const ARMS: [&str; 6] = [
    "The built-in model",
    "`rules`, with the guard",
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

/// Events dropped in percent, the consumer's KB a second, and the computing task's percentage of a CPU.
fn measure(collector: &Collector, policy: &str) -> Result<[f64; 3]> {
    collector.drain()?;
    let daemon = Daemon::with_policy(policy, collector)?;
    let mut compute = Child::spawn(Command::new("aegis-rig").arg("compute"))?;
    compute.wait_for_output("computing")?;
    let sample = as_real_time(|| {
        let _flood = Flood::of_threads(64, u32::MAX).start()?;
        let (counts, bytes) = (collector.counts()?, collector.consumed_bytes());
        let (computed, began) = (compute.cpu_time()?, Instant::now());
        std::thread::sleep(WINDOW);
        let (counts, time) = (collector.counts()?.since(counts), began.elapsed());
        Ok([
            100.0 * counts.drops as f64 / counts.events as f64,
            (collector.consumed_bytes() - bytes) as f64 / 1000.0 / time.as_secs_f64(),
            100.0 * (compute.cpu_time()? - computed).div_duration_f64(time),
        ])
    });
    daemon.stop().and(sample)
}

/// Prints the figures, and writes them to `paper.md` in a directory.
pub fn run(out: &Path) -> Result<()> {
    let collector = Collector::sinsp_shaped(PAPER_RING_BYTES, RULES)?;
    let daemon = Daemon::with_policy("paper", &collector)?;
    let began = Instant::now();
    println!("{}It took {:.0?}.", calibrate()?, began.elapsed());
    daemon.stop()?;

    let mut arms = ARMS.map(|_| Vec::new());
    for round in 1..=ROUNDS {
        for (arm, samples) in arms.iter_mut().enumerate() {
            let sample = match arm {
                0 => measure(&collector, "paper"),
                1 => measure(&collector, "rules"),
                _ => with_model(&constant(arm - 2), || measure(&collector, "paper")),
            }?;
            println!("Round {round} of {ROUNDS}: {}: {sample:.1?}", ARMS[arm]);
            samples.push(sample);
        }
    }
    let mut table = String::from(
        "| Median (range) | Events dropped, % | Drained, KB/s | Flood time / the model's | Computing task on a CPU, % |\n|---|---|---|---|---|\n",
    );
    for (name, samples) in ARMS.iter().zip(&arms) {
        let [dropped, drained, share] =
            [0, 1, 2].map(|at| spread(samples.iter().map(|sample| sample[at]), 1));
        let ratio = spread(
            samples
                .iter()
                .zip(&arms[0])
                .map(|(ours, model)| model[1] / ours[1]),
            2,
        );
        writeln!(
            table,
            "| {name} | {dropped} | {drained} | {ratio} | {share} |"
        )?;
    }
    print!("\n{table}");
    Ok(fs::write(out.join("paper.md"), table)?)
}

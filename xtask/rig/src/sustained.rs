//! A sustained flood beside a task that only computes, with and without Aegis in turn.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use aegis_bench::spread;
use anyhow::Result;

use crate::{Child, Collector, Daemon, Flood, as_real_time};

const ROUNDS: usize = 5;
const PROCESSES: u32 = 288;
const WARM_UP: Duration = Duration::from_secs(4);
const WINDOW: Duration = Duration::from_secs(8);

/// One window of one arm.
#[derive(Debug)]
struct Sample {
    consumer_cpus: f64,
    compute_cpus: f64,
    recorded_per_s: f64,
    dropped_part: f64,
}

fn measure(collector: &Collector) -> Result<Sample> {
    collector.drain()?;
    let mut compute = Child::spawn(Command::new("aegis-rig").arg("compute"))?;
    compute.wait_for_output("computing")?;
    let _flood = Flood::endless(PROCESSES).start()?;
    as_real_time(|| {
        let read = || {
            anyhow::Ok((
                collector.child.cpu_time()?,
                compute.cpu_time()?,
                collector.counts()?,
            ))
        };
        std::thread::sleep(WARM_UP);
        let (before, began) = (read()?, Instant::now());
        std::thread::sleep(WINDOW);
        let (after, window) = (read()?, began.elapsed());
        let counts = after.2.since(before.2);
        Ok(Sample {
            consumer_cpus: (after.0 - before.0).div_duration_f64(window),
            compute_cpus: (after.1 - before.1).div_duration_f64(window),
            recorded_per_s: (counts.events - counts.drops) as f64 / window.as_secs_f64(),
            dropped_part: counts.drops as f64 / counts.events as f64,
        })
    })
}

fn table(rounds: &[(Sample, Sample)]) -> Result<String> {
    type Figure = fn(&Sample) -> f64;
    let figures: [(&str, usize, Figure); 4] = [
        ("Consumer on a CPU, % of the time", 1, |sample| {
            100.0 * sample.consumer_cpus
        }),
        ("Computing task on a CPU, % of the time", 1, |sample| {
            100.0 * sample.compute_cpus
        }),
        ("Events recorded a second", 0, |sample| {
            sample.recorded_per_s
        }),
        ("Events dropped, %", 1, |sample| 100.0 * sample.dropped_part),
    ];
    let mut text = String::from(
        "| Median (range) | Default scheduler | Aegis | Aegis / default |\n|---|---|---|---|\n",
    );
    for (name, decimals, figure) in figures {
        let pairs = || {
            rounds
                .iter()
                .map(|(default, aegis)| (figure(default), figure(aegis)))
        };
        let default = spread(pairs().map(|pair| pair.0), decimals);
        let aegis = spread(pairs().map(|pair| pair.1), decimals);
        let ratio = spread(pairs().map(|pair| pair.1 / pair.0), 1);
        writeln!(text, "| {name} | {default} | {aegis} | {ratio} |")?;
    }
    Ok(text)
}

/// Prints the figures, and writes them to `flood.md` in a directory.
pub fn run(out: &Path) -> Result<()> {
    println!("Starting sinsp-example");
    let collector = Collector::sinsp()?;
    let mut rounds = Vec::new();
    for round in 1..=ROUNDS {
        println!("Round {round} of {ROUNDS}: {PROCESSES} processes flood, under each scheduler");
        let default = measure(&collector)?;
        let daemon = Daemon::beside(&collector)?;
        rounds.push((default, measure(&collector)?));
        daemon.stop()?;
    }
    let table = table(&rounds)?;
    print!("\n{table}");
    Ok(fs::write(out.join("flood.md"), table)?)
}

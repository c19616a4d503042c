//! The paper's case study: an attack hides in a flood, without Aegis and with it.

mod graph;
mod picture;
mod scene;

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, anyhow};

use crate::{Collector, Counts, Daemon, Flood, as_real_time};
use graph::{FILTER, FORMAT, Graph, STEPS};
use scene::Scene;

const PROCESSES: u32 = 64;
/// How long the flood runs before the attack, and after it.
const MARGIN: Duration = Duration::from_secs(3);
const SAMPLE_PERIOD: Duration = Duration::from_millis(50);

/// One replay. Times are seconds from its start.
pub struct Replay {
    /// What the collector's counters rose by.
    pub counts: Counts,
    /// For each step of the attack, when the collector recorded it, if it did.
    pub steps: Vec<Option<f64>>,
    attack: Range<f64>,
    /// Times, and the fill of the fullest ring.
    fills: Vec<(f64, f64)>,
    output: String,
}

impl Replay {
    /// How many of the attack's steps were recorded.
    pub fn recorded(&self) -> usize {
        self.steps.iter().flatten().count()
    }

    fn dropped(&self) -> String {
        let Counts { events, drops } = self.counts;
        format!(
            "{drops} ({:.0}%)",
            100.0 * drops as f64 / events.max(1) as f64
        )
    }
}

fn replay(collector: &Collector, scene: &Scene) -> Result<Replay> {
    scene.reset()?;
    collector.drain()?;
    let (before, printed) = (collector.counts()?, collector.child.output()?.len());
    let began = SystemTime::now();
    let since_start =
        |time: SystemTime| time.duration_since(began).unwrap_or_default().as_secs_f64();
    let now = || since_start(SystemTime::now());

    let is_over = AtomicBool::new(false);
    let sample = || {
        let mut fills = Vec::new();
        while !is_over.load(Relaxed) {
            fills.push((now(), collector.fill()));
            std::thread::sleep(SAMPLE_PERIOD);
        }
        Ok(fills)
    };
    let act = || {
        let flood = Flood::endless(PROCESSES).start()?;
        std::thread::sleep(MARGIN);
        let start = now();
        scene.attack()?;
        let attack = start..now();
        std::thread::sleep(MARGIN);
        drop(flood);
        collector.drain().map(|()| attack)
    };
    let (attack, fills) = std::thread::scope(|scope| {
        let sampler = scope.spawn(|| as_real_time(sample));
        let attack = act();
        is_over.store(true, Relaxed);
        (attack, sampler.join())
    });

    let output = collector.child.output()?.split_off(printed);
    let graph = Graph::parse(&output);
    let seen_at = |time_ns: u64| since_start(UNIX_EPOCH + Duration::from_nanos(time_ns));
    Ok(Replay {
        counts: collector.counts()?.since(before),
        steps: STEPS
            .iter()
            .map(|(from, to, _)| graph.time_ns(from, to).map(seen_at))
            .collect(),
        attack: attack?,
        fills: fills.map_err(|_| anyhow!("the sampler panicked"))??,
        output,
    })
}

fn print_table([without, with]: &[Replay; 2]) {
    let row = |name: &str, cell: &dyn Fn(&Replay) -> String| {
        println!("{name:<34}{:<18}{}", cell(without), cell(with));
    };
    println!("\n{:<34}{:<18}With Aegis", "", "Without Aegis");
    row("Events", &|replay| replay.counts.events.to_string());
    row("Events dropped", &Replay::dropped);
    row("Attack steps recorded", &|replay| {
        format!("{} of {}", replay.recorded(), STEPS.len())
    });
    for (index, (_, _, step)) in STEPS.iter().enumerate() {
        row(&format!("  {step}"), &|replay| {
            replay.steps[index].map_or("LOST", |_| "recorded").into()
        });
    }
    println!();
}

/// Replays the attack without Aegis and with it, and prints the two side by side. Leaves the picture
/// and the collector's output in a directory.
pub fn show(out: &Path) -> Result<[Replay; 2]> {
    println!("Starting the collector, sinsp-example, with rings of 1 MiB");
    let (scene, collector) = (Scene::new()?, Collector::sinsp_with(FILTER, FORMAT)?);
    println!("Attacking while {PROCESSES} processes flood, without Aegis");
    let without = replay(&collector, &scene)?;
    println!("Attacking again, under `aegis run`");
    let daemon = Daemon::as_shipped(&collector)?;
    let replays = [without, replay(&collector, &scene)?];
    daemon.stop()?;

    print_table(&replays);
    fs::write(out.join("without-aegis.log"), &replays[0].output)?;
    fs::write(out.join("with-aegis.log"), &replays[1].output)?;
    picture::draw(&out.join("demo.svg"), &replays)?;
    Ok(replays)
}

//! The policies, on mixes of services, batch work and a flood that no model was trained on: `docs/learning.md`.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use aegis_bench::{geometric_mean, spread};
use aegis_feed::status::Health;
use anyhow::{Result, ensure};

use super::server::{KINDS, Server, serve_all};
use crate::collector::RING_BYTES;
use crate::flood::Work;
use crate::models::{untrained, with_model};
use crate::real_cores::Limit;
use crate::workloads::CHECKSUM;
use crate::{Child, Collector, Daemon, Flood, NOBODY};

const ROUNDS: u64 = 3;
const HEAD_START: Duration = Duration::from_secs(5);
const WINDOW: Duration = Duration::from_secs(4);
/// For each service. That is more than a task's share of the drain beside 64 others, and less than a cgroup's.
const REQUESTS_PER_S: f64 = 80.0;
/// With fewer, an emulated flood is short of CPUs before it is short of the drain.
const SLOWING_RULES: u32 = 20;
const ARMS: [&str; 3] = ["`rules`", "`learned`", "Random weights"];
/// Its name, whether each program has a cgroup of its own, and its flood. The simulator has the same.
const MIXES: [(&str, bool, Work, u32); 4] = [
    ("64 threads, apart", true, Work::Open, 64),
    ("64 threads", false, Work::Open, 64),
    ("200 threads", false, Work::Open, 200),
    ("64 imitators", false, Work::Imitate, 64),
];

struct Sample {
    /// The geometric mean of the services'.
    p99_ms: f64,
    /// Beside the services' fixed rates, this is the flood's and the batch work's speed.
    events_per_s: f64,
}

struct Stage {
    servers: Vec<Server>,
    collector: Collector,
    cgroups: Vec<Limit>,
}

impl Stage {
    fn measure(&self, is_apart: bool, flood: &Flood) -> Result<Sample> {
        let (before, flood) = (self.collector.counts()?, flood.start()?);
        let batch = Child::spawn(
            Command::new("sh").args(["-c", &format!("while :; do {CHECKSUM}; done")]),
        )?;
        let programs = self
            .servers
            .iter()
            .map(|it| &it.child)
            .chain([&batch, &flood]);
        for (at, program) in programs.enumerate() {
            // A command of the batch may have ended meanwhile.
            for pid in program.group()? {
                let added = self.cgroups[at * usize::from(is_apart)].add(pid);
                ensure!(added.is_ok() || program.pid() == batch.pid(), "{added:?}");
            }
        }
        let serve = |time| serve_all(self.servers.iter().map(|it| (it, REQUESTS_PER_S)), time);
        serve(HEAD_START)?;
        let (began, warm) = (Instant::now(), self.collector.counts()?);
        let served = serve(WINDOW)?;
        let (after, time) = (self.collector.counts()?, began.elapsed());
        ensure!(after.since(before).drops == 0, "events were dropped");
        Ok(Sample {
            p99_ms: geometric_mean(served.iter().map(|it| 1e3 * it.p99.as_secs_f64())),
            events_per_s: after.since(warm).events as f64 / time.as_secs_f64(),
        })
    }

    fn under(&self, policy: &str) -> Result<Vec<Sample>> {
        let daemon = Daemon::with_flags(&["--policy", policy])?;
        daemon.feed_when(&self.collector, Health::Healthy)?;
        daemon.wait_for_safe_points()?;
        let sample = |&(name, is_apart, work, threads): &(&str, bool, Work, u32)| {
            let sample = self.measure(
                is_apart,
                &Flood {
                    work,
                    ..Flood::of_threads(threads, u32::MAX)
                },
            )?;
            println!(
                "  {name}: p99 {:.1} ms, {:.0} events a second",
                sample.p99_ms, sample.events_per_s
            );
            self.collector.drain().map(|()| sample)
        };
        MIXES.iter().map(sample).collect()
    }
}

fn table(rounds: &[[Vec<Sample>; 3]]) -> Result<String> {
    let mut text = format!(
        "| The services' p99 | {}, ms | `learned` / `rules` | Random / `learned` | Flood time, `learned` / `rules` |\n|---|---|---|---|---|---|---|\n",
        ARMS.join(", ms | ")
    );
    let rows = MIXES
        .iter()
        .enumerate()
        .map(|(at, mix)| (mix.0, at..at + 1));
    for (name, mixes) in rows.chain([("Geometric mean", 0..MIXES.len())]) {
        let cell = |decimals: usize, figure: &dyn Fn([&Sample; 3]) -> f64| {
            let mean = |arms: &[Vec<Sample>; 3]| {
                geometric_mean(
                    mixes
                        .clone()
                        .map(|mix| figure(arms.each_ref().map(|it| &it[mix]))),
                )
            };
            spread(rounds.iter().map(mean), decimals)
        };
        let ratios = [
            cell(2, &|[rules, learned, _]| learned.p99_ms / rules.p99_ms),
            cell(2, &|[_, learned, random]| random.p99_ms / learned.p99_ms),
            cell(2, &|[rules, learned, _]| {
                rules.events_per_s / learned.events_per_s
            }),
        ];
        let times = [0, 1, 2].map(|arm| cell(0, &|arms| arms[arm].p99_ms));
        writeln!(
            text,
            "| {name} | {} | {} |",
            times.join(" | "),
            ratios.join(" | ")
        )?;
    }
    Ok(text)
}

/// Returns a table. Fails if an event is dropped.
pub fn run() -> Result<String> {
    std::fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+cpu")?;
    let cgroups = (0..KINDS.len() + 2)
        .map(|at| Limit::none(&format!("mix{at}")))
        .collect::<Result<_>>()?;
    let stage = Stage {
        cgroups,
        servers: KINDS
            .iter()
            .map(|&kind| Server::start(kind, Path::new("/"), NOBODY))
            .collect::<Result<_>>()?,
        collector: Collector::sinsp_shaped(RING_BYTES, SLOWING_RULES)?,
    };
    // An emulator is slow until it has translated what it runs.
    println!("Warming up");
    stage.under("learned")?;
    let round = |number: u64| {
        let mut samples = ARMS.map(|_| Vec::new());
        for arm in (0..ARMS.len()).map(|at| (at + number as usize) % ARMS.len()) {
            println!("Round {} of {ROUNDS}: {}", number + 1, ARMS[arm]);
            samples[arm] = match arm {
                0 => stage.under("rules"),
                1 => stage.under("learned"),
                _ => with_model(&untrained(number), || stage.under("learned")),
            }?;
        }
        Ok(samples)
    };
    table(&(0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?)
}

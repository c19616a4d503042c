//! nginx and Redis at fixed rates beside a flood, each in a cgroup of its own: `docs/performance.md`.

pub mod mixes;
pub(crate) mod server;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_bench::{Arm, spread};
use aegis_feed::status::Health;
use aegis_feed::{Client, SOCKET_PATH};
use anyhow::Result;

use crate::collector::RING_BYTES;
use crate::real_cores::{self, Limit};
use crate::{Child, Collector, Daemon, Flood, NOBODY};
use server::{KINDS, Served, Server};

const ROUNDS: usize = 5;
/// For the scheduler to come.
const HEAD_START: Duration = Duration::from_secs(2);
const WINDOW: Duration = Duration::from_secs(4);
const TRIAL: Duration = Duration::from_secs(1);
/// Of the drain, for each service. Beside the other, the flood and the clients, it is due at least a quarter.
const SHARE: f64 = 0.2;
/// Of what it can answer on a calm host, at most. Under emulation it needs a CPU more than it needs the drain.
const GREATEST_LOAD: f64 = 0.1;
const SLOWING_RULES: u32 = 10;
const STANDIN_EVENT_US: u64 = 10;

/// Where it runs.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    /// Beside the real collector.
    Guest,
    /// Beside a stand-in that records one user, with this `aegis` and the servers in this tree.
    RealCores(&'a Path, &'a Path),
}

impl Place<'_> {
    fn start_flood(self, cgroup: &Limit) -> Result<Child> {
        let flood = match self {
            Self::Guest => Flood::of_threads(64, u32::MAX).start()?,
            Self::RealCores(..) => real_cores::start_endless_flood()?,
        };
        flood.group()?.iter().try_for_each(|&pid| cgroup.add(pid))?;
        Ok(flood)
    }

    fn start_daemon(self, arm: Arm) -> Result<Option<Daemon>> {
        let config = match arm {
            _ if arm.is_rival() => return Ok(None),
            Arm::Brake => "scheduler = 'never'",
            Arm::Always => "scheduler = 'always'",
            _ => "",
        };
        match self {
            Self::Guest => Daemon::with_only(config).map(Some),
            Self::RealCores(aegis, _) => real_cores::start_daemon(aegis).map(Some),
        }
    }
}

struct Sample {
    served: Vec<Served>,
    /// By Aegis, for each service.
    held_s: Vec<f64>,
    dropped_percent: f64,
    consumer_cpus: f64,
}

struct Stage<'a> {
    place: Place<'a>,
    servers: Vec<(Server, Limit)>,
    flood_cgroup: Limit,
    /// The real one takes long to start, so it serves every arm.
    collector: Option<Collector>,
    /// Beside other cgroups, it is its weight that `nice` raises.
    consumer_cgroup: Limit,
}

impl Stage<'_> {
    fn beside_collector<T>(
        &self,
        arm: Arm,
        work: impl FnOnce(&Collector) -> Result<T>,
    ) -> Result<T> {
        let daemon = self.place.start_daemon(arm)?;
        let start = || real_cores::start_recording_all(daemon.is_some(), STANDIN_EVENT_US);
        let standin;
        let collector = match &self.collector {
            Some(collector) => collector,
            None => {
                standin = start()?;
                &standin
            }
        };
        if let Some(daemon) = &daemon {
            daemon.feed_when(collector, Health::Healthy)?;
            daemon.wait_for_safe_points()?;
        }
        self.consumer_cgroup.add(collector.pid)?;
        self.consumer_cgroup.favour(arm == Arm::Nice)?;
        let outcome = work(collector);
        drop(daemon);
        self.consumer_cgroup
            .favour(false)
            .and(collector.drain())
            .and(outcome)
    }

    /// In requests a second.
    fn rates(&self, collector: &Collector) -> Result<Vec<f64>> {
        let flood = self.place.start_flood(&self.flood_cgroup)?;
        std::thread::sleep(HEAD_START);
        let (before, time) = (collector.counts()?, collector.cpu_time()?);
        std::thread::sleep(WINDOW);
        let counts = collector.counts()?.since(before);
        let drain =
            (counts.events - counts.drops) as f64 / (collector.cpu_time()? - time).as_secs_f64();
        drop(flood);
        let rate = |(server, _): &(Server, Limit)| {
            collector.drain()?;
            let before = collector.counts()?;
            let answers = server.answers_in(TRIAL)?;
            let events = collector.counts()?.since(before).events as f64;
            Ok(f64::min(
                SHARE * drain * answers / events,
                GREATEST_LOAD * answers / TRIAL.as_secs_f64(),
            ))
        };
        self.servers.iter().map(rate).collect()
    }

    fn measure(&self, collector: &Collector, rates: &[f64]) -> Result<Sample> {
        let before = collector.counts()?;
        let _flood = self.place.start_flood(&self.flood_cgroup)?;
        std::thread::sleep(HEAD_START);
        let (began, time) = (Instant::now(), collector.cpu_time()?);
        let servers = self.servers.iter().map(|it| &it.0);
        let served = server::serve_all(servers.zip(rates.iter().copied()), WINDOW)?;
        let consumer_cpus = (collector.cpu_time()? - time).div_duration_f64(began.elapsed());
        let counts = collector.counts()?.since(before);
        let activity = Client::connect(SOCKET_PATH).and_then(|daemon| daemon.activity());
        let delays = activity.unwrap_or_default().cgroups;
        let held_s = |(_, cgroup): &(Server, Limit)| {
            let own = delays.iter().find(|it| it.cgroup.ends_with(&cgroup.name));
            own.map_or(0.0, |it| it.held_s)
        };
        Ok(Sample {
            served,
            held_s: self.servers.iter().map(held_s).collect(),
            dropped_percent: 100.0 * counts.drops as f64 / counts.events as f64,
            consumer_cpus,
        })
    }
}

fn table(arms: &[Arm], rates: &[f64], rounds: &[BTreeMap<Arm, Sample>]) -> Result<String> {
    let names = Vec::from_iter(arms.iter().map(|arm| format!("`{arm}`"))).join(" | ");
    let mut text = format!(
        "| Median (range) | {names} |\n|---{}|\n",
        "|---".repeat(arms.len())
    );
    let mut row = |name: &str, decimals: usize, figure: &dyn Fn(&Sample, &Sample) -> f64| {
        let cell = |arm: &Arm| {
            spread(
                rounds.iter().map(|it| figure(&it[arm], &it[&Arm::Default])),
                decimals,
            )
        };
        writeln!(
            text,
            "| {name} | {} |",
            Vec::from_iter(arms.iter().map(cell)).join(" | ")
        )
    };
    row("Events dropped, %", 1, &|it, _| it.dropped_percent)?;
    row("The consumer's CPUs", 2, &|it, _| it.consumer_cpus)?;
    for (at, (kind, rate)) in KINDS.iter().zip(rates).enumerate() {
        let name = format!("{} at {rate:.0} a second: throughput / default", kind.name);
        row(&name, 2, &|it, base| {
            it.served[at].answered / base.served[at].answered
        })?;
        row("p50, ms", 2, &|it, _| 1e3 * it.served[at].p50.as_secs_f64())?;
        row("p99, ms", 2, &|it, _| 1e3 * it.served[at].p99.as_secs_f64())?;
        row("p99 / default", 2, &|it, base| {
            it.served[at].p99.div_duration_f64(base.served[at].p99)
        })?;
        row("Held by Aegis, ms", 0, &|it, _| 1e3 * it.held_s[at])?;
    }
    Ok(text)
}

/// Returns a table.
pub fn run(place: Place<'_>) -> Result<String> {
    let (tree, user, arms): (&Path, u32, &[Arm]) = match place {
        Place::Guest => {
            crate::in_guest()?;
            std::fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+cpu")?;
            let arms = &[Arm::Default, Arm::Nice, Arm::Brake, Arm::Always, Arm::Rules];
            (Path::new("/"), NOBODY, arms)
        }
        Place::RealCores(_, tree) => {
            real_cores::enter_own_mounts()?;
            (
                tree,
                real_cores::user(),
                &[Arm::Default, Arm::Nice, Arm::Brake],
            )
        }
    };
    let serve = |&kind: &server::Kind| {
        let server = Server::start(kind, tree, user)?;
        let limit = Limit::on(server.child.pid())?;
        Ok((server, limit))
    };
    let real_collector = || Collector::sinsp_shaped(RING_BYTES, SLOWING_RULES);
    let stage = Stage {
        place,
        servers: KINDS.iter().map(serve).collect::<Result<_>>()?,
        flood_cgroup: Limit::none("flood")?,
        consumer_cgroup: Limit::none("consumer")?,
        collector: matches!(place, Place::Guest)
            .then(real_collector)
            .transpose()?,
    };
    let rates = stage.beside_collector(Arm::Nice, |collector| stage.rates(collector))?;
    let round = |number: usize| {
        let mut arms = arms.to_vec();
        let count = arms.len();
        arms.rotate_left(number % count);
        let sample = |arm: Arm| {
            let sample = stage.beside_collector(arm, |it| stage.measure(it, &rates))?;
            let p99 = Vec::from_iter(sample.served.iter().map(|it| it.p99));
            println!(
                "Round {}, {arm}: p99 {p99:.1?}, held for {:.3?} s",
                number + 1,
                sample.held_s
            );
            Ok((arm, sample))
        };
        arms.into_iter().map(sample).collect()
    };
    table(
        arms,
        &rates,
        &(0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?,
    )
}

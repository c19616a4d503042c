//! Mixes of services, batch work and a flood. Models are trained on some programs, and judged on others.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::workload::{Burst, bursts_of};

/// What a call puts in a ring: two of Falco's events.
pub const CALL_BYTES: u64 = 128;
/// In the guest, where the workloads were recorded: a switch, and what `slow-sinsp` needs for a call.
const GUEST_SWITCH_NS: f64 = 100e3;
const GUEST_CONSUMER_NS: f64 = 60e3;
/// Between two requests to a service there.
const GUEST_INTERVAL_NS: u64 = 12_500_000;
/// About how much faster a real core is.
const REAL_SPEED: f64 = 30.0;

/// What a load is there for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Each burst answers a request.
    Service {
        /// Between two requests, on average.
        interval_ns: u64,
        /// Then they are evenly spaced, and each is sent once the last is answered. Otherwise they come at random.
        has_one_client: bool,
    },
    /// It replays its bursts without end.
    Batch,
    /// So does this, and its calls are what counts.
    Flood,
}

/// Tasks that replay one program.
#[derive(Clone, Debug)]
pub struct Load {
    /// What it is there for.
    pub role: Role,
    /// What each of its tasks does.
    pub bursts: Vec<Burst>,
    /// How many run at once.
    pub tasks: u32,
    /// From 1.
    pub cgroup: u32,
}

/// A host, and what runs on it.
#[derive(Clone, Debug)]
pub struct Mix {
    /// For a table.
    pub name: String,
    /// Each has a ring.
    pub cpus: u32,
    /// What the consumer needs for a call.
    pub consumer_ns: u64,
    /// What a switch costs.
    pub switch_ns: u64,
    /// What runs.
    pub loads: Vec<Load>,
    /// Before anything is measured.
    pub warm_up: Duration,
    /// For how long it then is.
    pub window: Duration,
}

/// A program on a CPU that is so many times as fast as the guest's.
fn at_speed(name: &str, speed: f64) -> Result<Vec<Burst>> {
    let faster = |time_ns: u64| (time_ns as f64 / speed) as u64;
    let scale = |it: Burst| Burst {
        cpu_ns: faster(it.cpu_ns),
        slept_ns: faster(it.slept_ns),
        ..it
    };
    Ok(bursts_of(name)?.into_iter().map(scale).collect())
}

fn mean(bursts: &[Burst], of: fn(&Burst) -> u64) -> f64 {
    bursts.iter().map(of).sum::<u64>() as f64 / bursts.len() as f64
}

/// Between requests, for a service to take a part of the drain, or of a CPU if that is reached first.
fn interval_ns(bursts: &[Burst], consumer_ns: f64, drain_part: f64, cpu_part: f64) -> u64 {
    let for_drain = mean(bursts, |it| it.calls) * consumer_ns / drain_part;
    for_drain.max(mean(bursts, |it| it.cpu_ns) / cpu_part) as u64
}

fn log_uniform(rng: &mut impl Rng, range: Range<f64>) -> f64 {
    rng.gen_range(range.start.ln()..range.end.ln()).exp()
}

fn pick<T: Copy>(rng: &mut impl Rng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there is a choice")
}

impl Mix {
    fn on(name: String, cpus: u32, speed: f64, consumer_ns: f64, loads: Vec<Load>) -> Self {
        let calls_take = |calls: f64| Duration::from_secs_f64(calls * consumer_ns / 1e9);
        Self {
            name,
            cpus,
            consumer_ns: consumer_ns as u64,
            switch_ns: (GUEST_SWITCH_NS / speed) as u64,
            loads,
            warm_up: calls_take(30e3 * f64::from(cpus.div_ceil(4))).max(Duration::from_millis(500)),
            window: calls_take(70e3).max(Duration::from_millis(1000)),
        }
    }

    /// Puts each load in a cgroup of its own.
    pub fn apart(mut self) -> Self {
        (self.loads.iter_mut().zip(1..)).for_each(|(load, cgroup)| load.cgroup = cgroup);
        self
    }

    /// One of those that models are trained on, and rules are tuned on.
    pub fn for_training(seed: u64) -> Result<Self> {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let speed = log_uniform(rng, 0.7..1.5 * REAL_SPEED);
        let consumer_ns = GUEST_CONSUMER_NS / speed * log_uniform(rng, 1.0..8.0);
        let (cpus, workers) = (pick(rng, &[2, 4, 4, 8, 16]), pick(rng, &[1, 1, 2, 4]));

        // Both servers are in Python, so they also stand for faster ones, with shorter requests.
        let mut requests = at_speed(
            pick(rng, &["django", "http-server"]),
            speed * log_uniform(rng, 1.0..60.0),
        )?;
        let (size, wakes) = (log_uniform(rng, 0.1..4.0), rng.gen_range(0..3));
        for request in &mut requests {
            *request = Burst {
                task: 0,
                calls: (request.calls as f64 * size).ceil() as u64,
                wakes,
                ..*request
            };
        }
        let interval_ns = interval_ns(&requests, consumer_ns, log_uniform(rng, 0.02..0.4), 0.3);

        let mut tasks = log_uniform(rng, 4.0..200.0) as u32;
        let flood = match pick(rng, &["find", "find", "postmark", "postmark", "imitator"]) {
            "imitator" => {
                let call_ns = interval_ns as f64 / mean(&requests, |it| it.calls);
                tasks = tasks.max((2.0 * call_ns / consumer_ns) as u32).min(400);
                Vec::from_iter(requests.iter().map(|&it| Burst {
                    slept_ns: interval_ns,
                    ..it
                }))
            }
            name if rng.r#gen() => at_speed(name, speed)?,
            // With its files in the cache, it never sleeps.
            name => {
                let awake = |it: Burst| Burst {
                    slept_ns: 0,
                    wakes: 0,
                    ..it
                };
                let faster = speed * log_uniform(rng, 1.0..4.0);
                at_speed(name, faster)?.into_iter().map(awake).collect()
            }
        };
        let batch = at_speed(pick(rng, &["compile", "archive"]), speed)?;
        let has_one_client = workers == 1 && rng.r#gen();
        let load = |role, bursts, tasks| Load {
            role,
            bursts,
            tasks,
            cgroup: 1,
        };
        let loads = vec![
            load(
                Role::Service {
                    interval_ns,
                    has_one_client,
                },
                requests,
                workers,
            ),
            load(Role::Batch, batch, rng.gen_range(1..=cpus / 2)),
            load(Role::Flood, flood, tasks),
        ];
        let mix = Self::on(
            format!("training mix {seed}"),
            cpus,
            speed,
            consumer_ns,
            loads,
        );
        Ok(if rng.gen_ratio(1, 5) {
            mix.apart()
        } else {
            mix
        })
    }

    /// Those of `cargo xtask bench mixes`. With no CPUs named they are on the guest's four, and otherwise on real ones.
    pub fn for_judging(real_cpus: Option<u32>) -> Result<Vec<Self>> {
        let (cpus, speed) = real_cpus.map_or((4, 1.0), |cpus| (cpus, REAL_SPEED));
        let consumer_ns = real_cpus.map_or(0.7, |_| 4.0) * GUEST_CONSUMER_NS / speed;
        let load = |role, name: &str, tasks| {
            anyhow::Ok(Load {
                role,
                bursts: at_speed(name, speed)?,
                tasks,
                cgroup: 1,
            })
        };
        let service = |name: &str| {
            let on_real_cores = interval_ns(&at_speed(name, speed)?, consumer_ns, 0.15, 0.1);
            let interval_ns = real_cpus.map_or(GUEST_INTERVAL_NS, |_| on_real_cores);
            load(
                Role::Service {
                    interval_ns,
                    has_one_client: true,
                },
                name,
                1,
            )
        };
        let mix = |name: &str, flood: &str, tasks: u32| {
            let flood = load(Role::Flood, flood, tasks * cpus.div_ceil(64))?;
            let loads = vec![
                service("nginx")?,
                service("redis")?,
                load(Role::Batch, "checksum", 1)?,
                flood,
            ];
            anyhow::Ok(Self::on(name.into(), cpus, speed, consumer_ns, loads))
        };
        Ok(vec![
            mix("64 threads, apart", "open", 64)?.apart(),
            mix("64 threads", "open", 64)?,
            mix("200 threads", "open", 200)?,
            mix("64 imitators", "imitate", 64)?,
        ])
    }

    /// How many calls its floods have made, of each load's.
    pub fn flood_calls(&self, calls: &[u64]) -> u64 {
        let floods = self
            .loads
            .iter()
            .zip(calls)
            .filter(|it| it.0.role == Role::Flood);
        floods.map(|it| it.1).sum()
    }
}

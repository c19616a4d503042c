//! The brake on this machine's own cores: `docs/performance.md`.
//!
//! The stand-in records one user id that nothing else has, and discovery is off, so no other process is
//! slowed. The daemon's files and pins are in a mount namespace that ends with the benchmark.

pub mod calm;
mod limit;
mod load;

use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use aegis_bench::spread;
use anyhow::{Result, ensure};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;

use crate::{Child, Collector, Daemon};
pub(crate) use limit::Limit;
pub use load::Load;
use load::{Kind, TIME};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod empty {
    include!(concat!(env!("OUT_DIR"), "/empty.skel.rs"));
}

/// For the daemon to get behind the collector's probe.
const HOOK_DELAY: Duration = Duration::from_millis(600);
const ROUNDS: usize = 5;
const EVENT_TIMES_US: [u64; 3] = [2, 10, 50];
/// Less than fills one ring.
const BACKLOG_EVENTS: u64 = 8000;
/// How much faster than the consumer the service is.
const SERVICE_OUTRUNS_BY: f64 = 1.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Arm {
    Default,
    Fifo,
    Brake,
}

const ARMS: [Arm; 3] = [Arm::Default, Arm::Fifo, Arm::Brake];

/// What one arm has given in one round.
struct Sample {
    dropped: f64,
    flood_time_ratio: f64,
    null_call_ns: f64,
    /// With a hook that does nothing attached too.
    hooked_null_call_ns: f64,
    wake_up_us: [f64; 2],
    red_s: f64,
    compute_cpus: f64,
    consumer_cpus: f64,
    service: [f64; 2],
    service_throttled: f64,
}

pub(crate) fn user() -> u32 {
    0xa000_0000 + std::process::id()
}

/// It gets SIGINT if this process dies.
pub(crate) fn spawn(command: &mut Command) -> Result<Child> {
    // SAFETY: the closure makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGINT)?)) };
    Child::spawn_anywhere(command)
}

fn start(kind: Kind, count: u64) -> Result<Child> {
    let kind = format!("{kind:?}").to_lowercase();
    let words = ["load", &kind, &user().to_string(), &count.to_string()];
    spawn(Command::new(std::env::current_exe()?).args(words))
}

fn figures_of<const N: usize>(load: Child) -> Result<[f64; N]> {
    let output = load.finish_promptly()?;
    let figures: Vec<f64> = output.split_whitespace().flat_map(str::parse).collect();
    Ok(figures[..].try_into()?)
}

pub(crate) fn start_endless_flood() -> Result<Child> {
    start(Kind::Flood, u64::MAX)
}

pub(crate) fn start_daemon(aegis: &Path) -> Result<Daemon> {
    let words = [
        "run",
        "--no-discover",
        "--scheduler=never",
        "--config=/dev/null",
    ];
    Daemon::of(spawn(Command::new(aegis).args(words))?)
}

/// For the daemon's files and pins.
pub(crate) fn enter_own_mounts() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    let mounts = "mount --make-rprivate / && mount -t tmpfs tmpfs /run && \
                  mount -t tmpfs tmpfs /var/lib && mount -t bpf bpf /sys/fs/bpf";
    spawn(Command::new("sh").args(["-c", mounts]))?.finish()
}

/// A stand-in that records every call of the user's.
pub(crate) fn start_recording_all(has_daemon: bool, event_us: u64) -> Result<Collector> {
    let arm = if has_daemon { Arm::Brake } else { Arm::Default };
    let collector = start_collector(arm, event_us, &["--every-call"])?;
    std::thread::sleep(HOOK_DELAY);
    Ok(collector)
}

fn start_collector(arm: Arm, event_us: u64, flags: &[&str]) -> Result<Collector> {
    let class = if arm == Arm::Fifo {
        ["--fifo", "1"]
    } else {
        ["--other", "0"]
    };
    let mut command = Command::new("chrt");
    command.args(class).arg(std::env::current_exe()?);
    command.args([
        "standin",
        "--event-bytes=120",
        &format!("--event-us={event_us}"),
    ]);
    command.arg(format!("--only-user={}", user())).args(flags);
    command.args((arm == Arm::Brake).then_some("--register=live"));
    let mut child = spawn(&mut command)?;
    child.wait_for_output("ready")?;
    Collector::of(child)
}

/// What the consumer needs for an event, with nothing else running.
fn time_alone(event_us: u64) -> Result<Duration> {
    let collector = start_collector(Arm::Default, event_us, &[])?;
    let (before, rounds) = (collector.cpu_time()?, (50 / event_us).max(2));
    for _ in 0..rounds {
        collector.child.signal(Signal::SIGSTOP)?;
        start(Kind::Flood, BACKLOG_EVENTS)?.finish_promptly()?;
        collector.child.signal(Signal::SIGCONT)?;
        collector.drain_promptly()?;
    }
    let counts = collector.counts()?;
    ensure!(counts.drops == 0, "the backlog did not fit");
    Ok((collector.cpu_time()? - before).div_f64(counts.events as f64))
}

fn time_with_empty_hook() -> Result<[f64; 1]> {
    let mut storage = MaybeUninit::uninit();
    let open = empty::EmptySkelBuilder::default().open(&mut storage)?;
    let _hook = open.load()?.progs.empty_exit.attach()?;
    figures_of(start(Kind::Null, 0)?)
}

fn measure(aegis: &Path, arm: Arm, event_us: u64, alone: Duration) -> Result<Sample> {
    let daemon = (arm == Arm::Brake)
        .then(|| start_daemon(aegis))
        .transpose()?;
    let collector = start_collector(arm, event_us, &[])?;
    std::thread::sleep(HOOK_DELAY);
    let [null_call_ns] = figures_of(start(Kind::Null, 0)?)?;
    let [hooked_null_call_ns] = time_with_empty_hook()?;

    let began = Instant::now();
    start(Kind::Flood, TIME.div_duration_f64(alone) as u64)?.finish_promptly()?;
    collector.drain_promptly()?;
    let (flood_time, counts) = (began.elapsed(), collector.counts()?);

    let flood = start_endless_flood()?;
    let wake_up_us = figures_of(start(Kind::Bystander, 0)?)?;
    let (began, before) = (Instant::now(), collector.cpu_time()?);
    let [compute_cpus] = figures_of(start(Kind::Compute, 0)?)?;
    let consumer_cpus = (collector.cpu_time()? - before).div_duration_f64(began.elapsed());
    drop(flood);
    collector.drain_promptly()?;

    let service = start(
        Kind::Service,
        (SERVICE_OUTRUNS_BY / alone.as_secs_f64()) as u64,
    )?;
    let limit = Limit::on(service.pid())?;
    let service = figures_of(service)?;
    let status = daemon.as_ref().map(Daemon::status).transpose()?;
    // Under the brake, a drop in any of the loads counts.
    let judged = if arm == Arm::Brake {
        collector.counts()?
    } else {
        counts
    };
    Ok(Sample {
        dropped: judged.drops as f64,
        flood_time_ratio: flood_time.div_duration_f64(alone.mul_f64(counts.events as f64)),
        null_call_ns,
        hooked_null_call_ns,
        wake_up_us,
        red_s: status.map_or(0.0, |status| status.red_s),
        compute_cpus,
        consumer_cpus,
        service,
        service_throttled: limit.throttled()?,
    })
}

fn print_table(event_us: u64, rounds: &[BTreeMap<Arm, Sample>]) -> Result<()> {
    let cpus = std::thread::available_parallelism()?.get() as f64;
    let left_of = |sample: &Sample| sample.compute_cpus / (cpus - sample.consumer_cpus);
    type Figure<'a> = &'a dyn Fn(&Sample, &Sample) -> f64;
    let rows: [(&str, usize, Figure<'_>); 12] = [
        ("Events dropped", 0, &|it, _| it.dropped),
        ("Flood time / the consumer's own", 2, &|it, _| {
            it.flood_time_ratio
        }),
        ("A null call / the default's", 2, &|it, base| {
            it.null_call_ns / base.null_call_ns
        }),
        ("The same, ns more", 0, &|it, base| {
            it.null_call_ns - base.null_call_ns
        }),
        ("What an empty hook adds to that, ns", 0, &|it, _| {
            it.hooked_null_call_ns - it.null_call_ns
        }),
        ("A real-time wake-up's p99, µs", 0, &|it, _| {
            it.wake_up_us[0]
        }),
        ("Its maximum, µs", 0, &|it, _| it.wake_up_us[1]),
        ("Time at red, s", 2, &|it, _| it.red_s),
        (
            "A computing task's share / the default's",
            2,
            &|it, base| left_of(it) / left_of(base),
        ),
        ("The service's rate / its aim", 2, &|it, _| it.service[0]),
        ("Its CPUs", 2, &|it, _| it.service[1]),
        ("Its periods that are throttled", 2, &|it, _| {
            it.service_throttled
        }),
    ];
    println!(
        "\n| {event_us} µs an event: median (range) | Default | `SCHED_FIFO` consumer | Brake |"
    );
    println!("|---|---|---|---|");
    for (name, decimals, figure) in rows {
        let cell = |arm: Arm| {
            let values = rounds
                .iter()
                .map(|it| figure(&it[&arm], &it[&Arm::Default]));
            spread(values, decimals)
        };
        println!("| {name} | {} |", ARMS.map(cell).join(" | "));
    }
    Ok(())
}

/// Prints a table for each speed of consumer.
pub fn run(aegis: &Path) -> Result<()> {
    enter_own_mounts()?;
    for event_us in EVENT_TIMES_US {
        let round = |number: usize| {
            let (alone, mut arms) = (time_alone(event_us)?, ARMS);
            arms.rotate_left(number % ARMS.len());
            let sample = |arm: Arm| Ok((arm, measure(aegis, arm, event_us, alone)?));
            arms.into_iter().map(sample).collect()
        };
        print_table(
            event_us,
            &(0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?,
        )?;
    }
    Ok(())
}

//! Floods, collector restarts, `stress-ng` and hotplug, for a long time, under one daemon whose scheduler comes and goes.

use std::time::{Duration, Instant};

use aegis_feed::status::Health;
use anyhow::{Context, Result, ensure};

use crate::flood::Work;
use crate::{
    Cgroup, Child, Collector, Daemon, Flood, Trial, hotplug, kernel_complaints, resources,
};

const STRESSORS: [&str; 4] = [
    "--affinity 2 --switch 1",
    "--fork 2 --pipe 1",
    "--mmap 1 --mmap-bytes 8m --cpu 2 --taskset 2",
    "--nice 1 --yield 1 --futex 1",
];
/// From the end of the first collector's life.
const TOLERATED_GROWTH_KIB: u64 = 1024;

fn floods() -> [Flood; 4] {
    [
        Flood::of_processes(288, 300),
        Flood::of_threads(64, 1000),
        Flood {
            work: Work::Spawn,
            ..Flood::of_processes(16, 20)
        },
        Flood {
            work: Work::Map,
            ..Flood::of_threads(16, 1500)
        },
    ]
}

/// The kernel's memory for the scheduler is not in the daemon's size.
fn available_mib() -> Result<u64> {
    let info = std::fs::read_to_string("/proc/meminfo")?;
    let mut words = info.split_whitespace();
    let kib = words
        .find(|&word| word == "MemAvailable:")
        .and(words.next());
    Ok(kib
        .context("/proc/meminfo has no MemAvailable")?
        .parse::<u64>()?
        / 1024)
}

/// One flood, beside a stressor in a cgroup with a limit, while a CPU goes and comes back.
fn round(collector: &Collector, flood: &Flood, stressor: &str) -> Result<()> {
    let tenant = Cgroup::with_own_cpu_share("tenant");
    tenant.set("cpu.max", "150000");
    let _stress = Child::spawn(tenant.command("stress-ng").args(stressor.split(' ')))?;
    let outcome = std::thread::scope(|scope| {
        let hotplug = scope.spawn(|| hotplug(2, Duration::from_secs(3)));
        let outcome = Trial::of(collector, flood);
        hotplug
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            .and(outcome)
    })?;
    println!("    {outcome}, beside stress-ng {stressor}");
    ensure!(outcome.is_lossless(), "events were lost");
    Ok(())
}

/// Fails on a drop, an ejection, a complaint from the kernel, or a daemon that grows.
pub fn run(minutes: u64) -> Result<()> {
    let (daemon, began) = (Daemon::with_only("detach_after = '2s'")?, Instant::now());
    let mut first = None;
    for life in 0.. {
        let collector = Collector::sinsp()?;
        daemon.feed_when(&collector, Health::Healthy)?;
        for (at, flood) in floods().iter().enumerate() {
            round(&collector, flood, STRESSORS[(at + life) % STRESSORS.len()]).with_context(
                || {
                    let log = daemon.child.output().unwrap_or_default();
                    format!("{log}\n{:#?}", daemon.status())
                },
            )?;
        }
        drop(collector);
        let status = daemon.status_when("the feed to go", |status| status.feeds.is_empty())?;
        ensure!(
            status.ejections == 0,
            "it was ejected:\n{}",
            daemon.child.output()?
        );

        let complaints = kernel_complaints()?;
        ensure!(complaints.is_empty(), "the kernel says: {complaints:#?}");

        // The least of a few looks: a search or a client has descriptors for a moment.
        let look = |_| {
            std::thread::sleep(Duration::from_millis(300));
            resources(daemon.child.pid())
                .map(|held| held[1])
                .unwrap_or(usize::MAX)
        };
        let (descriptors, kib) = (
            (0..5).map(look).min().unwrap_or(0),
            daemon.child.resident_kib()?,
        );
        println!(
            "{:4} s: collector {} has ended; the daemon has {kib} KiB and {descriptors} descriptors; the guest has {} MiB available",
            began.elapsed().as_secs(),
            life + 1,
            available_mib()?
        );
        let (first_descriptors, first_kib) = *first.get_or_insert((descriptors, kib));
        ensure!(
            descriptors <= first_descriptors && kib <= first_kib + TOLERATED_GROWTH_KIB,
            "the daemon has grown"
        );
        if began.elapsed().as_secs() >= 60 * minutes {
            break;
        }
    }
    daemon.stop().map(drop)
}

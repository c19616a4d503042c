//! What the daemon costs an idle host, and what a switch costs as tasks and cgroups multiply.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_bench::spread;
use anyhow::{Context, Result};
use libbpf_rs::ProgramType;
use libbpf_rs::query::ProgInfoIter;
use nix::time::{ClockId, clock_gettime};

use crate::{Cgroup, Collector, Daemon, as_real_time};

const ROUNDS: usize = 5;
const WINDOW: Duration = Duration::from_secs(3);
const IDLE_ROUNDS: usize = 3;
const DAEMON_WAKES_PER_S: u32 = 6;
const IDLE_WINDOW: Duration = Duration::from_secs(30);
/// How many cgroups, and how many tasks in each.
const ARMS: [(u32, u32); 3] = [(4, 10), (4, 100), (40, 1)];

/// The time in the scheduler's callbacks, and how many tasks it has put on a CPU.
fn totals() -> Result<(f64, f64)> {
    let callbacks: Vec<_> = ProgInfoIter::default()
        .filter(|program| program.ty == ProgramType::StructOps)
        .collect();
    let running = callbacks
        .iter()
        .find(|program| program.name == "aegis_running");
    let time_ns: u64 = callbacks.iter().map(|program| program.run_time_ns).sum();
    Ok((
        time_ns as f64,
        running.context("the scheduler is not loaded")?.run_cnt as f64,
    ))
}

fn switch_ns((cgroups, tasks): (u32, u32)) -> Result<f64> {
    let cgroups: Vec<_> = (0..cgroups)
        .map(|number| Cgroup::with_own_cpu_share(&format!("pod-{number}")))
        .collect();
    let _tasks = cgroups
        .iter()
        .map(|cgroup| cgroup.compute(tasks))
        .collect::<Result<Vec<_>>>()?;
    as_real_time(|| {
        let before = totals()?;
        std::thread::sleep(WINDOW);
        let after = totals()?;
        Ok((after.0 - before.0) / (after.1 - before.1))
    })
}

/// The share of a CPU that the daemon uses, and that this thread uses meanwhile by waking as often.
fn idle_percents(daemon: &Daemon) -> Result<[f64; 2]> {
    let times = || -> Result<[Duration; 2]> {
        let own = clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID)?;
        Ok([daemon.child.total_cpu_time()?, own.into()])
    };
    let (before, began) = (times()?, Instant::now());
    while began.elapsed() < IDLE_WINDOW {
        std::thread::sleep(Duration::from_secs(1) / DAEMON_WAKES_PER_S);
    }
    let (after, elapsed) = (times()?, began.elapsed());
    Ok([0, 1].map(|which| 100.0 * (after[which] - before[which]).div_duration_f64(elapsed)))
}

/// Prints the figures, and writes them to `costs.md` in a directory.
pub fn run(out: &Path) -> Result<()> {
    let collector = Collector::sinsp()?;
    let daemon = Daemon::beside(&collector)?;
    // Its searches thin out after a collector has started.
    std::thread::sleep(IDLE_WINDOW);
    let idle = (0..IDLE_ROUNDS)
        .map(|_| idle_percents(&daemon))
        .collect::<Result<Vec<_>>>()?;
    let [percent, floor] = [0, 1].map(|which| spread(idle.iter().map(|round| round[which]), 2));
    let megabytes = daemon.child.resident_kib()? as f64 * 1024.0 / 1e6;
    let mut text = format!(
        "On an idle host, the daemon has {megabytes:.1} MB resident, and uses {percent}% of a CPU.\n\
         A thread that wakes as often, and does nothing, uses {floor}%.\n\n"
    );
    print!("{text}");
    drop(collector);

    fs::write("/proc/sys/kernel/bpf_stats_enabled", "1")?;
    let round = |_| ARMS.into_iter().map(switch_ns).collect::<Result<Vec<_>>>();
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    let mut table = String::from(
        "| Cgroups | Tasks | A switch, µs | Over the first row |\n|---|---|---|---|\n",
    );
    for (arm, (cgroups, tasks)) in ARMS.into_iter().enumerate() {
        let time = spread(rounds.iter().map(|round| round[arm] / 1000.0), 1);
        let ratio = spread(rounds.iter().map(|round| round[arm] / round[0]), 2);
        writeln!(
            table,
            "| {cgroups} | {} | {time} | {ratio} |",
            cgroups * tasks
        )?;
    }
    print!("{table}");
    text += &table;
    daemon.stop()?;
    Ok(fs::write(out.join("costs.md"), text)?)
}

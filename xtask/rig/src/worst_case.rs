//! The paper's settings E1 to E6: how long tasks in the slowest queue take, with the others saturated.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use aegis_bench::worst_case::{self, Finishes, SETTINGS, WorstCase};
use aegis_feed::{Client, SOCKET_PATH};
use anyhow::Result;
use nix::time::{ClockId, clock_gettime};

use crate::{Child, Daemon};

const TASKS_IN_FASTER_QUEUE: u32 = 10;
const TASKS_IN_SLOWEST_QUEUE: [u32; 2] = [2, 100];
const ROUNDS: usize = 3;
const WORK: Duration = Duration::from_millis(20);

/// Threads that compute in one queue.
#[derive(clap::Args)]
pub struct Placed {
    /// 0 leaves them to the policy
    queue: usize,
    wait_ns: u64,
    threads: u32,
    /// Each ends after a fixed CPU time, and the time that they all took is printed
    #[arg(long)]
    finite: bool,
}

impl Placed {
    /// Is that process.
    pub fn run(&self) -> Result<()> {
        let daemon = Client::connect(SOCKET_PATH)?;
        if self.queue > 0 {
            daemon.place(self.queue, Duration::from_nanos(self.wait_ns))?;
        }
        let is_done = || {
            clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID)
                .is_ok_and(|time| Duration::from(time) >= WORK)
        };
        let work = || {
            while !(self.finite && is_done()) {
                (0..20_000).for_each(|step| _ = std::hint::black_box(step));
            }
        };
        let began = Instant::now();
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..self.threads).map(|_| scope.spawn(work)).collect();
            println!("started");
            while !threads.iter().all(|thread| thread.is_finished()) {
                std::thread::sleep(Duration::from_millis(20));
                // It closes a connection that is silent.
                daemon.status()?;
            }
            println!("{}", began.elapsed().as_secs_f64());
            Ok(())
        })
    }
}

/// With `is_placed` false, the same tasks take turns in the primary queue.
fn finish_time_s(waits_ns: &[u64], tasks: u32, is_placed: bool) -> Result<f64> {
    let start = |index: usize, threads: u32, flags: &[&str]| {
        let words = [
            if is_placed { index as u64 + 1 } else { 0 },
            waits_ns[index],
            threads.into(),
        ];
        let mut child = Child::spawn(
            Command::new("aegis-rig")
                .arg("placed")
                .args(words.map(|it| it.to_string()))
                .args(flags),
        )?;
        child.wait_for_output("started").map(|()| child)
    };
    let slowest = waits_ns.len() - 1;
    let _others = (0..slowest)
        .map(|index| start(index, TASKS_IN_FASTER_QUEUE, &[]))
        .collect::<Result<Vec<_>>>()?;
    let mut timed = start(slowest, tasks, &["--finite"])?;
    timed.finish()?;
    Ok(timed.output()?.lines().last().unwrap_or_default().parse()?)
}

/// Runs one setting.
pub(crate) fn measure(waits_ns: &[u64]) -> Result<WorstCase> {
    println!("The worst case, with waiting times of {waits_ns:?} ns");
    let daemon = Daemon::with_config(&format!("queues = {}", waits_ns.len()))?;
    let finishes = |tasks: u32| {
        let round = |_| {
            let time_s = finish_time_s(waits_ns, tasks, true)?;
            Ok((time_s, finish_time_s(waits_ns, tasks, false)?))
        };
        let (times_s, round_robin_s) = (0..ROUNDS).map(round).collect::<Result<_>>()?;
        Ok(Finishes {
            tasks,
            times_s,
            round_robin_s,
        })
    };
    let all = TASKS_IN_SLOWEST_QUEUE
        .into_iter()
        .map(finishes)
        .collect::<Result<_>>()?;
    daemon.stop()?;
    Ok(WorstCase::new(waits_ns, all))
}

/// Prints the figures, and writes them to `worst-case.md` in a directory.
pub fn run(out: &Path) -> Result<()> {
    let cases = SETTINGS
        .into_iter()
        .map(measure)
        .collect::<Result<Vec<_>>>()?;
    let table = worst_case::table(&cases);
    print!("\n{table}");
    Ok(fs::write(out.join("worst-case.md"), table)?)
}

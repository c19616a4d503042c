//! The loads. Each is a process of the recorded user's, and prints its figures in one line.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::libc;
use nix::time::ClockId;
use nix::unistd::{Uid, getpgid, getppid, setuid};

use crate::bench::latency;
use crate::wait::set_class;

/// How long those that measure do so.
pub const TIME: Duration = Duration::from_secs(2);
pub const THREADS_FOR_EACH_CPU: u64 = 4;
/// No load outlasts a benchmark that has died by more than this.
const LONGEST_LIFE_S: u32 = 30;
const NULL_CALLS: u32 = 2_000_000;
const NAP: Duration = Duration::from_millis(1);
const BATCH_PERIOD: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Kind {
    /// Makes `count` events, from several threads for each CPU
    Flood,
    /// Prints the nanoseconds of a call that makes no event
    Null,
    /// Naps as a real-time task, and prints how late it wakes, in microseconds: the p99, and the most
    Bystander,
    /// Prints how much of a CPU it gets
    Compute,
    /// Tries for `count` events a second. Prints the part of them that it made, and its part of a CPU
    Service,
    /// Prints the seconds of a round trip through two pipes
    Pipe,
    /// The same, through a Unix socket
    Socket,
}

/// One of the benchmark's loads.
#[derive(clap::Args)]
pub struct Load {
    kind: Kind,
    user: u32,
    count: u64,
}

fn make_events(count: u64) {
    (0..count).for_each(|_| _ = black_box(getpgid(None)));
}

/// Repeats `work` for [`TIME`], and returns the part of a CPU that this took.
fn repeat(mut work: impl FnMut(Instant)) -> Result<f64> {
    let cpu_time = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
    let (began, before) = (Instant::now(), cpu_time()?);
    while began.elapsed() < TIME {
        work(began);
    }
    Ok((cpu_time()? - before).div_duration_f64(began.elapsed()))
}

impl Load {
    /// Is the load.
    pub fn run(&self) -> Result<()> {
        nix::unistd::alarm::set(LONGEST_LIFE_S);
        if matches!(self.kind, Kind::Bystander) {
            set_class(libc::SCHED_FIFO, 50)?;
        }
        setuid(Uid::from_raw(self.user))?;
        match self.kind {
            Kind::Flood => {
                let threads =
                    THREADS_FOR_EACH_CPU * std::thread::available_parallelism()?.get() as u64;
                std::thread::scope(|scope| {
                    (0..threads)
                        .for_each(|_| drop(scope.spawn(|| make_events(self.count / threads))))
                });
            }
            Kind::Null => {
                let began = Instant::now();
                (0..NULL_CALLS).for_each(|_| _ = black_box(getppid()));
                println!(
                    "{}",
                    began.elapsed().as_nanos() as f64 / f64::from(NULL_CALLS)
                );
            }
            Kind::Bystander => {
                let mut delays = Vec::new();
                repeat(|_| {
                    let due = Instant::now() + NAP;
                    std::thread::sleep(NAP);
                    delays.push(due.elapsed().as_micros());
                })?;
                delays.sort();
                println!(
                    "{} {}",
                    delays[delays.len() * 99 / 100],
                    delays[delays.len() - 1]
                );
            }
            Kind::Pipe => latency::run(aegis_bench::Load::Pipe)?,
            Kind::Socket => latency::run(aegis_bench::Load::Socket)?,
            Kind::Compute => println!("{}", repeat(|_| {})?),
            Kind::Service => {
                let (batch, mut batches) = (self.count as f64 * BATCH_PERIOD.as_secs_f64(), 0);
                let cpu = repeat(|began| {
                    make_events(batch as u64);
                    batches += 1;
                    std::thread::sleep((BATCH_PERIOD * batches).saturating_sub(began.elapsed()));
                })?;
                println!("{} {cpu}", (BATCH_PERIOD * batches).div_duration_f64(TIME));
            }
        }
        Ok(())
    }
}

//! The loads that are latencies. Each is a process that prints its figure, in seconds.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use aegis_bench::{Load, Spread};
use anyhow::{Context, Result, bail};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, getppid};

/// An operation without pause is a flood, whose pace is the consumer's. Short bursts show its own cost.
const BURSTS: usize = 21;
const PAUSE: Duration = Duration::from_millis(40);
/// With much shorter ones, an emulated bystander makes more events than any task of the flood.
const NAP: Duration = Duration::from_millis(20);
const WATCH: Duration = Duration::from_secs(5);

/// The median, over the bursts, of the time for one operation.
fn in_bursts(length: u32, mut operation: impl FnMut() -> Result<()>) -> Result<f64> {
    let burst = |_| {
        std::thread::sleep(PAUSE);
        let began = Instant::now();
        (0..length).try_for_each(|_| operation())?;
        Ok(began.elapsed().as_secs_f64() / f64::from(length))
    };
    let times = (0..BURSTS).map(burst).collect::<Result<Vec<_>>>()?;
    Ok(Spread::of(times).context("there was no burst")?.median)
}

fn in_child(work: impl FnOnce()) -> Result<Pid> {
    // SAFETY: this process has one thread, so the child may do anything that it could.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return Ok(child);
    }
    work();
    // SAFETY: it ends the process, and touches no memory.
    unsafe { nix::libc::_exit(0) }
}

/// Each end is what it reads from, and what it writes to.
fn round_trips<R: Read, W: Write>(mut ours: (R, W), mut theirs: (R, W)) -> Result<f64> {
    const GO_ON: [u8; 1] = [1];
    let echo = in_child(|| {
        let mut byte = [0];
        while theirs.0.read_exact(&mut byte).is_ok()
            && byte == GO_ON
            && theirs.1.write_all(&byte).is_ok()
        {}
    })?;
    drop(theirs);
    let time_s = in_bursts(50, || {
        ours.1.write_all(&GO_ON)?;
        Ok(ours.0.read_exact(&mut [0])?)
    });
    ours.1.write_all(&[0])?;
    waitpid(echo, None)?;
    time_s
}

/// The 99th percentile of how late a task that only naps is woken.
pub(crate) fn wake_up_delay(nap: Duration, is_over: impl Fn() -> bool) -> Duration {
    let mut delays = Vec::new();
    while delays.is_empty() || !is_over() {
        let began = Instant::now();
        std::thread::sleep(nap);
        delays.push(began.elapsed().saturating_sub(nap));
    }
    delays.sort();
    delays[delays.len() * 99 / 100]
}

/// Is that process.
pub fn run(load: Load) -> Result<()> {
    let time_s = match load {
        Load::Call => in_bursts(500, || {
            std::hint::black_box(getppid());
            Ok(())
        })?,
        Load::Fork => in_bursts(4, || Ok(waitpid(in_child(|| ())?, None).map(drop)?))?,
        Load::Exec => in_bursts(2, || {
            Ok(Command::new("/usr/bin/true").status().map(drop)?)
        })?,
        Load::Create => in_bursts(50, || {
            File::create("created")?;
            Ok(fs::remove_file("created")?)
        })?,
        Load::Pipe => {
            let (there, back) = (io::pipe()?, io::pipe()?);
            round_trips((back.0, there.1), (there.0, back.1))?
        }
        Load::Socket => {
            let (ours, theirs) = UnixStream::pair()?;
            round_trips((&ours, &ours), (&theirs, &theirs))?
        }
        Load::WakeUp => {
            let began = Instant::now();
            wake_up_delay(NAP, || began.elapsed() >= WATCH).as_secs_f64()
        }
        _ => bail!("{load} is not a latency"),
    };
    println!("{time_s}");
    Ok(())
}

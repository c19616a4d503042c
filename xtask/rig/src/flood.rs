//! Floods: processes and threads that walk a directory tree, and open each file in it.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use nix::libc;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::wait::{WaitStatus, wait};
use nix::unistd::{ForkResult, Pid, fork};
use tempfile::NamedTempFile;

use crate::child::{Child, NOBODY, in_guest};
use crate::no_calls;

const TREE: &str = "/tmp/flood-tree";
const DIRECTORIES: u32 = 10;
const FILES_IN_EACH: u32 = 20;

/// What a flood does for each file.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Work {
    /// Opens it
    Open,
    /// Opens it, and yields the CPU
    Yield,
    /// Opens it, and maps and touches some memory
    Map,
    /// Opens it, and starts a process that ends at once
    Spawn,
    /// Opens it, after starting processes that each inherit thousands of open files
    Inherit,
    /// Starts such a process instead
    Costly,
    /// Opens it, and sleeps for a millisecond
    Nap,
    /// Opens it, and sleeps after every fourth, as a service does between requests
    Imitate,
    /// Opens a file of its own instead, which wakes a thread that then takes its CPU
    Switch,
    /// Makes a call that the stand-in ignores, and nothing else
    Ignored,
    /// Touches a fresh page instead
    Fault,
    /// Has a long call touch one
    FaultInCalls,
    /// Takes a signal instead, with no call
    Signal,
    /// Starts a thread instead, and at the end has them all killed on one CPU
    Die,
    /// Has one of io_uring's threads issue a request instead
    Submit,
}

impl Work {
    fn after_open(self, opened: u32) -> io::Result<()> {
        match self {
            Self::Yield => std::thread::yield_now(),
            Self::Nap => std::thread::sleep(std::time::Duration::from_millis(1)),
            Self::Imitate if opened % 4 == 3 => {
                std::thread::sleep(std::time::Duration::from_millis(10))
            }
            Self::Map => memmap2::MmapMut::map_anon(1 << 16)?[0] = 1,
            Self::Spawn => drop(Command::new("/usr/bin/true").status()?),
            _ => {}
        }
        Ok(())
    }
}

/// A flood's shape.
#[derive(Clone, Debug, clap::Args)]
pub struct Flood {
    /// How many processes flood
    #[arg(long)]
    pub processes: u32,
    /// How many threads each has
    #[arg(long, default_value_t = 1)]
    pub threads: u32,
    /// How many files each thread opens
    #[arg(long, default_value_t = u32::MAX)]
    pub opens: u32,
    /// What it does for each
    #[arg(long, default_value = "open")]
    pub work: Work,
    /// A directory in which each thread opens a canary, partway through
    #[arg(long)]
    pub canaries: Option<PathBuf>,
}

fn plant_tree() -> io::Result<()> {
    for directory in (0..DIRECTORIES).map(|number| Path::new(TREE).join(number.to_string())) {
        if !directory.exists() {
            fs::create_dir_all(&directory)?;
            for file in 0..FILES_IN_EACH {
                File::create(directory.join(format!("file-{file}")))?;
            }
        }
    }
    Ok(())
}

/// A reschedule is due at the end of each call, since any thread that wakes preempts one in `SCHED_IDLE`.
fn open_and_be_preempted(walker: u32, opens: u32) -> io::Result<()> {
    let mut cpu = CpuSet::new();
    cpu.set(walker as usize % std::thread::available_parallelism()?)?;
    sched_setaffinity(Pid::from_raw(0), &cpu)?;
    let (file, watcher) = (NamedTempFile::new()?, Inotify::init(InitFlags::empty())?);
    watcher.add_watch(file.path(), AddWatchFlags::IN_OPEN)?;
    std::thread::spawn(move || while watcher.read_events().is_ok() {});
    crate::wait::set_class(libc::SCHED_IDLE, 0)?;
    (0..opens).try_for_each(|_| File::open(&file).map(drop))
}

/// Few events, and costly ones: for each new process, the Falco libraries copy its parent's table of files.
fn with_many_files(processes: u32, start: fn() -> io::Result<()>) -> io::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let files = (0..4000).map(|_| File::open("/dev/null"));
    let _open: Vec<File> = files.collect::<io::Result<_>>()?;
    (0..processes).try_for_each(|_| start())
}

fn fork_and_wait() -> io::Result<()> {
    // SAFETY: the child only ends, by a call that is safe whatever other threads were doing.
    unsafe {
        if let ForkResult::Child = fork()? {
            libc::_exit(0);
        }
    }
    Ok(wait().map(drop)?)
}

/// A directory that the unprivileged user can make files in.
pub fn open_directory() -> Result<tempfile::TempDir> {
    let permissions = fs::Permissions::from_mode(0o777);
    let directory = tempfile::tempdir()?;
    fs::set_permissions(directory.path(), permissions)?;
    Ok(directory)
}

impl Flood {
    /// Processes with one thread each.
    pub fn of_processes(processes: u32, opens: u32) -> Self {
        Self {
            processes,
            threads: 1,
            opens,
            work: Work::Open,
            canaries: None,
        }
    }

    /// One process with many threads.
    pub fn of_threads(threads: u32, opens: u32) -> Self {
        Self {
            threads,
            ..Self::of_processes(1, opens)
        }
    }

    /// Processes that go on until they are killed.
    pub fn endless(processes: u32) -> Self {
        Self::of_processes(processes, u32::MAX)
    }

    /// Starts the flood, as an unprivileged user, and returns once every process exists.
    pub fn start(&self) -> Result<Child> {
        self.start_from(Command::new("aegis-rig"))
    }

    /// The same, given a command that runs `aegis-rig`.
    pub fn start_from(&self, mut command: Command) -> Result<Child> {
        plant_tree()?;
        command.arg("flood").uid(NOBODY).gid(NOBODY).args([
            format!("--processes={}", self.processes),
            format!("--threads={}", self.threads),
            format!("--opens={}", self.opens),
            format!("--work={:?}", self.work).to_lowercase(),
        ]);
        if let Some(directory) = &self.canaries {
            command.arg("--canaries").arg(directory);
        }
        let mut child = Child::spawn(&mut command)?;
        child.wait_for_output("flooding")?;
        Ok(child)
    }

    /// Is the flood. Its processes all start at one moment.
    pub fn run(&self) -> Result<()> {
        in_guest()?;
        let (mut gate, opener) = io::pipe()?;
        for process in 0..self.processes {
            // SAFETY: this process has one thread, so the child may do anything that it could.
            if let ForkResult::Child = unsafe { fork() }? {
                drop(opener);
                gate.read_to_end(&mut Vec::new())?;
                return self.run_process(process);
            }
        }
        println!("flooding");
        drop(opener);
        for _ in 0..self.processes {
            let status = wait()?;
            ensure!(
                matches!(status, WaitStatus::Exited(_, 0)),
                "a process failed: {status:?}"
            );
        }
        Ok(())
    }

    fn run_process(&self, process: u32) -> Result<()> {
        let first = process * self.threads;
        let gate = std::sync::Barrier::new(self.threads as usize);
        let walk = |walker: u32| {
            gate.wait();
            self.walk(walker)
        };
        std::thread::scope(|scope| {
            let others: Vec<_> = (1..self.threads)
                .map(|thread| scope.spawn(move || walk(first + thread)))
                .collect();
            walk(first)?;
            others.into_iter().try_for_each(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|_| Err(io::Error::other("a thread panicked")))
            })
        })?;
        Ok(())
    }

    fn walk(&self, walker: u32) -> io::Result<()> {
        match self.work {
            Work::Ignored => {
                (0..self.opens).for_each(|_| _ = nix::unistd::getppid());
                Ok(())
            }
            Work::Switch => open_and_be_preempted(walker, self.opens),
            Work::Inherit => with_many_files(100, || Work::Spawn.after_open(0))
                .and_then(|()| self.walk_tree(walker)),
            Work::Costly => with_many_files(self.opens, fork_and_wait),
            Work::Fault => no_calls::fault(self.opens),
            Work::FaultInCalls => no_calls::fault_in_calls(self.opens),
            Work::Signal => no_calls::take_signals(self.opens),
            Work::Die => no_calls::die(self.opens),
            Work::Submit => no_calls::submit(self.opens),
            Work::Open | Work::Yield | Work::Nap | Work::Imitate | Work::Map | Work::Spawn => {
                self.walk_tree(walker)
            }
        }
    }

    fn walk_tree(&self, walker: u32) -> io::Result<()> {
        // Spread over the whole flood.
        let canary_at = (u64::from(self.opens) * u64::from(walker % 97 + 1) / 98) as u32;
        let mut opened = 0;
        loop {
            for directory in fs::read_dir(TREE)? {
                for file in fs::read_dir(directory?.path())? {
                    if opened == self.opens {
                        return Ok(());
                    }
                    if let Some(canaries) = self.canaries.as_ref().filter(|_| opened == canary_at) {
                        File::create(canaries.join(format!("canary-flood-{walker}")))?;
                    }
                    let file = File::open(file?.path())?;
                    self.work.after_open(opened)?;
                    // Dropping the file would add a call in a debug build, and change the load.
                    nix::unistd::close(file)?;
                    opened += 1;
                }
            }
        }
    }
}

//! A process that the rig has started.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getpgid};
use tempfile::NamedTempFile;

use crate::wait::wait_for;

/// The unprivileged user that floods run as.
pub const NOBODY: u32 = 65534;

/// Fails outside the guest: floods and schedulers must not run unasked on anyone's own machine.
pub fn in_guest() -> Result<()> {
    let is_guest = std::env::var_os("AEGIS_GUEST").is_some();
    ensure!(
        is_guest,
        "this runs only in the test guest; use `cargo xtask`"
    );
    Ok(())
}

/// A thread that has been joined stays listed for a moment, with `PF_EXITING` in its flags.
fn is_live(thread: &fs::DirEntry) -> bool {
    const PF_EXITING: u32 = 4;
    let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
    let mut fields = stat
        .rsplit(')')
        .next()
        .unwrap_or_default()
        .split_whitespace();
    let flags = fields.nth(6).and_then(|flags| flags.parse::<u32>().ok());
    flags.is_some_and(|flags| flags & PF_EXITING == 0)
}

/// How many threads, descriptors and mapped BPF maps a process has.
pub fn resources(pid: u32) -> Result<[usize; 3]> {
    let list = |folder: &str| fs::read_dir(format!("/proc/{pid}/{folder}"));
    let threads = list("task")?.flatten().filter(is_live).count();
    let mappings = fs::read_to_string(format!("/proc/{pid}/maps"))?;
    Ok([
        threads,
        list("fd")?.count(),
        mappings.matches("bpf-map").count(),
    ])
}

/// Leads a process group, which is killed when this is dropped. Its output goes to a file.
pub struct Child {
    process: std::process::Child,
    output: NamedTempFile,
}

impl Child {
    /// Starts the command.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        in_guest()?;
        Self::spawn_anywhere(command)
    }

    /// The same, for a command that is safe on any machine.
    pub(crate) fn spawn_anywhere(command: &mut Command) -> Result<Self> {
        let output = tempfile::Builder::new().append(true).tempfile()?;
        let file = output.as_file();
        command
            .stdout(file.try_clone()?)
            .stderr(file.try_clone()?)
            .process_group(0);
        let process = command
            .spawn()
            .with_context(|| format!("cannot run {command:?}"))?;
        Ok(Self { process, output })
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// It and its descendants, the youngest first.
    pub fn group(&self) -> Result<Vec<u32>> {
        let names = fs::read_dir("/proc")?
            .flatten()
            .map(|entry| entry.file_name());
        let mut pids: Vec<u32> = names
            .filter_map(|name| name.to_str()?.parse().ok())
            .collect();
        pids.retain(|&pid| {
            getpgid(Some(Pid::from_raw(pid as i32))) == Ok(Pid::from_raw(self.pid() as i32))
        });
        pids.reverse();
        Ok(pids)
    }

    /// Signals them all, as a service manager or a terminal does.
    pub fn signal_group(&self, signal: Signal) -> Result<()> {
        Ok(killpg(Pid::from_raw(self.pid() as i32), signal)?)
    }

    /// Signals the process, and not its children.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid() as i32), signal)?)
    }

    /// All that it has printed.
    pub fn output(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.output.path())?).into_owned())
    }

    /// Whether it is still there.
    pub fn is_running(&mut self) -> Result<bool> {
        Ok(self.process.try_wait()?.is_none())
    }

    /// Waits for it to exit.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to exit", || Ok(self.process.try_wait()?))
    }

    /// Waits for it to exit with success.
    pub fn finish(&mut self) -> Result<()> {
        let status = self.wait()?;
        ensure!(
            status.success(),
            "it failed ({status}):\n{}",
            self.output()?
        );
        Ok(())
    }

    /// The same, but returns the moment that it has exited, with its output.
    pub(crate) fn finish_promptly(mut self) -> Result<String> {
        self.process.wait()?;
        self.finish()?;
        self.output()
    }

    /// Waits for it to print `text`.
    pub fn wait_for_output(&mut self, text: &str) -> Result<()> {
        self.wait_for_any_output(&[text])
    }

    /// Waits for it to print one of these.
    pub(crate) fn wait_for_any_output(&mut self, texts: &[&str]) -> Result<()> {
        let found = wait_for(&format!("{texts:?}"), || {
            let (is_running, output) = (self.is_running()?, self.output()?);
            let found = texts.iter().any(|text| output.contains(text));
            ensure!(
                found || is_running,
                "the process has ended ({})",
                self.wait()?
            );
            Ok(found.then_some(()))
        });
        found.with_context(|| self.output().unwrap_or_default())
    }

    /// Its resident memory.
    pub fn resident_kib(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let size = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        Ok(size.context("it has no memory")?.trim().parse()?)
    }

    /// The time that all its threads have spent on a CPU.
    pub fn total_cpu_time(&self) -> Result<Duration> {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.pid() as i32))?;
        Ok(clock.now()?.into())
    }

    /// The time that its first thread has spent on a CPU.
    pub fn cpu_time(&self) -> Result<Duration> {
        let fields = fs::read_to_string(format!("/proc/{}/schedstat", self.pid()))?;
        let nanos = fields.split(' ').next().unwrap_or_default().parse()?;
        Ok(Duration::from_nanos(nanos))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Once reaped, its id may be another's. Until then the group is still ours.
        if self.is_running().unwrap_or(false) {
            let group = Pid::from_raw(self.pid() as i32);
            let _ = killpg(group, Signal::SIGKILL);
            let _ = self.process.wait();
            // The guest's init reaps the orphans. The next test must not meet them.
            let _ = wait_for("a process group to end", || Ok(killpg(group, None).err()));
        }
    }
}

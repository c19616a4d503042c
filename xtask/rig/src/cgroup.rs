//! A cgroup that lasts until it is dropped.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::{Child, in_guest, wait_for};

const ROOT: &str = "/sys/fs/cgroup";
const CONTROLLERS: &str = "cgroup.subtree_control";

/// Its methods panic: only a fault in the guest makes them fail.
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// With no controller. The name may be a path below another cgroup.
    pub fn new(name: &str) -> Self {
        in_guest().unwrap();
        let path = Path::new(ROOT).join(name);
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    /// With the CPU controller on, for it and its siblings, until the last of them is dropped.
    pub fn with_own_cpu_share(name: &str) -> Self {
        let cgroup = Self::new(name);
        fs::write(cgroup.0.with_file_name(CONTROLLERS), "+cpu").unwrap();
        cgroup
    }

    /// Writes one of its files.
    pub fn set(&self, file: &str, value: impl ToString) {
        fs::write(self.0.join(file), value.to_string()).unwrap();
    }

    /// The CPU time of all that has run in it.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(self.0.join("cpu.stat"))?;
        let usage = stat
            .lines()
            .find_map(|line| line.strip_prefix("usage_usec "));
        Ok(Duration::from_micros(
            usage.context("it has no usage")?.parse()?,
        ))
    }

    /// A command that runs in this cgroup.
    pub fn command(&self, program: &str) -> Command {
        let procs = File::options()
            .write(true)
            .open(self.0.join("cgroup.procs"))
            .unwrap();
        let mut command = Command::new(program);
        // SAFETY: the closure makes one system call, and allocates nothing.
        unsafe { command.pre_exec(move || (&procs).write_all(b"0")) };
        command
    }

    /// Starts so many threads in it that only compute.
    pub fn compute(&self, threads: u32) -> Result<Child> {
        let mut child = Child::spawn(
            self.command("aegis-rig")
                .args(["compute", &format!("--threads={threads}")]),
        )?;
        child.wait_for_output("computing").map(|()| child)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = wait_for("a cgroup to empty", || Ok(fs::remove_dir(&self.0).ok()));
        let mut siblings = fs::read_dir(self.0.with_file_name(""))
            .into_iter()
            .flatten()
            .flatten();
        if !siblings.any(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())) {
            let _ = fs::write(self.0.with_file_name(CONTROLLERS), "-cpu");
        }
    }
}

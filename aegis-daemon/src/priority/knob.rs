//! The settings that decide how much CPU a process gets: how to read each, and how to write it.

use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};

use nix::errno::Errno;
use nix::libc;
use procfs::process::{Process, Stat};
use serde::{Deserialize, Serialize};

use super::policy;
use crate::cgroups;

pub const LEAST_NICE: i32 = -20;
const GREATEST_WEIGHT: i32 = 10_000;
const GREATEST_SHARES: i32 = 262_144;

/// A thread. An id can be used again, but not by one that started at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Thread {
    id: i32,
    started_ticks: u64,
}

impl From<&Stat> for Thread {
    fn from(stat: &Stat) -> Self {
        Self {
            id: stat.pid,
            started_ticks: stat.starttime,
        }
    }
}

impl Thread {
    pub fn of(id: i32) -> Option<Self> {
        Some((&Process::new(id).ok()?.stat().ok()?).into())
    }

    fn live_id(self) -> Option<i32> {
        (Self::of(self.id) == Some(self)).then_some(self.id)
    }

    fn policy(self) -> Option<i32> {
        policy::of(self.live_id()?).ok()
    }

    /// Changes only these bits of it.
    fn set_policy(self, bits: i32, value: i32) -> io::Result<()> {
        policy::set(self.id, policy::of(self.id)? & !bits | value & bits)
    }
}

/// One setting. A later release reads these from an earlier one's journal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Knob {
    /// Keeps the thread's children from inheriting its nice value.
    ResetOnFork(Thread),
    Nice(Thread),
    /// Raised, it is `SCHED_DEADLINE`. That is the only one of these that a `cpu.max` does not hold.
    Policy(Thread),
    /// The nice value of a process's session, by which the kernel weighs it in the root cgroup.
    Autogroup(Thread),
    /// `cpu.weight`, of the cgroup with this path.
    Weight(PathBuf),
    /// Its counterpart in cgroup v1.
    Shares(PathBuf),
}

/// Of the calling thread if `id` is 0.
pub fn set_nice(id: i32, nice: i32) -> io::Result<()> {
    // SAFETY: takes no pointer.
    let outcome = unsafe { libc::setpriority(libc::PRIO_PROCESS, id as libc::id_t, nice) };
    Ok(Errno::result(outcome).map(drop)?)
}

/// Of a thread that is there. Unlike a look in `/proc`, this is a call that collectors seldom record.
fn nice_of(id: i32) -> Option<i32> {
    // SAFETY: takes no pointer.
    let value = unsafe { libc::syscall(libc::SYS_getpriority, libc::PRIO_PROCESS, id) };
    (value > 0).then(|| 20 - value as i32)
}

/// Sets a thread's nice value to what it is, for the default scheduler to learn of it. The kernel skips that,
/// so it goes by way of another.
pub fn renew_weight(id: i32) {
    if let Some(nice) = nice_of(id) {
        let other = nice + if nice == LEAST_NICE { 1 } else { -1 };
        // It fails for a thread that has gone, or without CAP_SYS_NICE.
        let _ = set_nice(id, other).and_then(|()| set_nice(id, nice));
    }
}

/// Its name and its nice value. A process that is in none has an empty file.
pub fn autogroup_of(pid: i32) -> Option<(String, i32)> {
    let text = fs::read_to_string(format!("/proc/{pid}/autogroup")).ok()?;
    let (name, nice) = text.trim().split_once(" nice ")?;
    Some((name.into(), nice.parse().ok()?))
}

/// A collector's container may be able to write the journal, so a path from there must stay in the tree.
pub fn file_of(cgroup: &Path, tree: &str, name: &str) -> io::Result<PathBuf> {
    let mut parts = cgroup.components();
    match parts.all(|part| matches!(part, Component::Normal(_))) {
        true => Ok(Path::new(cgroups::ROOT).join(tree).join(cgroup).join(name)),
        false => Err(io::ErrorKind::InvalidInput.into()),
    }
}

impl Knob {
    /// The value that gives the most CPU.
    pub fn raised(&self) -> i32 {
        match self {
            Self::ResetOnFork(_) => libc::SCHED_RESET_ON_FORK,
            Self::Nice(_) | Self::Autogroup(_) => LEAST_NICE,
            Self::Policy(_) => libc::SCHED_DEADLINE,
            Self::Weight(_) => GREATEST_WEIGHT,
            Self::Shares(_) => GREATEST_SHARES,
        }
    }

    /// `None` if what it belongs to has gone.
    pub fn read(&self) -> Option<i32> {
        let number_in =
            |path: io::Result<PathBuf>| fs::read_to_string(path.ok()?).ok()?.trim().parse().ok();
        match self {
            Self::ResetOnFork(thread) => Some(thread.policy()? & libc::SCHED_RESET_ON_FORK),
            Self::Policy(thread) => Some(thread.policy()? & !libc::SCHED_RESET_ON_FORK),
            Self::Nice(thread) => {
                let stat = Process::new(thread.id).ok()?.stat().ok()?;
                (stat.starttime == thread.started_ticks).then_some(stat.nice as i32)
            }
            Self::Autogroup(process) => Some(autogroup_of(process.live_id()?)?.1),
            Self::Weight(cgroup) => number_in(file_of(cgroup, "", "cpu.weight")),
            Self::Shares(cgroup) => number_in(file_of(cgroup, "cpu", "cpu.shares")),
        }
    }

    /// For one that has just been read.
    pub fn write(&self, value: i32) -> io::Result<()> {
        let path = match self {
            Self::ResetOnFork(thread) => {
                return thread.set_policy(libc::SCHED_RESET_ON_FORK, value);
            }
            Self::Policy(thread) => return thread.set_policy(!libc::SCHED_RESET_ON_FORK, value),
            Self::Nice(thread) => return set_nice(thread.id, value),
            Self::Autogroup(process) => format!("/proc/{}/autogroup", process.id).into(),
            Self::Weight(cgroup) => file_of(cgroup, "", "cpu.weight")?,
            Self::Shares(cgroup) => file_of(cgroup, "cpu", "cpu.shares")?,
        };
        fs::write(path, value.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_leaves_the_tree_and_a_thread_that_has_gone_are_not_read() {
        for path in ["/tmp", "../../../tmp"] {
            assert!(file_of(Path::new(path), "", "cpu.weight").is_err());
        }
        let mut thread = Thread::of(std::process::id() as i32).unwrap();
        assert!(Knob::Nice(thread).read().is_some());
        thread.started_ticks += 1;
        assert_eq!(Knob::Nice(thread).read(), None);
    }
}

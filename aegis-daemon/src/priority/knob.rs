//! The settings that decide how much CPU a process gets, none of which lifts a `cpu.max`.

use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};

use nix::errno::Errno;
use nix::libc;
use procfs::process::Process;
use serde::{Deserialize, Serialize};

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

impl Thread {
    fn of(id: i32) -> Option<Self> {
        let started_ticks = Process::new(id).ok()?.stat().ok()?.starttime;
        Some(Self { id, started_ticks })
    }

    fn live_id(self) -> io::Result<i32> {
        match Self::of(self.id) == Some(self) {
            true => Ok(self.id),
            false => Err(io::ErrorKind::NotFound.into()),
        }
    }
}

/// One setting. A later release reads these from an earlier one's journal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Knob {
    /// Keeps the thread's children from inheriting its nice value.
    ResetOnFork(Thread),
    Nice(Thread),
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

/// Sets each thread's nice value to what it is. The kernel skips that, so it goes by way of another.
pub fn set_nice_again(pid: u32) {
    let threads = Process::new(pid as i32).and_then(|process| process.tasks());
    let threads = threads.into_iter().flatten().flatten();
    for stat in threads.filter_map(|thread| thread.stat().ok()) {
        let nice = stat.nice as i32;
        let other = nice + if nice == LEAST_NICE { 1 } else { -1 };
        // It fails for a thread that has gone, or where Aegis could never have raised it.
        let _ = set_nice(stat.pid, other).and_then(|()| set_nice(stat.pid, nice));
    }
}

/// With `SCHED_RESET_ON_FORK`, if it is set.
fn policy_of(id: i32) -> io::Result<i32> {
    // SAFETY: takes no pointer.
    Ok(Errno::result(unsafe { libc::sched_getscheduler(id) })?)
}

/// Its name and its nice value. A process that is in none has an empty file.
fn autogroup_of(pid: i32) -> Option<(String, i32)> {
    let text = fs::read_to_string(format!("/proc/{pid}/autogroup")).ok()?;
    let (name, nice) = text.trim().split_once(" nice ")?;
    Some((name.into(), nice.parse().ok()?))
}

/// A collector's container may be able to write the journal, so a path from there must stay in the tree.
fn file_of(cgroup: &Path, tree: &str, name: &str) -> io::Result<PathBuf> {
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
            Self::Weight(_) => GREATEST_WEIGHT,
            Self::Shares(_) => GREATEST_SHARES,
        }
    }

    /// `None` if what it belongs to has gone.
    pub fn read(&self) -> Option<i32> {
        let number_in =
            |path: io::Result<PathBuf>| fs::read_to_string(path.ok()?).ok()?.trim().parse().ok();
        match self {
            Self::ResetOnFork(thread) => {
                Some(thread.live_id().and_then(policy_of).ok()? & libc::SCHED_RESET_ON_FORK)
            }
            Self::Nice(thread) => {
                let stat = Process::new(thread.id).ok()?.stat().ok()?;
                (stat.starttime == thread.started_ticks).then_some(stat.nice as i32)
            }
            Self::Autogroup(process) => Some(autogroup_of(process.live_id().ok()?)?.1),
            Self::Weight(cgroup) => number_in(file_of(cgroup, "", "cpu.weight")),
            Self::Shares(cgroup) => number_in(file_of(cgroup, "cpu", "cpu.shares")),
        }
    }

    /// For one that has just been read.
    pub fn write(&self, value: i32) -> io::Result<()> {
        let path = match self {
            Self::ResetOnFork(thread) => {
                let flag = libc::SCHED_RESET_ON_FORK;
                let policy = policy_of(thread.id)? & !flag | value & flag;
                let none = libc::sched_param { sched_priority: 0 };
                // SAFETY: the parameter is a valid struct, which the kernel only reads.
                let outcome = unsafe { libc::sched_setscheduler(thread.id, policy, &none) };
                return Ok(Errno::result(outcome).map(drop)?);
            }
            Self::Nice(thread) => return set_nice(thread.id, value),
            Self::Autogroup(process) => format!("/proc/{}/autogroup", process.id).into(),
            Self::Weight(cgroup) => file_of(cgroup, "", "cpu.weight")?,
            Self::Shares(cgroup) => file_of(cgroup, "cpu", "cpu.shares")?,
        };
        fs::write(path, value.to_string())
    }
}

/// A task that floods, and the path of its cgroup.
pub type Flooder = (u32, Option<String>);

/// A cgroup and those above it, but for any that a flood is in too: to raise those would raise the flood.
fn cgroups_to_raise<'a>(
    cgroup: &'a str,
    flooders: &'a [Flooder],
) -> impl Iterator<Item = &'a Path> {
    let has_flood = |cgroup: &Path| {
        let mut paths = flooders.iter().filter_map(|(_, path)| path.as_deref());
        paths.any(|path| Path::new(path).starts_with(cgroup))
    };
    let below_root = Path::new(cgroup)
        .ancestors()
        .filter(move |it| !has_flood(it));
    below_root.filter_map(|it| it.strip_prefix("/").ok().filter(|it| it.iter().count() > 0))
}

/// The leader of a session is the likeliest to outlast it, and so to be there when it is put back.
fn session_knob(process: &Process, flooders: &[Flooder]) -> Option<Knob> {
    let name_of = |pid: i32| autogroup_of(pid).map(|(name, _)| name);
    let name = Some(name_of(process.pid)?);
    if flooders.iter().any(|&(pid, _)| name_of(pid as i32) == name) {
        return None;
    }
    let mut members = [process.stat().ok()?.session, process.pid].into_iter();
    Thread::of(members.find(|&pid| name_of(pid) == name)?).map(Knob::Autogroup)
}

/// All that stands between a process and a CPU, in the order in which to raise them.
pub fn of_process(pid: u32, flooders: &[Flooder]) -> Vec<Knob> {
    let Ok(process) = Process::new(pid as i32) else {
        return Vec::new();
    };
    let mut knobs = Vec::new();
    let threads = process.tasks().into_iter().flatten().flatten();
    for stat in threads.filter_map(|thread| thread.stat().ok()) {
        let thread = Thread {
            id: stat.pid,
            started_ticks: stat.starttime,
        };
        if stat
            .policy
            .is_some_and(|policy| [libc::SCHED_OTHER, libc::SCHED_BATCH].contains(&(policy as i32)))
        {
            knobs.extend([Knob::ResetOnFork(thread), Knob::Nice(thread)]);
        }
    }

    let trees = process.cgroups().map(|trees| trees.0).unwrap_or_default();
    let v1 = trees
        .iter()
        .find(|it| it.controllers.contains(&"cpu".into()));
    let tree = v1.or_else(|| trees.iter().find(|tree| tree.hierarchy == 0));
    let cgroup = tree.map_or("/", |tree| &tree.pathname);
    let knob_of = |cgroup: &Path| match v1 {
        Some(_) => Knob::Shares(cgroup.into()),
        None => Knob::Weight(cgroup.into()),
    };
    knobs.extend(cgroups_to_raise(cgroup, flooders).map(knob_of));
    let top = cgroups_to_raise(cgroup, &[]).last().map(knob_of);
    if top.and_then(|knob| knob.read()).is_none() {
        knobs.extend(session_knob(&process, flooders));
    }
    knobs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cgroups_that_no_flood_is_in_are_raised() {
        let raised = |flood: Option<&str>| -> Vec<String> {
            let flooders = [(0, flood.map(String::from))];
            let paths = cgroups_to_raise("/pods/small/falco", &flooders);
            paths.map(|path| path.display().to_string()).collect()
        };
        assert_eq!(raised(None), ["pods/small/falco", "pods/small", "pods"]);
        assert_eq!(
            raised(Some("/pods/smaller")),
            ["pods/small/falco", "pods/small"]
        );
        assert_eq!(raised(Some("/pods/small/falco")), [""; 0]);
    }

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

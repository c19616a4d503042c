//! Which settings to raise for a process.

use std::fs;
use std::path::Path;

use nix::libc;
use procfs::process::{Process, Stat};

use super::knob::{Knob, Thread, autogroup_of, file_of};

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
    let shares_it = |&(pid, _): &Flooder| {
        name_of(pid as i32) == name && Process::new(pid as i32).is_ok_and(|it| goes_by_session(&it))
    };
    if flooders.iter().any(shares_it) {
        return None;
    }
    let mut members = [process.stat().ok()?.session, process.pid].into_iter();
    Thread::of(members.find(|&pid| name_of(pid) == name)?).map(Knob::Autogroup)
}

/// A process's cgroup for the CPU controller, and whether that is one of v1.
fn cgroup_of(process: &Process) -> (String, bool) {
    let trees = process.cgroups().map(|trees| trees.0).unwrap_or_default();
    let v1 = trees
        .iter()
        .find(|it| it.controllers.contains(&"cpu".into()));
    let tree = v1.or_else(|| trees.iter().find(|tree| tree.hierarchy == 0));
    let cgroup = tree.map_or("/", |tree| &tree.pathname);
    (cgroup.into(), v1.is_some())
}

fn weight_knob(cgroup: &Path, is_v1: bool) -> Knob {
    match is_v1 {
        true => Knob::Shares(cgroup.into()),
        false => Knob::Weight(cgroup.into()),
    }
}

/// Whether no cgroup weighs it, so that the kernel may weigh its session.
fn goes_by_session(process: &Process) -> bool {
    let (cgroup, is_v1) = cgroup_of(process);
    let top = cgroups_to_raise(&cgroup, &[]).last();
    top.and_then(|top| weight_knob(top, is_v1).read()).is_none()
}

/// The lowest limit of a process's cgroup and those above it, in CPUs.
pub(crate) fn cpu_limit(pid: u32) -> Option<f64> {
    let (cgroup, is_v1) = cgroup_of(&Process::new(pid as i32).ok()?);
    let (tree, files): (&str, &[&str]) = match is_v1 {
        true => ("cpu", &["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
        false => ("", &["cpu.max"]),
    };
    let limit_of = |cgroup: &Path| {
        let read = |file: &&str| file_of(cgroup, tree, file).and_then(fs::read_to_string);
        let text = String::from_iter(files.iter().flat_map(read));
        // With no limit, the quota is `max` or -1.
        let mut times = text.split_whitespace().map(|word| word.parse::<u64>().ok());
        Some(times.next()?? as f64 / times.next()?? as f64)
    };
    let limits = cgroups_to_raise(&cgroup, &[]).filter_map(limit_of);
    limits.min_by(f64::total_cmp)
}

/// How things stand on the host.
pub struct Situation<'a> {
    pub flooders: &'a [Flooder],
    /// Another sched_ext scheduler may all but ignore nice values and weights, as `scx_lavd` does.
    pub has_other_scheduler: bool,
    /// Those that are raised now.
    pub raised: Vec<&'a Knob>,
}

impl Situation<'_> {
    /// A policy that somebody else has chosen is left alone.
    fn may_raise(&self, stat: &Stat) -> bool {
        let is_usual =
            |policy: u32| [libc::SCHED_OTHER, libc::SCHED_BATCH].contains(&(policy as i32));
        stat.policy.is_some_and(is_usual) || self.raised.contains(&&Knob::Policy(stat.into()))
    }

    fn may_reserve(&self, process: &Process) -> bool {
        self.has_other_scheduler && cpu_limit(process.pid as u32).is_none()
    }

    /// The daemon has raised its nice value for good. Its first thread is the one that renews the lease.
    pub fn knobs_of_daemon(&self) -> Vec<Knob> {
        let process = Process::myself().ok().filter(|it| self.may_reserve(it));
        let stat = process.and_then(|process| process.stat().ok());
        let thread = stat
            .filter(|it| self.may_raise(it))
            .map(|it| Thread::from(&it));
        Vec::from_iter(
            thread
                .into_iter()
                .flat_map(|it| [Knob::ResetOnFork(it), Knob::Policy(it)]),
        )
    }

    fn weights_of(&self, process: &Process) -> Vec<Knob> {
        let (cgroup, is_v1) = cgroup_of(process);
        let cgroups = cgroups_to_raise(&cgroup, self.flooders);
        cgroups.map(|it| weight_knob(it, is_v1)).collect()
    }

    /// For as long as a consumer is raised, which would otherwise starve the daemon as the flood does.
    pub fn weights_of_daemon(&self) -> Vec<Knob> {
        Process::myself().map_or(Vec::new(), |it| self.weights_of(&it))
    }

    /// All that stands between a consumer and a CPU, in the order in which to raise them.
    pub fn knobs_of_consumer(&self, pid: u32) -> Vec<Knob> {
        let Ok(process) = Process::new(pid as i32) else {
            return Vec::new();
        };
        let threads = process.tasks().into_iter().flatten().flatten();
        let stats = threads.filter_map(|thread| thread.stat().ok());
        let stats: Vec<Stat> = stats.filter(|stat| self.may_raise(stat)).collect();
        let of_thread = |stat: &Stat| [Knob::ResetOnFork(stat.into()), Knob::Nice(stat.into())];
        let mut knobs: Vec<Knob> = stats.iter().flat_map(of_thread).collect();
        if self.may_reserve(&process) {
            // The busiest is taken to be the one that drains.
            let busiest = stats.iter().max_by_key(|stat| stat.utime + stat.stime);
            knobs.extend(busiest.map(|stat| Knob::Policy(stat.into())));
        }

        knobs.extend(self.weights_of(&process));
        if goes_by_session(&process) {
            knobs.extend(session_knob(&process, self.flooders));
        }
        knobs
    }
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
}

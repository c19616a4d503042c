//! The features of live tasks. `aegis-sched/tests/learning.rs` has the exact values of scripted ones.

use std::os::fd::AsRawFd;
use std::process::Command;

use aegis_feed::Process;
use aegis_learn::Decision;
use aegis_rig::{Child, Collector, Daemon, Flood, wait_for};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use serde_json::Value;

use crate::common::*;

/// What the scheduler keeps of a process's first thread.
pub fn record_of(daemon: &Daemon, pid: u32) -> Value {
    let maps = Process::inspect(daemon.child.pid()).unwrap().maps;
    let map = maps
        .iter()
        .find(|held| held.info.name() == b"tasks")
        .unwrap();
    let pidfd = aegis_feed::host::pidfd_of(pid).unwrap();
    fcntl(&pidfd, FcntlArg::F_SETFD(FdFlag::empty())).unwrap();
    let mut lookup = Command::new("bpftool");
    lookup.args(["-j", "map", "lookup", "id", &map.info.id.to_string(), "key"]);
    let output = lookup
        .args(pidfd.as_raw_fd().to_ne_bytes().map(|byte| byte.to_string()))
        .output()
        .unwrap();
    json_of(&output)["formatted"]["value"].take()
}

/// Waits for a task's features to be within these ranges, all at once.
fn assert_reaches(daemon: &Daemon, pid: u32, wanted: &[(&str, std::ops::RangeInclusive<u64>)]) {
    let mut features = Value::Null;
    let reached = wait_for("the features", || {
        features = record_of(daemon, pid)["learner"]["transition"]["after"]["of"].take();
        let of = |name| {
            features[Decision::Queue
                .features()
                .iter()
                .position(|&it| it == name)
                .unwrap()]
            .as_u64()
        };
        Ok(wanted
            .iter()
            .all(|(name, range)| of(*name).is_some_and(|it| range.contains(&it)))
            .then_some(()))
    });
    println!("\n    {features}");
    reached.unwrap();
}

#[test]
fn a_task_that_computes_one_that_talks_and_one_that_floods_each_show_as_such() {
    let collector = Collector::standin(&["--event-us=2000"]).unwrap();
    // This policy measures every task.
    let daemon = Daemon::with_policy("paper", &collector).unwrap();
    let quiet = [
        ("runtime", 128..=128),
        ("nvcsw", 0..=16),
        ("wait_freq", 0..=8),
        ("wake_freq", 0..=8),
        ("nr_drop", 0..=0),
        ("prio", 0..=0),
        ("availability", 120..=128),
    ];
    assert_reaches(&daemon, compute(&[]).pid(), &quiet);

    // It is woken for a line and wakes the next with it, at most 50 times a second: 45 steps.
    let script = "bash -c 'while :; do echo; read -t 0.02 <> <(:); done' | cat | tail -n 1";
    let pipeline = Child::spawn(Command::new("sh").args(["-c", script])).unwrap();
    let is_cat =
        |pid: &u32| std::fs::read(format!("/proc/{pid}/comm")).is_ok_and(|name| name == b"cat\n");
    let cat = wait_for("cat", || Ok(pipeline.group()?.into_iter().find(is_cat))).unwrap();
    assert_reaches(
        &daemon,
        cat,
        &[
            ("wait_freq", 24..=45),
            ("wake_freq", 24..=45),
            ("nvcsw", 64..=128),
            ("nr_stop", 8..=128),
            ("nr_idle", 1..=128),
        ],
    );
    drop(pipeline);

    // The consumer needs 2 s for a full ring, and about 1 s at the hold mark: 106 steps.
    let flood = Flood::endless(1).start().unwrap();
    let flooding = [
        ("nr_event", 80..=128),
        ("prio", 32..=96),
        ("availability", 0..=64),
        ("latency", 96..=128),
    ];
    assert_reaches(&daemon, flood.group().unwrap()[0], &flooding);
}

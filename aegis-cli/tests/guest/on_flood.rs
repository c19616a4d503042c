//! The scheduler comes with a flood, and goes when the host is calm.

use std::fs;

use aegis_daemon::record::now_ms;
use aegis_feed::status::Health;
use aegis_rig::{
    Child, Collector, Daemon, Flood, Trial, as_real_time, attached_scheduler, kernel_complaints,
    resources, wait_for,
};
use nix::sys::signal::Signal;

use crate::common::*;

fn impatient(collector: &Collector, detach_after: &str) -> Daemon {
    let daemon = Daemon::with_only(&format!("detach_after = '{detach_after}'")).unwrap();
    daemon.feed_when(collector, Health::Healthy).unwrap();
    daemon
}

fn sched_ext(file: &str) -> String {
    let text = fs::read_to_string(format!("/sys/kernel/sched_ext/{file}"));
    text.unwrap().trim().into()
}

fn attaches() -> u32 {
    sched_ext("enable_seq").parse().unwrap()
}

fn wait_until_disabled() {
    let is_disabled = || Ok((sched_ext("state") == "disabled").then_some(()));
    wait_for("the default scheduler", is_disabled).unwrap();
}

/// The number at the end of a file's line.
fn figure(path: &str, name: &str) -> u64 {
    let text = fs::read_to_string(path).unwrap();
    let line = text.lines().find(|line| line.starts_with(name)).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_flood_brings_the_scheduler_and_calm_ends_it_with_no_loss_no_gap_and_no_alert() {
    let (daemon, before) = (
        Daemon::with_only("detach_after = '2s'").unwrap(),
        attaches(),
    );
    let collector = crate::plugin::host(&[], "{}");
    let limited = Cgroup::with_own_cpu_share("limited");
    limited.set("cpu.max", "10000");
    let task = limited.compute(1).unwrap();
    let wait_for_throttling = || {
        let count = || figure("/sys/fs/cgroup/limited/cpu.stat", "nr_throttled");
        let first = count();
        wait_for("throttling", || Ok((count() > first).then_some(()))).unwrap();
    };
    wait_for_throttling();
    let calm = daemon.status().unwrap();
    assert!(calm.protected && !calm.attached && sched_ext("state") == "disabled");

    let (began_ms, trial) = (now_ms(), Trial::begin(&collector).unwrap());
    let flood = Flood::endless(16).start().unwrap();
    let is_paced = |it: &aegis_feed::status::Status| it.queues.iter().any(|it| it.turns > 0);
    daemon.status_when("the scheduler", is_paced).unwrap();
    shell(&format!("renice -n 19 {0}; taskset -pc 1 {0}", task.pid()));
    drop(flood);
    wait_until_disabled();
    println!();
    assert_lossless(&daemon, trial.end().unwrap());
    assert_eq!(attaches(), before + 1);
    assert_eq!(lines_with(&collector.child, "aegis_unprotected"), [""; 0]);
    let (code, report) = report_since(began_ms, &calm.feeds[0].name);
    assert_eq!(
        (code, &report["verdict"]),
        (0, &"whole".into()),
        "{report:#}"
    );

    // The kernel's own scheduler had missed the change of nice.
    let weight = || figure(&format!("/proc/{}/sched", task.pid()), "se.load.weight") >> 10;
    wait_for("its weight", || Ok((weight() == 15).then_some(()))).unwrap();
    let settings = shell(&format!("cut -d ' ' -f 19,39 /proc/{}/stat", task.pid()));
    assert_eq!(settings, "19 1\n", "its nice value and its CPU");
    wait_for_throttling();
    daemon.stop().unwrap();
    assert_control_loses(&collector, quick_flood);
}

#[test]
fn a_real_time_flood_is_left_to_the_brake() {
    let collector = Collector::standin(&[]).unwrap();
    let flood = Flood::endless(2).start().unwrap();
    flood.signal_group(Signal::SIGSTOP).unwrap();
    for pid in flood.group().unwrap() {
        shell(&format!("chrt -f -p 1 {pid}"));
    }
    let (daemon, before) = (Daemon::as_shipped(&collector).unwrap(), attaches());
    flood.signal_group(Signal::SIGCONT).unwrap();
    let is_slowed = |it: &aegis_feed::status::Status| it.flood.is_some();
    daemon.status_when("the flood", is_slowed).unwrap();
    let (outcome, status) = (stand_by(&collector), daemon.status().unwrap());
    assert!(outcome.is_lossless() && attaches() == before, "{status:#?}");
    assert!(status.detached_because.unwrap().contains("real-time flood"));
    drop(daemon);
    assert_control_loses(&collector, stand_by);
}

/// What the daemon holds, and how many maps, programs and links the kernel has.
fn holdings(daemon: &Daemon) -> (Vec<usize>, u64) {
    let count = |kind: &str| {
        let list = json_of(&command_of(["bpftool", "-j", kind]).output().unwrap());
        list.as_array().unwrap().len()
    };
    let own = resources(daemon.child.pid()).unwrap();
    let counts = [own, ["map", "prog", "link"].map(count)].concat();
    (counts, daemon.child.resident_kib().unwrap())
}

/// The flood goes on as soon as the scheduler begins to leave, so both changes meet it.
fn cycle(daemon: &Daemon, flood: &Child) -> anyhow::Result<()> {
    flood.signal_group(Signal::SIGCONT)?;
    daemon.status_when("the scheduler", |it| it.attached)?;
    flood.signal_group(Signal::SIGSTOP)?;
    daemon.status_when("a calm", |it| !it.attached).map(drop)
}

#[test]
fn two_hundred_cycles_lose_nothing_and_leak_nothing() {
    let collector = Collector::standin(&["--event-bytes=4088", "--event-us=400"]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let (daemon, before) = (impatient(&collector, "200ms"), attaches());
    let trial = Trial::begin(&collector).unwrap();
    let flood = Flood::endless(8).start().unwrap();
    let cycles = |count: u32| {
        as_real_time(|| (0..count).try_for_each(|_| cycle(&daemon, &flood))).unwrap();
        wait_until_disabled();
    };
    cycles(10);
    let (counts, kib) = holdings(&daemon);
    cycles(190);
    let has_not_grown = || {
        let (now, _) = holdings(&daemon);
        Ok(now.iter().zip(&counts).all(|(a, b)| a <= b).then_some(()))
    };
    wait_for("what was let go to be freed", has_not_grown).unwrap();
    let after = holdings(&daemon);
    drop(flood);
    let (outcome, status) = (trial.end().unwrap(), daemon.status().unwrap());
    println!(
        "    {} attaches: {outcome}; peak fill {:.2}; {:?} missed; {:?}, then {after:?}",
        attaches() - before,
        status.feeds[0].peak_fill,
        status.feeds[0].recursion_misses,
        (counts, kib)
    );
    assert!(
        outcome.is_lossless() && status.ejections == 0,
        "{status:#?}"
    );
    assert!(attaches() >= before + 200 && after.1 <= kib + 1024);
    assert_eq!(kernel_complaints().unwrap(), [""; 0]);
    daemon.stop().unwrap();
    assert_eq!(attached_scheduler(), None);
}

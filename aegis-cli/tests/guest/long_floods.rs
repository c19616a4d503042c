//! The same loads, repeated and prolonged.

use std::fs;
use std::time::Duration;

use aegis_rig::{Collector, Flood, Trial};

use crate::common::*;

fn ten_runs(load: Load) {
    assert_protected(&Collector::sinsp().unwrap(), 10, load);
}

#[test]
fn many_processes_lose_nothing_ten_times_in_a_row() {
    ten_runs(many_processes);
}

#[test]
fn sudden_bursts_lose_nothing_ten_times_in_a_row() {
    ten_runs(sudden_bursts);
}

#[test]
fn many_threads_lose_nothing_ten_times_in_a_row() {
    ten_runs(many_threads);
}

/// Runs `work` with a kernel's setting changed.
fn with_setting<T>(path: &str, value: &str, work: impl FnOnce() -> T) -> T {
    let usual = fs::read(path).unwrap();
    fs::write(path, value).unwrap();
    let result = work();
    fs::write(path, usual).unwrap();
    result
}

/// A task that waits inside an RCU read section stalls RCU, and that ejects the scheduler.
fn assert_no_rcu_stall_of_3_s<T>(work: impl FnOnce() -> T) -> T {
    let stalls = || {
        let mut complaints = aegis_rig::kernel_complaints().unwrap();
        complaints.retain(|line| line.contains("stall"));
        complaints
    };
    let before = stalls();
    let result = with_setting(
        "/sys/module/rcupdate/parameters/rcu_cpu_stall_timeout",
        "3",
        work,
    );
    assert_eq!(stalls(), before);
    result
}

/// khugepaged runs at nice 19, and copies each huge page inside one RCU read section.
#[test]
fn a_kernel_thread_at_nice_19_behind_a_crowd_stalls_no_grace_period() {
    const KHUGEPAGED: &str = "/sys/kernel/mm/transparent_hugepage/khugepaged";
    let collapsed = || -> u32 {
        fs::read_to_string(format!("{KHUGEPAGED}/pages_collapsed"))
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    };
    nix::sys::prctl::set_thp_disable(true).unwrap();
    let mut memory = memmap2::MmapMut::map_anon(64 << 20).unwrap();
    memory.fill(1);

    let daemon = aegis_rig::Daemon::start().unwrap();
    let flood = Flood::endless(288).start().unwrap();
    let goal = collapsed() + 8;
    nix::sys::prctl::set_thp_disable(false).unwrap();
    memory.advise(memmap2::Advice::HugePage).unwrap();
    assert_no_rcu_stall_of_3_s(|| {
        with_setting(&format!("{KHUGEPAGED}/scan_sleep_millisecs"), "0", || {
            daemon.status_when("huge pages", |_| collapsed() >= goal)
        })
    })
    .unwrap();
    // First, or the default scheduler would starve it.
    drop(flood);
    daemon.stop().unwrap();
}

#[test]
fn many_processes_for_a_minute_stall_no_grace_period() {
    let minute = |collector: &Collector| {
        let mut trial = Trial::begin(collector).unwrap();
        let flood = Flood::endless(288).start().unwrap();
        trial.stand_by(Duration::from_secs(60)).unwrap();
        drop(flood);
        trial.end().unwrap()
    };
    let collector = Collector::sinsp().unwrap();
    assert_control_loses(&collector, minute);

    let daemon = aegis_rig::Daemon::beside(&collector).unwrap();
    assert_lossless(&daemon, assert_no_rcu_stall_of_3_s(|| minute(&collector)));
    daemon.stop().unwrap();
}

#[test]
fn nine_thousand_threads_on_one_cpu_all_run_and_eject_nothing() {
    let daemon = aegis_rig::Daemon::start().unwrap();
    let mut taskset = std::process::Command::new("taskset");
    taskset.args(["-c", "1", "aegis-rig", "compute", "--threads=9000"]);
    let mut crowd = aegis_rig::Child::spawn(&mut as_nobody(taskset)).unwrap();
    crowd.wait_for_output("computing").unwrap();
    daemon
        .status_when("a second round", |status| status.overdue_turns > 18_000)
        .unwrap();
    drop(crowd);
    daemon.stop().unwrap();
}

#[test]
fn eight_thousand_threads_on_two_cpus_eject_nothing_and_leave_the_others_alone() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = aegis_rig::Daemon::beside(&collector).unwrap();
    let mut taskset = std::process::Command::new("taskset");
    taskset.args(["-c", "2,3", "aegis-rig", "compute", "--threads=8000"]);
    let mut crowd = aegis_rig::Child::spawn(&mut as_nobody(taskset)).unwrap();
    crowd.wait_for_output("computing").unwrap();

    let shells = Cgroup::new("shells");
    let mut shell = shells.command("taskset");
    let script = "end=$(($(date +%s) + 40)); n=0; while [ $(date +%s) -lt $end ]; do n=$((n + 1)); done; echo $n";
    let overdue_before = daemon.status().unwrap().overdue_turns;
    let commands = output_of(shell.args(["-c", "0,1", "sh", "-c", script]));
    let (used, status) = (shells.cpu_time().unwrap(), daemon.status().unwrap());
    println!(
        "    in 40 s a shell ran {} commands, in {used:.1?} of CPU time",
        commands.trim()
    );
    // Queued with the crowd, each command would have waited for `max_wait`, which is 2 s.
    assert!(commands.trim().parse::<u32>().unwrap() > 40 / 2);
    assert!(status.overdue_turns > overdue_before + 8000);
    assert_eq!(
        assert_lossless(&daemon, quick_flood(&collector)).ejections,
        0
    );
    drop(crowd);
    daemon.stop().unwrap();
}

#[test]
fn the_learned_policy_loses_nothing_either() {
    let collector = Collector::sinsp().unwrap();
    for load in [many_processes, sudden_bursts, many_threads] {
        assert_control_loses(&collector, load);
        let daemon = aegis_rig::Daemon::with_policy("learned", &collector).unwrap();
        assert_lossless(&daemon, load(&collector));
    }
}

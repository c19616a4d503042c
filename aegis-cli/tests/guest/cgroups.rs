//! `cpu.weight` and `cpu.max`, beside what the default scheduler gives.

use std::time::{Duration, Instant};

use aegis_rig::{Child, Daemon, Flood, as_real_time, wait_for};

use crate::common::*;

const WINDOW: Duration = Duration::from_secs(4);

/// How many CPUs each cgroup uses.
fn usage(cgroups: &[&Cgroup]) -> Vec<f64> {
    let read = || {
        cgroups
            .iter()
            .map(|cgroup| cgroup.cpu_time())
            .collect::<Result<Vec<_>, _>>()
    };
    as_real_time(|| {
        std::thread::sleep(Duration::from_secs(1));
        let (before, began) = (read()?, Instant::now());
        std::thread::sleep(WINDOW);
        let (after, window) = (read()?, began.elapsed());
        Ok(before
            .iter()
            .zip(after)
            .map(|(before, after)| (after - *before).div_duration_f64(window))
            .collect())
    })
    .unwrap()
}

fn assert_usage(cgroups: &[&Cgroup], due: &[f64]) {
    let used = usage(cgroups);
    println!("    with Aegis:    {used:.2?} CPUs, of {due:.2?}");
    assert!(
        used.iter()
            .zip(due)
            .all(|(used, due)| (used / due - 1.0).abs() <= 0.1)
    );
}

/// The default scheduler's figures are only shown: its balancing strays further than the test allows.
fn attach_after_showing(cgroups: &[&Cgroup]) -> Daemon {
    println!("\n    without Aegis: {:.2?} CPUs", usage(cgroups));
    Daemon::start().unwrap()
}

#[test]
fn weights_hold_through_nested_cgroups_and_follow_a_change() {
    let [light, heavy] = ["light", "heavy"].map(Cgroup::with_own_cpu_share);
    let [one, two] = ["heavy/one", "heavy/two"].map(Cgroup::with_own_cpu_share);
    heavy.set("cpu.weight", 300);
    two.set("cpu.weight", 200);
    let _tasks = [(&light, 24), (&one, 8), (&two, 8)]
        .map(|(cgroup, threads)| cgroup.compute(threads).unwrap());
    let cgroups = [&light, &one, &two];
    let daemon = attach_after_showing(&cgroups);
    assert_usage(&cgroups, &[1.0, 1.0, 2.0]);
    light.set("cpu.weight", 300);
    two.set("cpu.weight", 100);
    assert_usage(&cgroups, &[2.0, 1.0, 1.0]);
    daemon.stop().unwrap();
}

#[test]
fn limits_hold_through_nested_cgroups_and_follow_a_change() {
    let node = Cgroup::with_own_cpu_share("node");
    let [small, rest] = ["node/small", "node/rest"].map(Cgroup::with_own_cpu_share);
    node.set("cpu.max", "150000 100000");
    small.set("cpu.max", "10000 50000");
    let _tasks = (
        small.compute(2).unwrap(),
        Flood::endless(8)
            .start_from(rest.command("aegis-rig"))
            .unwrap(),
    );
    let cgroups = [&node, &small];
    let daemon = attach_after_showing(&cgroups);
    assert_usage(&cgroups, &[1.5, 0.2]);
    node.set("cpu.max", "max");
    small.set("cpu.max", "80000 100000");
    rest.set("cpu.max", "50000 100000");
    assert_usage(&cgroups, &[1.3, 0.8]);
    assert!(daemon.status().unwrap().throttles > 0);
    daemon.stop().unwrap();
}

/// Over a time in which each task is overdue twice, it has a tenth of a CPU, and some of that in every second.
fn assert_steady_tenth(cgroup: &Cgroup) {
    // To stop each thread takes a switch. Under emulation, those alone spend two seconds of the limit.
    std::thread::sleep(Duration::from_secs(3));
    let readings = as_real_time(|| {
        let read = |_| {
            std::thread::sleep(Duration::from_secs(1));
            Ok((Instant::now(), cgroup.cpu_time()?))
        };
        (0..25).map(read).collect::<anyhow::Result<Vec<_>>>()
    })
    .unwrap();
    let cpus = |from: usize, to: usize| {
        (readings[to].1 - readings[from].1).div_duration_f64(readings[to].0 - readings[from].0)
    };
    let (mean, each) = (
        cpus(0, 24),
        Vec::from_iter((0..24).map(|at| cpus(at, at + 1))),
    );
    println!("\n    {mean:.3} CPUs; in each second, {each:.2?}");
    assert!((0.09..=0.11).contains(&mean) && each.iter().all(|&cpus| cpus > 0.0));
}

#[test]
fn a_limit_holds_steadily_for_hundreds_of_threads_that_wake_together() {
    let daemon = Daemon::start().unwrap();
    for threads in [100, 500] {
        let tenant = Cgroup::with_own_cpu_share("tenant");
        tenant.set("cpu.max", "10000 100000");
        let mut command = tenant.command("aegis-rig");
        let _tasks =
            Child::spawn(command.args(["compute", &format!("--threads={threads}")])).unwrap();
        let tasks = || std::fs::read_to_string("/sys/fs/cgroup/tenant/cgroup.threads");
        wait_for("the threads", || {
            Ok((tasks()?.lines().count() == threads).then_some(()))
        })
        .unwrap();
        assert_steady_tenth(&tenant);
        tenant.set("cpu.max", "max");
    }
    assert_eq!(daemon.status().unwrap().ejections, 0);
    daemon.stop().unwrap();
}

#[test]
fn a_limit_that_is_set_later_holds_steadily_for_a_crowd_and_for_io_urings_threads() {
    let daemon = Daemon::start().unwrap();
    for words in [["compute", "--threads=500"], ["poll-rings", "8"]] {
        let tenant = Cgroup::with_own_cpu_share("tenant");
        let mut tasks = Child::spawn(tenant.command("aegis-rig").args(words)).unwrap();
        tasks.wait_for_output("computing").unwrap();
        tenant.set("cpu.max", "10000 100000");
        assert_steady_tenth(&tenant);
        tenant.set("cpu.max", "max");
    }
    daemon.stop().unwrap();
}

#[test]
fn short_lived_processes_shed_neither_a_limit_nor_a_weight() {
    let daemon = Daemon::start().unwrap();
    let [build, service] = ["build", "service"].map(Cgroup::with_own_cpu_share);
    let script = "for i in $(seq 12); do while :; do (:); done & done; wait";
    let _forks = Child::spawn(build.command("sh").args(["-c", script])).unwrap();
    build.set("cpu.max", "50000 100000");
    println!();
    assert_usage(&[&build], &[0.5]);
    build.set("cpu.max", "max");
    service.set("cpu.weight", 300);
    let _service = service.compute(8).unwrap();
    assert_usage(&[&service], &[3.0]);
    daemon.stop().unwrap();
}

#[test]
fn weights_hold_on_a_cpu_that_a_real_time_task_keeps_taking() {
    let daemon = Daemon::start().unwrap();
    let cgroups = ["one", "other"].map(Cgroup::with_own_cpu_share);
    let start = |cgroup: &Cgroup| {
        let words = ["-c", "1", "aegis-rig", "compute"];
        Child::spawn(cgroup.command("taskset").args(words)).unwrap()
    };
    let _tasks = cgroups.each_ref().map(start);
    let waker = "chrt -f 1 taskset -c 1 aegis-rig wake".split(' ');
    let _waker = Child::spawn(&mut command_of(waker)).unwrap();
    let used = usage(&cgroups.each_ref());
    println!("\n    {used:.2?} CPUs");
    assert!((used[0] / used[1] - 1.0).abs() <= 0.1);
    daemon.stop().unwrap();
}

#[test]
fn weights_hold_on_one_cpu_while_the_others_are_busy() {
    let daemon = Daemon::start().unwrap();
    let [light, heavy, other] = ["light", "heavy", "other"].map(Cgroup::with_own_cpu_share);
    heavy.set("cpu.weight", 300);
    let start = |(cgroup, cpu): (&Cgroup, &str)| {
        Child::spawn(
            cgroup
                .command("taskset")
                .args(["-c", cpu, "aegis-rig", "compute"]),
        )
        .unwrap()
    };
    let _tasks = [
        (&light, "1"),
        (&heavy, "1"),
        (&other, "2,3"),
        (&other, "2,3"),
        (&other, "2,3"),
    ]
    .map(start);
    println!();
    assert_usage(&[&light, &heavy], &[0.25, 0.75]);
    daemon.stop().unwrap();
}

//! A consumer is raised while it is behind, and put back.

use std::fs;

use aegis_feed::status::Health;
use aegis_rig::{Child, Collector, Daemon, Flood, Trial, status_when, wait_for};
use nix::sys::signal::Signal;

use crate::common::*;

/// A process's nice value, and the number in a file of its cgroup's.
pub fn priority_of(pid: u32, weight: &str) -> (i32, u32) {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let nice = stat
        .rsplit(") ")
        .next()
        .unwrap()
        .split(' ')
        .nth(16)
        .unwrap();
    let weight = fs::read_to_string(weight).unwrap();
    (nice.parse().unwrap(), weight.trim().parse().unwrap())
}

#[test]
fn a_consumer_is_put_back_when_it_has_caught_up_at_a_stop_when_off_and_after_a_crash() {
    let [pod, tenant] = ["falco", "tenant"].map(Cgroup::with_own_cpu_share);
    let mut command = pod.command("nice");
    command.args(["-n", "3", "aegis-rig", "standin"]);
    let collector = Collector::start(&mut command, "ready").unwrap();
    pod.set("cpu.weight", 4);
    let (usual, raised) = ((3, 4), (-20, 10_000));
    let now = || priority_of(collector.pid, "/sys/fs/cgroup/falco/cpu.weight");
    let wait_until =
        |wanted| wait_for("its priority", || Ok((now() == wanted).then_some(()))).unwrap();
    let start_flood = || {
        Flood::endless(8)
            .start_from(tenant.command("aegis-rig"))
            .unwrap()
    };

    let daemon = Daemon::braking(&collector).unwrap();
    assert_eq!(now(), usual);
    let flood = start_flood();
    wait_until(raised);
    drop(flood);
    wait_until(usual);

    let _flood = start_flood();
    wait_until(raised);
    daemon.child.signal(Signal::SIGSTOP).unwrap();
    output_of(&mut aegis(&["off"]));
    let when_off = now();
    daemon.child.signal(Signal::SIGCONT).unwrap();
    assert_eq!(when_off, usual);
    output_of(&mut aegis(&["on"]));
    wait_until(raised);
    daemon.stop().unwrap();
    assert_eq!(now(), usual);

    let crash = || {
        let mut daemon = Daemon::with_flags(&["--scheduler=never"]).unwrap();
        wait_until(raised);
        daemon.child.signal(Signal::SIGKILL).unwrap();
        daemon.child.wait().unwrap();
    };
    crash();
    output_of(&mut aegis(&["restore"]));
    assert_eq!(now(), usual);

    // What the operator has set meanwhile stays.
    crash();
    pod.set("cpu.weight", 7);
    Daemon::with_flags(&["--scheduler=never"])
        .unwrap()
        .stop()
        .unwrap();
    assert_eq!(now(), (3, 7));
}

/// The weights are those of pods that ask for 10m, 100m and 25 CPUs.
#[test]
fn a_daemon_in_a_pod_that_asks_for_little_still_raises_the_consumer_in_time() {
    let [own, pod, tenant] = ["aegis", "falco", "tenant"].map(Cgroup::with_own_cpu_share);
    let collector = Collector::start(pod.command("aegis-rig").arg("standin"), "ready").unwrap();
    let daemon = Daemon::start_from(own.command("aegis"), &["--scheduler=never"]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    for (cgroup, weight) in [(&own, 1), (&pod, 4), (&tenant, 1000)] {
        cgroup.set("cpu.weight", weight);
    }
    let load = |collector: &Collector| {
        let trial = Trial::begin(collector).unwrap();
        let flood = Flood::of_processes(32, 500).start_from(tenant.command("aegis-rig"));
        flood.unwrap().finish().unwrap();
        trial.end().unwrap()
    };
    // It is then busy with something else when the flood begins, or waits for a CPU.
    let hog = tenant.compute(8).unwrap();
    println!();
    let outcome = load(&collector);
    drop(hog);
    assert_lossless(&daemon, outcome);
    let pid = daemon.child.pid();
    let is_put_back = || priority_of(pid, "/sys/fs/cgroup/aegis/cpu.weight") == (-20, 1);
    wait_for("its weight", || Ok(is_put_back().then_some(()))).unwrap();
    assert!(shell(&format!("chrt -p {pid}")).contains("SCHED_OTHER\n"));
    daemon.stop().unwrap();
    assert_control_loses(&collector, load);
}

#[test]
fn a_daemon_raises_a_session_of_its_own_and_leaves_one_that_it_shares() {
    let autogroup = || fs::read_to_string(format!("/proc/{}/autogroup", pid_of_the_daemon()));
    let collector = crate::plugin::host(&[], "{}");
    assert!(autogroup().unwrap().ends_with(" nice -20\n"));
    stop_the_daemon();
    drop(collector);

    let script = "timeout -s INT 60 aegis run --scheduler=never & wait";
    let _shell = Child::spawn(&mut command_of(["setsid", "-w", "sh", "-c", script])).unwrap();
    wait_for("an answer", || Ok(status_when("it", |_| true).ok())).unwrap();
    assert!(autogroup().unwrap().ends_with(" nice 0\n"));
    stop_the_daemon();
}

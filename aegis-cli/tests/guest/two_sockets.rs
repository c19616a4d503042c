//! A guest with two cache domains.

use std::fs;

use aegis_feed::status::Health;
use aegis_rig::{Collector, Daemon, Flood, Trial, wait_for};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::common::*;

#[test]
fn each_socket_has_its_own_queues_and_a_flood_loses_nothing() {
    let status = assert_protected_by(
        Daemon::beside,
        &Collector::sinsp().unwrap(),
        1,
        many_threads,
    );
    let cpus: Vec<_> = status
        .domains
        .iter()
        .map(|domain| &domain.cpus[..])
        .collect();
    assert_eq!(cpus, [[0, 1], [2, 3]]);
    assert!(status.domains.iter().all(|domain| domain.turns > 0));
}

#[test]
fn the_sockets_share_one_budget() {
    let collector = Collector::standin(&[]).unwrap();
    // Few enough tasks that the wait does not shrink, and half of them bound to each socket.
    let daemon = Daemon::with_config("waits = [\"40ms\"]\nturn = \"4ms\"").unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let mut trial = Trial::begin(&collector).unwrap();
    let floods = ["0,1", "2,3"].map(|cpus| {
        let mut taskset = std::process::Command::new("taskset");
        taskset.args(["-c", cpus, "aegis-rig"]);
        Flood::endless(4).start_from(taskset).unwrap()
    });
    let before = daemon.status().unwrap();
    trial.stand_by(std::time::Duration::from_secs(6)).unwrap();
    let after = daemon.status().unwrap();
    drop(floods);

    let budgeted =
        |status: &aegis_feed::status::Status| status.queues[0].turns - status.early_turns;
    let turns = (budgeted(&after) - budgeted(&before)) as f64;
    let budget = (after.uptime_s - before.uptime_s) / 0.040;
    println!("\n    {turns} turns, of a budget of {budget:.0}");
    // One turn more for each CPU, whose two counts are not read at one instant.
    assert!(turns > 0.0 && turns <= budget + 4.0);
    assert_lossless(&daemon, trial.end().unwrap());
}

#[test]
fn work_that_starts_on_one_socket_spreads_over_both() {
    let daemon = Daemon::start().unwrap();
    let tasks = [(); 4].map(|()| compute(&["taskset", "-c", "0"]));
    let mut anywhere = CpuSet::new();
    (0..4).for_each(|cpu| anywhere.set(cpu).unwrap());
    for task in &tasks {
        sched_setaffinity(Pid::from_raw(task.pid() as i32), &anywhere).unwrap();
    }
    let cpu_of = |pid: u32| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        stat.split(' ').nth(38).unwrap().to_owned()
    };
    let is_spread = || {
        std::collections::BTreeSet::from_iter(tasks.iter().map(|task| cpu_of(task.pid()))).len()
            == 4
    };
    wait_for("one task on each CPU", || Ok(is_spread().then_some(()))).unwrap();
    daemon.stop().unwrap();
}

//! Cases in which the consumer is starved, or waits for another task.

use std::process::Command;
use std::time::Instant;

use aegis_feed::status::Health;
use aegis_rig::flood::Work;
use aegis_rig::{Child, Collector, Daemon, Flood, Outcome, Trial};

use crate::common::*;

/// The real collector, which prints every file that is opened into a pipe to `reader`.
fn sinsp_into(reader: &str) -> Collector {
    let mut command = command_of(["sh", "-c", &format!("\"$@\" | {reader}"), "sh"]);
    command.args(Collector::sinsp_words(
        "evt.type=openat and evt.dir=<",
        "%fd.name",
    ));
    let mut collector = Collector::start_sinsp(&mut command).unwrap();
    collector.prints_canaries = true;
    collector
}

fn assert_no_loss_and_no_stall(collector: &Collector, load: impl Fn(&Collector) -> Outcome) {
    assert_eq!(assert_protected(collector, 1, load).feeds[0].stalls, 0);
}

fn flood(collector: &Collector) -> Outcome {
    Trial::of(collector, &Flood::of_processes(32, 1000)).unwrap()
}

#[test]
fn a_consumer_outranks_its_weight_and_obeys_its_limit() {
    let [pod, tenant] = ["falco", "tenant"].map(Cgroup::with_own_cpu_share);
    let collector = Collector::sinsp().unwrap();
    // As Falco's chart has it: a request of 100m, and a limit of 1000m.
    pod.set("cpu.weight", 4);
    pod.set("cpu.max", "100000 100000");
    pod.set("cgroup.procs", collector.pid);
    let _flood = Flood::endless(32)
        .start_from(tenant.command("aegis-rig"))
        .unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let cpus_used = || {
        let (before, began) = (pod.cpu_time().unwrap(), Instant::now());
        assert_eq!(
            assert_lossless(&daemon, stand_by(&collector)).feeds[0].stalls,
            0
        );
        let used = (pod.cpu_time().unwrap() - before).div_duration_f64(began.elapsed());
        println!("    the consumer had {used:.2} CPUs");
        used
    };
    println!();
    // Its weight alone would give it 0.15.
    assert!(cpus_used() > 0.5);
    pod.set("cpu.max", "20000 100000");
    assert!((0.18..0.22).contains(&cpus_used()));
    daemon.stop().unwrap();
    assert_control_loses(&collector, stand_by);
}

#[test]
fn a_critical_service_is_not_held_with_a_flood_beside_a_consumer_with_a_twentieth_of_a_cpu() {
    let [pod, tenant, critical] = ["falco", "tenant", "critical"].map(Cgroup::with_own_cpu_share);
    let collector = Collector::sinsp().unwrap();
    let daemon = Daemon::with_config("critical_cgroups = [\"critical\"]").unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    pod.set("cpu.max", "5000 100000");
    pod.set("cgroup.procs", collector.pid);

    let trial = Trial::begin(&collector).unwrap();
    let flood = Flood::endless(32)
        .start_from(tenant.command("aegis-rig"))
        .unwrap();
    daemon
        .status_when("a backlog", |status| status.feeds[0].fill > 0.25)
        .unwrap();
    // It is timed from inside its cgroup: this process is not critical, and may be held.
    let script = "TIMEFORMAT=%R; for i in {1..10}; do sleep 1; time sh -c 'echo here'; done";
    let answers = critical
        .command("bash")
        .args(["-c", script])
        .output()
        .unwrap();
    assert_eq!(answers.stdout, b"here\n".repeat(10));
    println!(
        "\n    the service answered in, in seconds: {}",
        String::from_utf8_lossy(&answers.stderr).replace('\n', " ")
    );
    assert_spared("critical", "tenant", 32);
    drop(flood);
    assert_eq!(
        assert_lossless(&daemon, trial.end().unwrap()).feeds[0].stalls,
        0
    );
    daemon.stop().unwrap();
    assert_control_loses(&collector, |collector| {
        let (trial, mut flood) = (
            Trial::begin(collector).unwrap(),
            Flood::of_processes(32, 1000).start().unwrap(),
        );
        flood.finish().unwrap();
        pod.set("cpu.max", "max");
        trial.end().unwrap()
    });
}

#[test]
fn output_through_a_pipe_loses_nothing_and_does_not_stall() {
    assert_no_loss_and_no_stall(&sinsp_into("cat"), flood);
}

#[test]
fn a_flooded_logger_that_reads_the_output_loses_nothing_and_does_not_stall() {
    let folder = aegis_rig::flood::open_directory().unwrap();
    let fifo = folder.path().join("log").display().to_string();
    assert!(
        Command::new("mkfifo")
            .args(["-m666", &fifo])
            .status()
            .unwrap()
            .success()
    );
    assert_no_loss_and_no_stall(
        &sinsp_into(&format!("aegis-rig logger {fifo}")),
        |collector| {
            let mut trial = Trial::begin(collector).unwrap();
            let chatter = Child::spawn(&mut as_nobody(command_of([
                "sh",
                "-c",
                &format!("exec yes >{fifo}"),
            ])))
            .unwrap();
            trial.stand_by(std::time::Duration::from_secs(3)).unwrap();
            trial.flood(&Flood::of_processes(32, 300)).unwrap();
            drop(chatter);
            trial.end().unwrap()
        },
    );
}

#[test]
fn threads_that_map_memory_do_not_stall_a_consumer_that_reads_their_proc_entries() {
    let collector = Collector::standin(&["--inspects=/tmp/inspected", "--event-us=1000"]).unwrap();
    assert_no_loss_and_no_stall(&collector, |collector| {
        let trial = Trial::begin(collector).unwrap();
        let flood = Flood {
            work: Work::Map,
            ..Flood::of_threads(64, 200)
        };
        let mut flood = flood
            .start_from(command_of(["nice", "-n", "19", "aegis-rig"]))
            .unwrap();
        std::os::unix::fs::symlink(
            format!("/proc/{}", flood.group().unwrap()[0]),
            "/tmp/inspected",
        )
        .unwrap();
        flood.finish().unwrap();
        std::fs::remove_file("/tmp/inspected").unwrap();
        trial.end().unwrap()
    });
}

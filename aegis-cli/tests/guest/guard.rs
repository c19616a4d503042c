//! The guard, with waiting times so short that the policy slows nobody.

use std::time::Duration;

use aegis_feed::status::{Health, Level};
use aegis_rig::{Child, Collector, Daemon, Flood, Outcome, Trial, hotplug, wait_for};
use nix::sys::signal::Signal;

use crate::common::*;

fn guard_alone(collector: &Collector, config: &str) -> Daemon {
    let daemon =
        Daemon::with_config(&format!("waits = [\"50us\"]\nturn = \"20ms\"\n{config}")).unwrap();
    daemon.feed_when(collector, Health::Healthy).unwrap();
    daemon
}

fn assert_guarded(
    flags: &[&str],
    load: impl Fn(&Collector) -> Outcome,
) -> aegis_feed::status::Status {
    let collector = Collector::standin(flags).unwrap();
    assert_control_loses(&collector, &load);
    let daemon = guard_alone(&collector, "");
    let status = assert_lossless(&daemon, load(&collector));
    assert!(status.holds > 0 && status.hold_s > 0.0, "{status:#?}");
    daemon.stop().unwrap();
    status
}

#[test]
fn the_guard_alone_loses_nothing() {
    assert_guarded(&[], quick_flood);
}

#[test]
fn events_of_64_kb_lose_nothing() {
    // No real collector makes 64 KB of each file that the daemon opens, and only the brake slows the daemon.
    let flags = ["--event-bytes=65528", "--event-us=3000", "--ignore-root"];
    assert_guarded(&flags, |collector| {
        Trial::of(collector, &Flood::of_processes(4, 250)).unwrap()
    });
}

#[test]
fn an_undersized_ring_is_guarded_and_reported_with_the_size_that_it_needs() {
    let status = assert_guarded(&["--sharers=4"], quick_flood);
    assert_eq!(
        (status.feeds[0].rings, status.feeds[0].needs_ring_bytes),
        (1, Some(2 << 20))
    );
}

#[test]
fn short_lived_processes_do_not_shed_the_blame() {
    assert_guarded(&["--event-bytes=4088", "--event-us=3000"], |collector| {
        let mut trial = Trial::begin(collector).unwrap();
        for _ in 0..3 {
            trial.flood(&Flood::of_processes(100, 10)).unwrap();
        }
        trial.end().unwrap()
    });
}

/// Starts a flood, stops its consumer, and returns when the flood is held for good.
fn held_flood(collector: &Collector, daemon: &Daemon) -> Child {
    let flood = Flood::endless(4).start().unwrap();
    collector.child.signal(Signal::SIGSTOP).unwrap();
    daemon.feed_when(collector, Health::Stalled).unwrap();
    flood
}

#[test]
fn on_stall_hold_keeps_the_log_whole_and_every_task_moving() {
    let collector = Collector::standin(&["--event-bytes=120"]).unwrap();
    let daemon = guard_alone(&collector, "on_stall = \"hold\"\nmax_wait = \"200ms\"");
    let trial = Trial::begin(&collector).unwrap();
    let flood = held_flood(&collector, &daemon);

    let status = daemon
        .status_when("the hold mark", |status| status.guard != Level::Open)
        .unwrap();
    let events = collector.counts().unwrap().events;
    let turns = status.overdue_turns + 40;
    daemon
        .status_when("turns for the held", |status| status.overdue_turns >= turns)
        .unwrap();
    assert!(collector.counts().unwrap().events > events);

    drop(flood);
    collector.child.signal(Signal::SIGCONT).unwrap();
    println!();
    assert_lossless(&daemon, trial.end().unwrap());
}

#[test]
fn a_task_that_does_not_flood_is_not_held_with_those_that_do() {
    let collector = Collector::standin(&["--event-bytes=120"]).unwrap();
    let daemon = guard_alone(&collector, "on_stall = \"hold\"\nmax_wait = \"10s\"");
    let _flood = held_flood(&collector, &daemon);
    daemon
        .status_when("the hold mark", |status| status.guard == Level::Hold)
        .unwrap();

    // Held, it would open one file in ten seconds, and the rig would give up on it.
    let neighbour = Cgroup::new("neighbour");
    let mut command = neighbour.command("sh");
    command.args(["-c", "for i in $(seq 100); do : </dev/null; done"]);
    Child::spawn(&mut command).unwrap().finish().unwrap();
    assert_eq!(daemon.status().unwrap().guard, Level::Hold);
}

#[test]
fn at_the_red_mark_a_critical_cgroup_runs_and_an_ordinary_one_waits() {
    let (critical, ordinary) = (Cgroup::new("critical"), Cgroup::new("ordinary"));
    let service = |cgroup: &Cgroup| {
        let mut command = cgroup.command("sh");
        let script = "echo ready; read go; for i in $(seq 30); do : </dev/null; done";
        let (gate, opener) = std::io::pipe().unwrap();
        let mut child = Child::spawn(command.args(["-c", script]).stdin(gate)).unwrap();
        child.wait_for_output("ready").unwrap();
        (child, opener)
    };
    let ((mut critical_service, gate), (mut ordinary_service, other_gate)) =
        (service(&critical), service(&ordinary));

    // This test publishes a ring that is past the red mark. As its publisher, it is never held.
    let daemon = Daemon::with_config(
        "critical_cgroups = [\"critical\"]\non_stall = \"hold\"\nmax_wait = \"10s\"",
    )
    .unwrap();
    let client = aegis_feed::Client::connect(aegis_feed::SOCKET_PATH).unwrap();
    let feed = client
        .register(&crate::feeds::published(1))
        .unwrap()
        .feed
        .unwrap();
    std::thread::scope(|scope| {
        let (stop, stopped) = std::sync::mpsc::channel::<()>();
        let feed = &feed;
        scope.spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(20))
                == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
            {
                feed.beat();
            }
        });
        daemon
            .status_when("the cgroups to be read", |status| status.uptime_s > 1.0)
            .unwrap();
        feed.rings[0]
            .fill_bytes
            .store(8 << 20, std::sync::atomic::Ordering::Relaxed);
        daemon
            .status_when("the red mark", |status| status.guard == Level::Red)
            .unwrap();
        drop((gate, other_gate));
        critical_service.finish().unwrap();
        daemon
            .status_when("a hold", |status| status.holds > 0)
            .unwrap();
        assert!(ordinary_service.is_running().unwrap());
        drop(stop);
    });
    ordinary_service.finish().unwrap();
}

#[test]
fn a_stall_frees_producers_while_the_daemon_is_stuck() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    daemon.child.signal(Signal::SIGSTOP).unwrap();
    collector.child.signal(Signal::SIGSTOP).unwrap();
    let finished = Flood::of_processes(8, 2000)
        .start()
        .and_then(|mut flood| flood.finish());
    daemon.child.signal(Signal::SIGCONT).unwrap();
    finished.unwrap();
    assert_eq!(
        daemon
            .feed_when(&collector, Health::Stalled)
            .unwrap()
            .stalls,
        1
    );
}

#[test]
fn a_cpu_that_goes_and_comes_back_ejects_nothing() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = guard_alone(&collector, "");
    let trial = Trial::begin(&collector).unwrap();
    let flood = Flood::endless(16).start().unwrap();
    wait_for("a backlog", || Ok((collector.fill() > 0.3).then_some(()))).unwrap();
    hotplug(2, Duration::ZERO).unwrap();
    drop(flood);
    println!();
    assert_lossless(&daemon, trial.end().unwrap());
    daemon.stop().unwrap();
    assert_control_loses(&collector, quick_flood);
}

#[test]
fn a_flood_that_yields_between_its_calls_is_stopped_all_the_same() {
    // Started second, the collector's probe runs after ours.
    let daemon = Daemon::start().unwrap();
    let collector = Collector::standin(&["--event-bytes=16376", "--event-us=1000"]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let flood = Flood {
        work: aegis_rig::flood::Work::Yield,
        ..Flood::of_processes(8, 400)
    };
    let load = |collector: &Collector| Trial::of(collector, &flood).unwrap();
    println!();
    let status = assert_lossless(&daemon, load(&collector));
    assert!(status.feeds[0].peak_fill < 0.9, "{status:#?}");
    daemon.stop().unwrap();
    assert_control_loses(&collector, load);
}

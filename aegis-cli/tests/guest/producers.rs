//! Cases in which the producers are unusual.

use std::process::Command;
use std::time::Duration;

use aegis_rig::flood::Work;
use aegis_rig::{Child, Collector, Daemon, Flood, Trial, hotplug, wait_for};

use crate::common::*;
use crate::features::record_of;

fn ignored_calls() -> Child {
    Flood {
        work: Work::Ignored,
        ..Flood::endless(1)
    }
    .start()
    .unwrap()
}

#[test]
fn thousands_of_short_lived_processes_lose_nothing() {
    let flood = Flood {
        work: Work::Spawn,
        ..Flood::of_processes(400, 6)
    };
    assert_protected(&Collector::sinsp().unwrap(), 1, |collector| {
        Trial::of(collector, &flood).unwrap()
    });
}

#[test]
fn a_thousand_events_to_a_call_lose_nothing() {
    let collector =
        Collector::standin(&["--events-in-call=1024", "--event-bytes=120", "--event-us=2"])
            .unwrap();
    assert_protected_by(Daemon::beside, &collector, 1, |collector| {
        Trial::of(collector, &Flood::of_processes(8, 100)).unwrap()
    });
}

#[test]
fn more_tasks_than_the_limit_eject_nothing_and_the_loss_is_reported() {
    // The limit for this consumer is 50 tasks.
    let collector = Collector::standin(&["--event-bytes=4088", "--event-us=20000"]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let before = daemon.status().unwrap();
    let flood = Flood::endless(1000).start().unwrap();
    let is_past_watchdog =
        |status: &aegis_feed::status::Status| status.uptime_s > before.uptime_s + 50.0;
    let status = daemon
        .status_when("longer than the watchdog waits", is_past_watchdog)
        .unwrap();
    assert!(
        status.unprotected_s > before.unprotected_s + 1.0,
        "{status:#?}"
    );
    drop(flood);
    collector.child.signal(nix::sys::signal::SIGSTOP).unwrap();
    let counted = collector.counts().unwrap().drops;
    let reported = daemon.status().unwrap().feeds[0].drops.unwrap();
    assert!(counted > 0 && (counted..=collector.counts().unwrap().drops).contains(&reported));
    assert!(daemon.stop().unwrap().contains("is dropping events"));
}

#[test]
fn a_task_whose_calls_are_ignored_is_neither_blamed_nor_named_on_a_shared_ring() {
    let collector = Collector::standin(&["--sharers=2"]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let database = ignored_calls();
    let pid = database.group().unwrap()[0];
    let daemon = Daemon::beside(&collector).unwrap();
    let (trial, flood) = (
        Trial::begin(&collector).unwrap(),
        Flood::endless(8).start().unwrap(),
    );
    daemon
        .status_when("a flood", |status| status.floods > 0)
        .unwrap();
    for _ in 0..10 {
        // Only a task that floods waits in any queue but the primary.
        let task = record_of(&daemon, pid);
        assert!(
            task["queue"] == 0 && task["debt_bytes"].as_u64().unwrap() < 32 * 1024,
            "{task}"
        );
        assert_ne!(daemon.status().unwrap().flood.unwrap().producer.pid, pid);
    }
    drop(flood);
    assert_lossless(&daemon, trial.end().unwrap());
}

#[test]
fn drops_that_are_not_a_full_ring_are_reported_apart_and_hold_nobody() {
    let collector = Collector::standin(&["--rejects"]).unwrap();
    let (daemon, _calls) = (Daemon::beside(&collector).unwrap(), ignored_calls());
    let status = daemon
        .status_when("other drops", |status| {
            status.feeds[0].other_drops > Some(100_000)
        })
        .unwrap();
    assert_eq!(
        (
            status.feeds[0].drops,
            status.holds,
            status.floods,
            status.is_protecting()
        ),
        (Some(0), 0, 0, true)
    );
}

#[test]
fn changes_of_affinity_and_class_eject_nothing() {
    let daemon = Daemon::start().unwrap();
    let mut stress = Command::new("stress-ng");
    stress.args([
        "--cpu-sched",
        "2",
        "--affinity",
        "2",
        "--schedpolicy",
        "1",
        "--timeout",
        "50",
    ]);
    Child::spawn(&mut stress).unwrap().finish().unwrap();
    daemon.stop().unwrap();
}

#[test]
fn a_cpu_goes_although_tasks_that_are_bound_to_it_are_waiting() {
    let daemon = Daemon::start().unwrap();
    let limited = Cgroup::with_own_cpu_share("limited");
    let tasks = [0; 6].map(|_| compute(&["taskset", "-c", "2"]));
    limited.set("cpu.max", "5000");
    limited.set("cgroup.procs", tasks[0].pid());
    hotplug(2, Duration::ZERO).unwrap();
    daemon.stop().unwrap();
}

#[test]
fn a_cpu_goes_although_other_cpus_take_its_last_waiting_tasks() {
    let daemon = Daemon::start().unwrap();
    let tenant = Cgroup::with_own_cpu_share("tenant");
    let _crowd = tenant.compute(600).unwrap();
    for _ in 0..3 {
        // Time for the crowd to spread over every CPU.
        hotplug(2, Duration::from_secs(2)).unwrap();
    }
    daemon.stop().unwrap();
}

/// The backlog of these would take minutes to drain, so only the collector's count is read.
#[test]
fn events_that_are_few_and_costly_are_blamed_before_many_cheap_ones() {
    let [tenant, service] = ["tenant", "service"].map(Cgroup::with_own_cpu_share);
    let collector = Collector::sinsp().unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let drops = || collector.counts().unwrap().drops;
    let before = drops();
    let _floods = [(Work::Nap, &service), (Work::Costly, &tenant)].map(|(work, cgroup)| {
        let flood = Flood {
            work,
            ..Flood::endless(1)
        };
        flood.start_from(cgroup.command("aegis-rig")).unwrap()
    });
    let is_named = |status: &aegis_feed::status::Status| {
        let flood = status.flood.as_ref();
        flood.is_some_and(|flood| flood.producer.cgroup.as_deref() == Some("/tenant"))
    };
    daemon.status_when("the tenant", is_named).unwrap();
    let is_named_later = |_: &u32| {
        std::thread::sleep(Duration::from_secs(2));
        is_named(&daemon.status().unwrap())
    };
    let times = (0..10).filter(is_named_later).count();
    println!("\n    the tenant was named at {times} of 10 looks");
    assert!(times > 5);
    assert_eq!(
        (drops(), daemon.status().unwrap().feeds[0].stalls),
        (before, 0)
    );
    daemon.stop().unwrap();
    wait_for("drops, as the control", || {
        Ok((drops() > before).then_some(()))
    })
    .unwrap();
}

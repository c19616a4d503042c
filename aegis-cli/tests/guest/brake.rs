//! The brake with no scheduler. These run on any kernel.

use aegis_feed::status::{Health, Status};
use aegis_rig::flood::Work;
use aegis_rig::{Child, Collector, Daemon, Flood, Trial, wait_for};

use crate::auditd::Auditd;
use crate::common::*;
use crate::logged::feed_of;

fn ignored_calls(cgroup: &Cgroup) -> Child {
    let calls = Flood {
        work: Work::Ignored,
        ..Flood::endless(1)
    };
    calls.start_from(cgroup.command("aegis-rig")).unwrap()
}

#[test]
fn a_flood_loses_nothing_and_is_named_and_counted() {
    let collector = Collector::standin(&[]).unwrap();
    let (daemon, status) = assert_braked(&collector, quick_flood);
    let flood = status.flood.unwrap();
    assert!(status.protected && flood.held_s > 0.0 && held_s("") > 0.0);
    assert_eq!(flood.producer.name, "aegis-rig");
    let text = output_of(&mut aegis(&["status"]));
    assert!(
        text.contains("has the brake on") && text.contains("): protected"),
        "{text}"
    );
    assert!(!daemon.stop().unwrap().contains("give it more CPU"));
    wait_until_no_hook_is_attached();
}

#[test]
fn many_processes_lose_nothing_beside_the_real_collector() {
    assert_braked(&Collector::sinsp().unwrap(), many_processes);
}

#[test]
fn events_of_64_kb_lose_nothing() {
    let collector = Collector::standin(&["--event-bytes=65528"]).unwrap();
    assert_braked(&collector, |collector| {
        Trial::of(collector, &Flood::of_processes(4, 1000)).unwrap()
    });
}

#[test]
fn a_switch_at_every_call_is_no_way_round_the_wait() {
    let flood = Flood {
        work: Work::Switch,
        ..Flood::of_processes(4, 4000)
    };
    let load = |collector: &Collector| Trial::of(collector, &flood).unwrap();
    let (_daemon, status) = assert_braked(&Collector::standin(&[]).unwrap(), load);
    println!("    {:?}", status.brake);
}

#[test]
fn its_hook_runs_after_a_probe_that_is_attached_later() {
    let daemon = Daemon::with_flags(&["--scheduler=never"]).unwrap();
    for flag in ["--register=live", "--event-us=200"] {
        let collector = Collector::standin(&[flag]).unwrap();
        daemon.feed_when(&collector, Health::Healthy).unwrap();
        wait_for("the hook to be the last", || {
            let mut names = linked_programs();
            names.retain(|name| name.starts_with("aegis_call") || name == "standin_exit");
            Ok(matches!(&names[..], [first, _] if first == "standin_exit").then_some(()))
        })
        .unwrap();
    }
}

#[test]
fn ignored_calls_on_a_shared_ring_wait_for_nothing() {
    let collector = Collector::standin(&["--sharers=2"]).unwrap();
    let [database, tenant] = ["database", "tenant"].map(Cgroup::new);
    let _calls = ignored_calls(&database);
    let (_daemon, status) = assert_braked(&collector, |collector| {
        let trial = Trial::begin(collector).unwrap();
        let flood = Flood::of_processes(8, 2000).start_from(tenant.command("aegis-rig"));
        flood.unwrap().finish().unwrap();
        trial.end().unwrap()
    });
    assert_eq!(status.flood.unwrap().producer.cgroup.unwrap(), "/tenant");
    assert_spared("database", "tenant", 8);
}

#[test]
fn ignored_calls_beside_auditd_wait_for_nothing() {
    let auditd = Auditd::start();
    let [database, tenant] = ["database", "tenant"].map(Cgroup::new);
    let daemon = Daemon::with_flags(&["--scheduler=never"]).unwrap();
    feed_of(&daemon, &auditd);
    let _calls = ignored_calls(&database);
    let flood = Flood::of_processes(8, 1000).start_from(tenant.command("aegis-rig"));
    flood.unwrap().finish().unwrap();
    println!();
    assert_spared("database", "tenant", 8);
}

#[test]
fn a_consumer_below_the_least_drain_is_reported_and_so_is_its_loss() {
    let collector = Collector::standin(&["--event-bytes=4088", "--event-us=20000"]).unwrap();
    let daemon = Daemon::braking(&collector).unwrap();
    let _flood = Flood::endless(8).start().unwrap();
    let is_reported = |status: &Status| {
        status.feeds[0].below_least_drain && status.feeds[0].health == Health::Dropping
    };
    let status = daemon.status_when("both", is_reported).unwrap();
    assert!(!status.protected && status.feeds[0].drops > Some(0));
    assert_eq!(lines_with(&daemon.child, "give it more CPU").len(), 1);
}

#[test]
fn a_consumer_below_the_least_drain_only_by_its_waits_for_a_lock_is_reported_too() {
    let collector = Collector::standin(&["--inspects=/tmp/inspected", "--event-us=1000"]).unwrap();
    let daemon = Daemon::braking(&collector).unwrap();
    let flood = Flood {
        work: Work::Map,
        ..Flood::of_threads(64, u32::MAX)
    };
    let flood = flood.start().unwrap();
    shell(&format!(
        "ln -s /proc/{} /tmp/inspected",
        flood.group().unwrap()[0]
    ));
    let is_reported = |status: &Status| status.feeds[0].below_least_drain;
    daemon.status_when("the drain", is_reported).unwrap();
    shell("rm /tmp/inspected");
}

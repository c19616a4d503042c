//! Which processes the daemon takes for collectors, and how it lets go of them.

use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use aegis_feed::status::Health;
use aegis_feed::{Process, bpf};
use aegis_rig::{Child, Collector, Daemon, wait_for};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use crate::common::*;

#[test]
fn a_collector_that_exits_leaves_no_feed_pin_or_ring() {
    let daemon = Daemon::start().unwrap();
    let descriptors = || {
        std::fs::read_dir(format!("/proc/{}/fd", daemon.child.pid()))
            .unwrap()
            .count()
    };
    for _ in 0..3 {
        let collector = Collector::standin(&[]).unwrap();
        daemon.feed_when(&collector, Health::Healthy).unwrap();
        assert_eq!(pins().len(), 1);
        let (rings, with_feed) = (collector.ring_ids.clone(), descriptors());
        drop(collector);

        daemon
            .status_when("no feed", |status| status.feeds.is_empty())
            .unwrap();
        assert!(pins().is_empty());
        let rings_are_freed = || rings.iter().all(|&id| bpf::open_map(id).is_err());
        wait_for("the rings to be freed", || {
            Ok(rings_are_freed().then_some(()))
        })
        .unwrap();
        wait_for("descriptors to close", || {
            Ok((descriptors() < with_feed).then_some(()))
        })
        .unwrap();
    }
}

#[test]
fn a_process_that_holds_a_collectors_maps_and_name_is_not_its_consumer() {
    let collector = Collector::standin(&[]).unwrap();
    let maps = Process::inspect(collector.child.pid()).unwrap().maps;
    for map in &maps {
        fcntl(map.fd.as_fd(), FcntlArg::F_SETFD(FdFlag::empty())).unwrap();
    }
    std::fs::copy("/usr/bin/sleep", "/tmp/falco").unwrap();
    let sleeper = || {
        let mut command = Command::new("/tmp/falco");
        command.arg("1000");
        command
    };
    let impostors =
        [sleeper(), as_nobody(sleeper())].map(|mut command| Child::spawn(&mut command).unwrap());
    assert!(Process::map_id_at(impostors[0].pid(), maps[0].fd.as_raw_fd()).is_some());
    drop((maps, collector));

    // Processes are searched in order, so the impostors have been passed over once this is found.
    let genuine = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&genuine).unwrap();
    assert_eq!(daemon.status().unwrap().feeds.len(), 1);
}

#[test]
fn a_collector_with_no_capability_in_effect_is_found() {
    let collector = Collector::standin(&["--drops-capabilities"]).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", collector.pid)).unwrap();
    assert!(status.contains("CapEff:\t0000000000000000"));
    let daemon = Daemon::beside(&collector).unwrap();
    assert!(daemon.status().unwrap().protected);
}

#[test]
fn every_drop_counter_of_a_collector_counts_once() {
    let collector = Collector::standin(&["--rejects"]).unwrap();
    quick_flood(&collector);
    collector.drain().unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let feed = || daemon.status().unwrap().feeds.remove(0);
    let before = feed();
    assert!(before.drops > Some(1000) && before.other_drops < Some(1000));
    (0..1000).for_each(|_| _ = nix::unistd::getppid());
    assert_eq!(feed().other_drops, before.other_drops.map(|it| it + 1000));
}

#[test]
fn with_discovery_off_only_a_collector_that_registers_is_protected() {
    let _ignored = Collector::standin(&[]).unwrap();
    let daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    let registered = Collector::standin(&["--register=live"]).unwrap();
    let status = daemon
        .status_when("time for many searches", |status| status.uptime_s > 2.0)
        .unwrap();
    let pids: Vec<_> = status.feeds.iter().map(|feed| feed.pid).collect();
    assert_eq!(pids, [registered.child.pid()]);
}

#[test]
fn a_collector_that_is_both_found_and_registered_has_one_feed() {
    let daemon = Daemon::start().unwrap();
    let collector = Collector::standin(&["--register=live"]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let began = daemon.status().unwrap().uptime_s;
    let status = daemon
        .status_when("time for many searches", |status| {
            status.uptime_s > began + 2.0
        })
        .unwrap();
    assert_eq!(status.feeds.len(), 1);
    assert!(!daemon.stop().unwrap().contains("WARN"));
}

//! Collectors that only a config describes, and one that a third party publishes.

use std::process::Command;

use aegis_feed::status::{Health, Level};
use aegis_rig::{Child, Collector, Daemon, Flood, Trial, wait_for};

use crate::auditd::Auditd;
use crate::common::*;
use crate::logged::*;

/// Debian's, from libbpf-tools.
pub struct Opensnoop(Child);

impl Opensnoop {
    pub const CONFIG: &str = "[[collector]]\nname = 'opensnoop'\nprogram = '/usr/sbin/opensnoop-libbpf'\n\
                          buffer = 'events'\nlargest_write_bytes = 1024\n";

    pub fn start() -> Self {
        // With no `TZ` it looks up `/etc/localtime` for each event, which here is a round trip to the emulator's host.
        let mut command = command_of(["env", "TZ=UTC0", "stdbuf", "-oL", "opensnoop-libbpf"]);
        let mut child = Child::spawn(&mut command).unwrap();
        // Waiting opens the file that it prints to.
        child.wait_for_output("/tmp/.tmp").unwrap();
        Self(child)
    }

    /// The kernel tells it what a ring has lost only with the next event in that ring.
    fn hear_of_every_loss(&self) {
        let folder = tempfile::tempdir().unwrap();
        for cpu in 0..std::thread::available_parallelism().unwrap().get() {
            let marker = format!("{}/marker-{cpu}", folder.path().display());
            let mut touch = command_of(["taskset", "-c", &cpu.to_string(), "touch", &marker]);
            assert!(touch.status().unwrap().success());
            wait_for(&marker, || Ok(self.log().contains(&marker).then_some(()))).unwrap();
        }
    }
}

impl LoggingCollector for Opensnoop {
    fn child(&self) -> &Child {
        &self.0
    }

    fn drops(&self) -> u64 {
        self.hear_of_every_loss();
        let count = |rest: &str| rest.split(' ').next().unwrap().parse::<u64>().unwrap();
        self.log().split("Lost ").skip(1).map(count).sum()
    }
}

#[test]
fn opensnoop_loses_nothing() {
    let opensnoop = Opensnoop::start();
    let (daemon, feed) = assert_found_and_protected(&opensnoop, 1000, Opensnoop::CONFIG);
    assert_eq!(
        (&*feed.name, feed.rings, feed.events),
        ("opensnoop", 5, None)
    );
    assert_eq!(feed.drops, Some(opensnoop.drops()));
    drop(opensnoop);
    daemon
        .status_when("the feed to go", |status| status.feeds.is_empty())
        .unwrap();
    feed_of(&daemon, &Opensnoop::start());
    daemon.stop().unwrap();
}

#[test]
fn opensnoop_loses_nothing_with_the_brake_alone() {
    let opensnoop = Opensnoop::start();
    assert_lost(flood_of(&opensnoop, 1000));
    let daemon = Daemon::with_only(&format!("scheduler = 'never'\n{}", Opensnoop::CONFIG)).unwrap();
    feed_of(&daemon, &opensnoop);
    let status = assert_lossless(&daemon, flood_of(&opensnoop, 1000));
    assert!(!status.attached && status.brake.waits > 0);
}

fn standin_with(drops: &str) -> Daemon {
    let config = "[[collector]]\nname = 'own'\nprogram = 'aegis-rig'\nbuffer = 'ringbuf_maps'\n";
    Daemon::with_config(&format!("{config}drops = {drops}")).unwrap()
}

#[test]
fn a_ring_buffer_loses_nothing_and_its_drops_are_summed_over_a_table_on_every_cpu() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = standin_with("{ map = 'failures_by_kind_and_error', index = 0, field = 'table' }");
    let feed = daemon.feed_when(&collector, Health::Healthy).unwrap();
    assert_eq!(
        (&*feed.name, feed.drops),
        ("own", Some(collector.counts().unwrap().drops))
    );
    assert_lossless(&daemon, quick_flood(&collector));
}

#[test]
fn drops_that_cannot_be_read_are_unknown() {
    let collector = Collector::standin(&[]).unwrap();
    for drops in [
        "{ map = 'absent' }",
        "{ map = 'counter_maps', field = 'absent' }",
    ] {
        let feed = standin_with(drops)
            .feed_when(&collector, Health::Healthy)
            .unwrap();
        assert_eq!((&*feed.name, feed.drops), ("own", None));
    }
}

#[test]
fn the_example_publishes_a_feed_until_its_consumer_exits() {
    assert!(
        include_str!("../../../aegis-feed/examples/publish.rs")
            .lines()
            .count()
            < 50
    );
    let daemon = Daemon::with_config("stall_timeout = '60s'").unwrap();
    let consumer = Child::spawn(Command::new("sleep").arg("infinity")).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut publish = Command::new("publish");
    publish
        .args(["third", &consumer.pid().to_string(), "1000000"])
        .arg(file.path());
    let mut publisher = Child::spawn(&mut publish).unwrap();

    for (numbers, fill, drops, level) in [
        ("300000 0 7", 0.3, 7, Level::Hold),
        ("300000 300000 9", 0.0, 9, Level::Open),
    ] {
        std::fs::write(file.path(), numbers).unwrap();
        let check = |status: &aegis_feed::status::Status| {
            let is_it = |feed: &aegis_feed::status::FeedStatus| {
                (feed.pid, feed.fill, feed.drops) == (consumer.pid(), fill, Some(drops))
            };
            status.guard == level && status.feeds.iter().any(is_it)
        };
        daemon.status_when(numbers, check).unwrap();
    }
    drop(consumer);
    publisher.finish().unwrap();
}

#[test]
fn three_collectors_at_once_lose_nothing() {
    let (sinsp, auditd, opensnoop) = (
        Collector::sinsp().unwrap(),
        Auditd::start(),
        Opensnoop::start(),
    );
    let flood = || {
        let mut first = None;
        let load = || first = Trial::of(&sinsp, &Flood::of_processes(32, 2000)).ok();
        let others = outcomes_of(&[&auditd, &opensnoop], 32 * 2000, load);
        (first.unwrap(), others)
    };
    let (first, others) = flood();
    [first].into_iter().chain(others).for_each(assert_lost);

    let daemon = Daemon::with_config(Opensnoop::CONFIG).unwrap();
    daemon.feed_when(&sinsp, Health::Healthy).unwrap();
    feed_of(&daemon, &auditd);
    feed_of(&daemon, &opensnoop);
    let (first, others) = flood();
    for outcome in [first].into_iter().chain(others) {
        assert_lossless(&daemon, outcome);
    }
    daemon.stop().unwrap();
}

//! The field cases' faults, beside the real collector.

use aegis_feed::status::{Health, Level};
use aegis_rig::{Collector, Daemon, Flood, Trial, attached_scheduler, wait_for};
use nix::sys::signal::Signal;

use crate::common::*;

fn flood(collector: &Collector) -> aegis_rig::Outcome {
    Trial::of(collector, &Flood::of_processes(32, 2000)).unwrap()
}

#[test]
fn a_stopped_consumer_frees_producers_once_and_protection_returns() {
    let collector = Collector::sinsp().unwrap();
    assert_control_loses(&collector, flood);
    let daemon = Daemon::beside(&collector).unwrap();
    let before = daemon.status().unwrap();

    collector.child.signal(Signal::SIGSTOP).unwrap();
    // This flood can finish only if it is released.
    Flood::of_processes(32, 4000)
        .start()
        .unwrap()
        .finish()
        .unwrap();
    let stalled = daemon.feed_when(&collector, Health::Stalled).unwrap();
    assert!(stalled.drops > before.feeds[0].drops);
    assert_eq!(aegis(&["status"]).output().unwrap().status.code(), Some(1));
    assert_eq!(daemon.status().unwrap().guard, Level::Open);

    collector.child.signal(Signal::SIGCONT).unwrap();
    collector.drain().unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let after = assert_lossless(&daemon, flood(&collector));
    assert_eq!(
        after.feeds[0].drops,
        Some(collector.counts().unwrap().drops)
    );
    assert!(after.unprotected_s > before.unprotected_s + 1.0);

    let log = daemon.stop().unwrap();
    assert_eq!(log.matches("WARN").count(), 1, "{log}");
    assert!(
        log.contains("has stalled") && log.contains("protected again"),
        "{log}"
    );
}

#[test]
fn a_consumer_that_is_blocked_on_its_output_frees_producers() {
    // Everything that it opens is printed, into a pipe whose reader is then stopped.
    let script = "mkfifo /tmp/output; cat /tmp/output & echo $! >/tmp/reader; \
                  exec sinsp-example -m -a -d 1048576 -f evt.type=openat -o %fd.name >/tmp/output";
    let collector = Collector::start(
        std::process::Command::new("sh").args(["-c", script]),
        "Start capture",
    )
    .unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let reader = std::fs::read_to_string("/tmp/reader").unwrap();
    let reader = nix::unistd::Pid::from_raw(reader.trim().parse().unwrap());

    nix::sys::signal::kill(reader, Signal::SIGSTOP).unwrap();
    Flood::of_processes(32, 4000)
        .start()
        .unwrap()
        .finish()
        .unwrap();
    daemon.feed_when(&collector, Health::Stalled).unwrap();

    nix::sys::signal::kill(reader, Signal::SIGCONT).unwrap();
    collector.drain().unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    assert_lossless(
        &daemon,
        Trial::of(&collector, &Flood::of_processes(32, 500)).unwrap(),
    );
    assert_eq!(daemon.stop().unwrap().matches("has stalled").count(), 1);
}

#[test]
fn a_killed_daemon_leaves_the_default_scheduler_and_a_restart_finds_the_collector() {
    let collector = Collector::sinsp().unwrap();
    let mut daemon = Daemon::beside(&collector).unwrap();
    let endless = Flood::endless(32).start().unwrap();
    daemon
        .status_when("pacing", |status| {
            status.queues.iter().any(|queue| queue.turns > 0)
        })
        .unwrap();

    // The daemon's exit is what detaches: there is no timeout to wait for.
    daemon.child.signal(Signal::SIGKILL).unwrap();
    daemon.child.wait().unwrap();
    assert_eq!(attached_scheduler(), None);
    wait_for("drops, once the brake's lease has run out", || {
        Ok((collector.counts()?.drops > 0).then_some(()))
    })
    .unwrap();
    drop(endless);

    let stale = pins().pop().unwrap().with_file_name("09-stale");
    std::fs::rename(pins().pop().unwrap(), stale).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    assert_eq!(
        pins(),
        [std::path::Path::new("/sys/fs/bpf/aegis/00-sinsp-example")]
    );
    let status = assert_lossless(&daemon, flood(&collector));
    assert!(status.feeds[0].drops_before_feed > Some(0));
    assert_eq!(status.feeds[0].drops_before_feed, status.feeds[0].drops);
}

//! eAudit's adapter and launcher, with a stand-in that has its maps.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use aegis_feed::status::Health;
use aegis_rig::{Child, Collector, Daemon, Flood, Outcome, Trial, status_when};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::common::*;

/// Like the real one, it runs the consumer under `time`, and passes no signal on.
const ECAPD: &str = "#!/bin/bash\n/usr/bin/time aegis-rig eaudit \"$@\"\nexit $?\n";

/// A folder to work in, with an eAudit in `home`.
fn world(ecapd: &str) -> (TempDir, Command) {
    let root = tempfile::tempdir().unwrap();
    let home = root.path().join("home");
    fs::create_dir(&home).unwrap();
    fs::write(home.join("ecapd"), ecapd).unwrap();
    fs::set_permissions(home.join("ecapd"), fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = Command::new("eaudit");
    command.args(["--with-aegis", "-r", "1", "-c", "capture"]);
    command.env("EAUDIT_HOME", home).current_dir(&root);
    (root, command)
}

fn launch() -> (TempDir, Collector) {
    let (root, mut command) = world(ECAPD);
    let mut collector = Collector::start(&mut command, "ready").unwrap();
    collector
        .child
        .wait_for_output("Aegis is protecting")
        .unwrap();
    (root, collector)
}

fn bare() -> Collector {
    Collector::start(
        &mut command_of(["aegis-rig", "eaudit", "-r1", "-c/dev/null"]),
        "ready",
    )
    .unwrap()
}

fn flood(collector: &Collector) -> Outcome {
    Trial::of(collector, &Flood::of_processes(64, 400)).unwrap()
}

#[test]
fn discovery_finds_eaudit_and_its_own_counter_is_the_drops() {
    let collector = bare();
    let status = assert_protected(&collector, 1, flood);
    let feed = &status.feeds[0];
    assert_eq!(
        (feed.name.as_str(), feed.rings, feed.needs_ring_bytes),
        ("eaudit", 1, None)
    );
    assert_eq!(feed.drops, Some(collector.counts().unwrap().drops));
}

#[test]
fn the_launcher_protects_a_capture_and_its_daemon_leaves_with_it() {
    let (_root, collector) = launch();
    println!();
    let status = assert_lossless_now(flood(&collector));
    assert_eq!(status.feeds[0].pid, collector.pid);
    drop(collector);
    wait_for_the_daemon_to_leave();
    assert_control_loses(&bare(), flood);
}

#[test]
fn the_capture_is_complete_however_the_launcher_is_told_to_stop() {
    let _daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    for (signal, whole_group, code) in [
        (Signal::SIGINT, true, Some(0)),
        (Signal::SIGINT, false, Some(0)),
        (Signal::SIGTERM, false, Some(0)),
        // This kills the script, as it would without the launcher.
        (Signal::SIGTERM, true, None),
    ] {
        let (root, mut collector) = launch();
        let send = if whole_group {
            Child::signal_group
        } else {
            Child::signal
        };
        send(&collector.child, signal).unwrap();
        let status = collector.child.wait().unwrap();
        assert_eq!(
            fs::read_to_string(root.path().join("capture")).unwrap(),
            "complete\n"
        );
        assert_eq!(
            (status.code(), status.signal()),
            (code, code.is_none().then_some(signal as i32))
        );
        assert_eq!(lines_with(&collector.child, "NOT protected"), [""; 0]);
    }
}

#[test]
fn a_signal_while_eaudit_starts_still_leaves_a_complete_capture() {
    let _daemon = Daemon::start().unwrap();
    let slow =
        "trap 'sleep 1; echo complete >$4; exit' TERM; echo compiling; while :; do sleep 1; done";
    let (root, mut command) = world(&format!("#!/bin/sh\nsh -c \"{slow}\"\nexit\n"));
    let mut launcher = Child::spawn(&mut command).unwrap();
    launcher.wait_for_output("compiling").unwrap();
    launcher.signal(Signal::SIGTERM).unwrap();
    launcher.wait().unwrap();
    assert_eq!(
        fs::read_to_string(root.path().join("capture")).unwrap(),
        "complete\n"
    );
}

#[test]
fn the_launcher_says_when_eaudit_stalls() {
    let _daemon = Daemon::start().unwrap();
    let (_root, mut collector) = launch();
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(collector.pid as i32),
        Signal::SIGSTOP,
    )
    .unwrap();
    let _flood = Flood::endless(4).start().unwrap();
    collector
        .child
        .wait_for_output("NOT protected: its consumer has stalled")
        .unwrap();
}

#[test]
fn output_and_exit_status_pass_through() {
    let (_root, mut command) = world("#!/bin/sh\necho out; echo err >&2; exit 3\n");
    let output = command.output().unwrap();
    assert_eq!(
        (output.status.code(), &output.stdout[..], &output.stderr[..]),
        (Some(3), &b"out\n"[..], &b"err\n"[..])
    );
    wait_for_the_daemon_to_leave();
}

#[test]
fn where_aegis_cannot_run_eaudit_runs_on_and_a_later_daemon_gets_its_feed() {
    shell("mount -o remount,ro /sys/fs/bpf");
    let (_root, mut command) = world(ECAPD);
    let mut collector = Collector::start(&mut command, "ready").unwrap();
    shell("mount -o remount,rw /sys/fs/bpf");
    let log = lines_with(&collector.child, "eaudit: ");
    assert!(
        matches!(&log[..], [line] if line.contains("NOT protected") && line.contains("/sys/fs/bpf")),
        "{log:?}"
    );

    let daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    collector
        .child
        .wait_for_output("Aegis is protecting")
        .unwrap();
}

#[test]
fn eaudit_and_a_collector_with_the_plugin_both_lose_nothing() {
    let (_root, eaudit) = launch();
    let other = crate::plugin::host(&[], "{}");
    status_when("two feeds", |status| status.feeds.len() == 2).unwrap();
    assert_both_protected(&eaudit, &other, flood);
}

/// It stops the daemon, for the control.
pub fn assert_both_protected(first: &Collector, second: &Collector, load: Load) {
    let both = || {
        let trial = Trial::begin(first).unwrap();
        let of_second = load(second);
        [trial.end().unwrap(), of_second]
    };
    println!();
    for outcome in both() {
        assert_lossless_now(outcome);
    }
    stop_the_daemon();
    for outcome in both() {
        assert_control_loses(first, |_| outcome);
    }
}

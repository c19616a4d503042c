//! The plugin, in a stand-in that can reload and asks for metrics.

use std::fs;
use std::process::Command;

use aegis_feed::bpf;
use aegis_feed::status::Health;
use aegis_rig::{
    Child, Collector, Daemon, Flood, Host, PLUGIN, is_anything_attached, resources, status_when,
    wait_for,
};
use nix::sys::signal::Signal;

use crate::common::*;

/// `prefix` is a command that runs another.
fn host_command(prefix: &[&str], config: &str) -> Command {
    command_of(
        prefix
            .iter()
            .chain(&["aegis-rig", "standin", "--plugin", config]),
    )
}

pub fn host(prefix: &[&str], config: &str) -> Collector {
    Collector::start(&mut host_command(prefix, config), "ready").unwrap()
}

fn maps_on_the_host() -> usize {
    std::iter::successors(bpf::next_map_id(0), |&id| bpf::next_map_id(id)).count()
}

#[test]
fn the_library_needs_only_libc_and_libgcc() {
    let list = Command::new("readelf")
        .args(["-d", PLUGIN])
        .output()
        .unwrap()
        .stdout;
    let list = String::from_utf8(list).unwrap();
    let needs = list
        .lines()
        .filter(|line| line.contains("NEEDED") && !line.contains("ld-linux"));
    let needs: Vec<_> = needs
        .map(|line| line.split(['[', ']']).nth(1).unwrap())
        .collect();
    assert_eq!(needs, ["libgcc_s.so.1", "libc.so.6"]);
}

#[test]
fn a_daemon_that_a_collector_started_leaves_with_the_last_collector() {
    let first = host(&[], "{}");
    assert!(is_anything_attached());
    let second = host(&[], "{}");
    drop(first);
    status_when("one feed", |status| status.feeds.len() == 1).unwrap();
    println!();
    assert_lossless_now(quick_flood(&second));
    assert_eq!(
        lines_with(&second.child, "aegis: "),
        ["aegis: this collector is protected"]
    );
    drop(second);
    wait_for_the_daemon_to_leave();
    assert!(pins().is_empty());
    assert_control_loses(&Collector::standin(&[]).unwrap(), quick_flood);
}

#[test]
fn collectors_that_start_together_share_one_daemon() {
    let spawn = |_| Child::spawn(&mut host_command(&[], r#"{"required": true}"#)).unwrap();
    let mut collectors = [0; 3].map(spawn);
    for collector in &mut collectors {
        collector.wait_for_output("ready").unwrap();
    }
    status_when("three feeds", |status| status.feeds.len() == 3).unwrap();
    drop(collectors);
    wait_for_the_daemon_to_leave();
}

#[test]
fn a_daemon_that_starts_or_restarts_later_gets_the_feed_and_each_change_is_an_event() {
    let mut collector = host(&[], r#"{"start_daemon": false}"#);
    assert_control_loses(&collector, quick_flood);
    for restorations in 1..=2 {
        let mut daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
        let feed = daemon.feed_when(&collector, Health::Healthy).unwrap();
        assert_eq!(
            feed.drops_before_feed,
            Some(collector.counts().unwrap().drops)
        );
        assert_lossless(&daemon, quick_flood(&collector));
        assert_eq!(
            lines_with(&collector.child, "aegis_protected").len(),
            restorations
        );
        daemon.child.signal(Signal::SIGKILL).unwrap();
        daemon.child.wait().unwrap();
        let losses = || lines_with(&collector.child, "aegis_unprotected").len();
        wait_for("the event", || {
            Ok((losses() == restorations + 1).then_some(()))
        })
        .unwrap();
    }
    assert_eq!(lines_with(&collector.child, "NOT protected").len(), 3);
    assert!(collector.child.is_running().unwrap());
    Daemon::start().unwrap().stop().unwrap();
}

#[test]
fn a_flood_and_a_stall_are_events_and_metrics() {
    let _daemon = Daemon::start().unwrap();
    let mut collector = host(&[], "{}");
    let tenant = Cgroup::new("tenant");
    fs::copy("/job/bin/aegis-rig", "/tmp/a\"\x1b[2J b=1").unwrap();
    let flood = Flood::endless(4)
        .start_from(tenant.command("/tmp/a\"\x1b[2J b=1"))
        .unwrap();
    let mut expect = |text: &str| collector.child.wait_for_output(text).unwrap();
    expect(r#"aegis_flood cgroup="/tenant" process="a\"\u{1b}[2J b\u{3d}1" pid="#);
    expect("metrics protected=1 flooded=1 floods=1 stalls=0");
    drop(flood);
    expect(r#"aegis_flood_end cgroup="/tenant""#);
    expect("metrics protected=1 flooded=0 floods=1 stalls=0");

    collector.child.signal(Signal::SIGSTOP).unwrap();
    Flood::of_processes(4, 2000)
        .start()
        .unwrap()
        .finish()
        .unwrap();
    collector.child.signal(Signal::SIGCONT).unwrap();
    for text in [
        "aegis_stall drops=",
        "aegis_protected drops=",
        "floods=2 stalls=1",
    ] {
        collector.child.wait_for_output(text).unwrap();
    }
    assert_eq!(lines_with(&collector.child, "aegis_unprotected"), [""; 0]);
}

#[test]
fn a_failure_is_one_line_unless_protection_is_required() {
    let read_only = "mount -o remount,bind,ro /sys/fs/bpf && exec \"$@\"";
    for (prefix, key, cause) in [
        (
            &["unshare", "--pid", "--fork", "--mount-proc"][..],
            "",
            "is in a container",
        ),
        (
            &["setpriv", "--bounding-set=-sys_admin"],
            "",
            "lacks CAP_SYS_ADMIN",
        ),
        (
            &["unshare", "--mount", "sh", "-c", read_only, "sh"],
            "",
            "enable --now aegis.socket",
        ),
        (
            &[],
            r#""program": "/no/aegis","#,
            "cannot start /no/aegis: No such file",
        ),
    ] {
        let collector = host(prefix, &format!(r#"{{{key} "required": false}}"#));
        std::thread::sleep(aegis_feed::Link::PERIOD * 3);
        let log = lines_with(&collector.child, "aegis: this collector");
        assert!(
            matches!(&log[..], [line] if line.contains(cause)),
            "{log:?}"
        );

        let refused = host_command(prefix, &format!(r#"{{{key} "required": true}}"#))
            .output()
            .unwrap();
        let complaint = String::from_utf8_lossy(&refused.stderr);
        assert!(!refused.status.success() && refused.stdout.is_empty());
        assert!(
            complaint.contains("protection is required") && complaint.contains(cause),
            "{complaint}"
        );
        assert!(!is_anything_attached());
    }
}

#[test]
fn where_standard_error_is_discarded_the_line_goes_to_the_system_log() {
    let log = std::os::unix::net::UnixDatagram::bind("/dev/log").unwrap();
    let _collector = host(
        &["sh", "-c", "exec \"$@\" 2>/dev/null", "sh"],
        r#"{"start_daemon": false}"#,
    );
    let mut line = [0; 512];
    log.set_nonblocking(true).unwrap();
    let length = log.recv(&mut line);
    fs::remove_file("/dev/log").unwrap();
    assert!(
        String::from_utf8_lossy(&line[..length.unwrap()])
            .contains("is NOT protected: Aegis is not running")
    );
}

#[test]
fn a_collector_with_another_driver_is_told_which_to_use() {
    let host = Host::load(r#"{"required": true}"#).unwrap();
    assert!(host.open().unwrap_err().to_string().contains("modern_ebpf"));
    host.close().unwrap();
}

#[test]
fn a_dry_run_and_a_replay_have_no_side_effects() {
    let traces = || {
        (
            resources(std::process::id()).unwrap(),
            fs::exists(aegis_feed::SOCKET_PATH).unwrap(),
        )
    };
    let before = traces();
    let host = Host::load(r#"{"required": true}"#).unwrap();
    assert_eq!(traces(), before);
    host.replay().unwrap();
    assert_eq!(
        (traces(), host.metrics().unwrap()["protected"]),
        (before, 0.0)
    );
    host.close().unwrap();
}

#[test]
fn fifty_reloads_leak_no_thread_descriptor_or_map() {
    let daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    let holdings_after = |reloads: &str| {
        let collector =
            Collector::standin(&["--plugin", r#"{"required": true}"#, "--reloads", reloads])
                .unwrap();
        daemon
            .status_when("one feed", |status| status.feeds.len() == 1)
            .unwrap();
        collector
    };
    // Maps are freed some time after their last use, so the least that is seen is what counts.
    let least = || {
        let samples = (0..40).map(|_| {
            std::thread::sleep(std::time::Duration::from_millis(50));
            (maps_on_the_host(), resources(daemon.child.pid()).unwrap())
        });
        samples.min().unwrap()
    };
    let once = holdings_after("1");
    let before = least();
    drop(once);

    let fifty = holdings_after("50");
    let mut holdings = lines_with(&fifty.child, "holds ");
    assert_eq!(holdings.len(), 50);
    holdings.dedup();
    assert!(
        matches!(&holdings[..], [only] if only.starts_with("holds [1, ")),
        "{holdings:?}"
    );
    wait_for("the maps to be freed", || {
        Ok((least() <= before).then_some(()))
    })
    .unwrap();
    assert_eq!(pins().len(), 1);
}

#[test]
fn a_daemon_that_a_collector_started_stays_through_its_reloads() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("aegis");
    let script = "#!/bin/sh\necho started >>$0.log\nexec /job/bin/aegis \"$@\"\n";
    fs::write(&program, script).unwrap();
    shell(&format!("chmod +x {}", program.display()));
    let plugin = format!(r#"--plugin={{"program": {program:?}}}"#);
    let collector = Collector::standin(&[&plugin, "--reloads=3"]).unwrap();
    let starts = fs::read_to_string(program.with_extension("log")).unwrap();
    assert_eq!(starts, "started\n");
    drop(collector);
    wait_for_the_daemon_to_leave();
}

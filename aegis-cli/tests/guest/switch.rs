//! The operator's switch, and what starts a daemon again.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use aegis_feed::status::Health;
use aegis_rig::{Collector, Daemon, Flood, is_anything_attached, status_when};
use nix::sys::signal::Signal;

use crate::common::*;

fn switch(position: &str) {
    let output = aegis(&[position]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn off_detaches_past_a_stuck_daemon_and_lasts_through_the_plugin_until_on() {
    let collector = Collector::standin(&[]).unwrap();
    let (mut daemon, flood) = (
        Daemon::beside(&collector).unwrap(),
        Flood::endless(16).start().unwrap(),
    );
    assert!(
        String::from_utf8_lossy(&as_nobody(aegis(&["off"])).output().unwrap().stderr)
            .contains("only root")
    );
    daemon.child.signal(Signal::SIGSTOP).unwrap();
    let off = aegis(&["off"]).output();
    let is_attached = is_anything_attached();
    daemon.child.signal(Signal::SIGCONT).unwrap();
    assert!(off.unwrap().status.success() && !is_attached);
    let status = daemon.status().unwrap();
    wait_until_no_hook_is_attached();
    assert_eq!(
        (status.off, status.ejections, status.feeds[0].health),
        (true, 0, Health::Detached)
    );
    daemon.child.signal(Signal::SIGTERM).unwrap();
    daemon.child.finish().unwrap();
    drop((flood, collector));

    let mut collector = crate::plugin::host(&[], "{}");
    collector
        .child
        .wait_for_output("NOT protected: Aegis is switched off")
        .unwrap();
    assert_control_loses(&collector, quick_flood);
    assert!(status_when("an answer", |_| true).unwrap().unprotected_s > 0.0);
    switch("on");
    collector.child.wait_for_output("aegis_protected").unwrap();
    assert_lossless_now(quick_flood(&collector));
    drop(collector);
    wait_for_the_daemon_to_leave();
}

#[test]
fn sysrq_s_is_the_same_switch() {
    let collector = Collector::standin(&[]).unwrap();
    let (daemon, flood) = (
        Daemon::beside(&collector).unwrap(),
        Flood::endless(16).start().unwrap(),
    );
    fs::write("/proc/sysrq-trigger", "S").unwrap();
    let off = daemon
        .status_when("the switch", |status| status.off)
        .unwrap();
    let later = daemon
        .status_when("any back-off to pass", |status| {
            status.uptime_s > off.uptime_s + 2.0
        })
        .unwrap();
    assert_eq!(
        (later.attached, later.detached_because.as_deref()),
        (false, Some("SysRq-S was pressed"))
    );
    assert_eq!(
        json_of(&aegis(&["doctor", "--json"]).output().unwrap())["warnings"][0]["check"],
        "off"
    );
    drop(flood);
    assert_control_loses(&collector, quick_flood);
    switch("on");
    assert_lossless(&daemon, quick_flood(&collector));
    daemon.stop().unwrap();
}

#[test]
fn a_daemon_that_crashes_is_started_again_by_the_plugin_and_counts_the_gap() {
    let mut collector = crate::plugin::host(&[], "{}");
    signal_the_daemon(Signal::SIGKILL);
    collector.child.wait_for_output("aegis_protected").unwrap();
    println!();
    let status = assert_lossless_now(quick_flood(&collector));
    assert!(status.restart_gap_s > Some(0.0), "{status:#?}");
    stop_the_daemon();
    assert_control_loses(&collector, quick_flood);
}

#[test]
fn after_an_upgrade_the_plugin_starts_the_new_program_and_the_gap_is_counted() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("aegis");
    let install = |release: &str| {
        let file = folder.path().join(release);
        let script = format!(
            "#!/bin/sh\n: > {}.ran\nexec /job/bin/aegis \"$@\"\n",
            file.display()
        );
        fs::write(&file, script).unwrap();
        fs::set_permissions(&file, PermissionsExt::from_mode(0o755)).unwrap();
        fs::rename(file, &program).unwrap();
    };
    install("old");
    let mut collector = crate::plugin::host(&[], &format!(r#"{{"program": {program:?}}}"#));
    install("new");
    signal_the_daemon(Signal::SIGTERM);
    collector.child.wait_for_output("aegis_protected").unwrap();
    assert!(folder.path().join("new.ran").exists());
    println!();
    let status = assert_lossless_now(quick_flood(&collector));
    assert!(status.restart_gap_s > Some(0.0), "{status:#?}");
    stop_the_daemon();
    assert_control_loses(&collector, quick_flood);
}

//! Beside another scheduler. Opt-in, since Debian does not package it: `AEGIS_TEST_LAVD` names its folder.

use std::process::Command;

use aegis_rig::{Child, Collector, Daemon, attached_scheduler, wait_for};

use crate::common::*;

#[test]
fn many_processes_lose_nothing_beside_scx_lavd_which_is_left_running() {
    // It reads the kernel's config as it loads.
    shell("mount -t tmpfs tmpfs /boot; ln -s /kernels/6.18/config /boot/config-$(uname -r)");
    let _lavd = Child::spawn(&mut Command::new("/job/lavd/scx_lavd")).unwrap();
    let name = wait_for("scx_lavd", || Ok(attached_scheduler())).unwrap();
    let collector = Collector::sinsp().unwrap();
    let control = many_processes(&collector);
    println!("\n    without Aegis: {control}");
    assert!(control.counts.drops > 0);

    let daemon = Daemon::beside(&collector).unwrap();
    let (outcome, status) = (many_processes(&collector), daemon.status().unwrap());
    println!("    with Aegis:    {outcome}");
    assert!(outcome.is_lossless() && status.protected && !status.attached);
    assert!(status.detached_because.unwrap().contains(&name));
    assert_eq!(attached_scheduler(), Some(name));
}

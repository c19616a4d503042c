//! The real eAudit. Opt-in, since Debian does not package it: `AEGIS_TEST_EAUDIT` names its folder.

use std::fs;
use std::process::Command;

use aegis_rig::{Child, Collector, Flood, Outcome, Trial};
use nix::sys::signal::Signal;

use crate::common::*;

const HOME: &str = "/job/eaudit";

fn capture(mut command: Command, file: &str) -> Collector {
    // BCC compiles against Debian 13's own headers: the guest's kernel has none.
    let headers = fs::read_dir("/lib/modules")
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    command
        .env("BCC_KERNEL_SOURCE", headers.join("build"))
        .env("EAUDIT_HOME", HOME);
    Collector::start(
        command.args(["-r", "1", "-m", "@", "-c", file]),
        "Logprinter:",
    )
    .unwrap()
}

fn launch() -> Collector {
    let collector = capture(command_of(["eaudit", "--with-aegis"]), "protected.cap");
    assert_eq!(
        lines_with(&collector.child, "eaudit: "),
        ["eaudit: Aegis is protecting this capture"]
    );
    collector
}

fn flood(collector: &Collector) -> Outcome {
    Trial::of(collector, &Flood::of_processes(64, 6000)).unwrap()
}

/// Presses Ctrl-C, and returns the bytes that eAudit says it lost.
fn interrupt(child: &mut Child) -> u64 {
    child.signal_group(Signal::SIGINT).unwrap();
    child.finish().unwrap();
    println!("    eAudit says: {}", lines_with(child, " lost)")[0]);
    lines_with(child, "@lost ")[0]["@lost ".len()..]
        .parse()
        .unwrap()
}

#[test]
fn sixty_four_processes_lose_no_byte_and_the_capture_is_whole() {
    let mut collector = launch();
    println!();
    assert_lossless_now(flood(&collector));
    assert_eq!(interrupt(&mut collector.child), 0);
    wait_for_the_daemon_to_leave();

    let written = fs::metadata("/tmp/protected.cap").unwrap().len();
    assert_eq!(
        lines_with(&collector.child, &format!("wrote {written}B")).len(),
        1
    );
    let print = "eaudit -I /tmp/protected.cap -P - | grep -ac canary-flood-";
    let printed = command_of(["sh", "-c", print])
        .env("EAUDIT_HOME", HOME)
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8_lossy(&printed.stdout),
        "64\n",
        "{printed:?}"
    );
    fs::remove_file("/tmp/protected.cap").unwrap();

    let mut ecapd = Command::new(format!("{HOME}/ecapd"));
    ecapd.current_dir(HOME);
    let mut control = capture(ecapd, "/tmp/control.cap");
    assert_control_loses(&control, flood);
    assert!(interrupt(&mut control.child) > 0);
}

#[test]
fn l10_eaudit_and_sinsp_example_both_lose_nothing() {
    let (eaudit, sinsp) = (launch(), crate::plugin_floods::sinsp(&[]));
    crate::eaudit::assert_both_protected(&eaudit, &sinsp, flood);
}

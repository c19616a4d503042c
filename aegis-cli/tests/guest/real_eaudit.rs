//! The real eAudit. Opt-in, since Debian does not package it: `AEGIS_TEST_EAUDIT` names its folder.

use std::fs;

use aegis_rig::{Child, Collector, EAUDIT_HOME, Flood, Outcome, Trial, status_when};
use nix::sys::signal::Signal;

use crate::common::*;

fn launch() -> Collector {
    let collector = Collector::eaudit("protected.cap").unwrap();
    println!(
        "\n    at its start: {:?}, {:?}",
        collector.counts().unwrap(),
        lines_with(&collector.child, "eaudit: ")
    );
    status_when("protection", |status| status.is_protecting()).unwrap();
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
fn sixty_four_processes_lose_no_byte_alone_or_beside_sinsp_example() {
    let mut collector = launch();
    println!();
    let status = assert_lossless_now(flood(&collector));
    assert_eq!(status.feeds[0].name, "eaudit");
    assert_eq!(interrupt(&mut collector.child), 0);
    wait_for_the_daemon_to_leave();

    let written = fs::metadata("/tmp/protected.cap").unwrap().len();
    assert_eq!(
        lines_with(&collector.child, &format!("wrote {written}B")).len(),
        1
    );
    let print =
        "eaudit -I /tmp/protected.cap -P - | grep -ao 'canary-flood-[0-9]*' | sort -u | wc -l";
    let printed = command_of(["sh", "-c", print])
        .env("EAUDIT_HOME", EAUDIT_HOME)
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8_lossy(&printed.stdout),
        "64\n",
        "{printed:?}"
    );
    fs::remove_file("/tmp/protected.cap").unwrap();

    // It takes minutes to start, so the control is also the eAudit beside `sinsp-example`.
    let (mut eaudit, sinsp) = (launch(), crate::plugin_floods::sinsp(&[]));
    crate::eaudit::assert_both_protected(&eaudit, &sinsp, flood);
    drop(sinsp);
    assert_control_loses(&eaudit, flood);
    assert!(interrupt(&mut eaudit.child) > 0);
}

//! The real eAudit. Opt-in, since Debian does not package it: `AEGIS_TEST_EAUDIT` names its folder.

use std::fs;
use std::process::Command;

use aegis_rig::{Child, Collector, Flood, Outcome, Trial, status_when};
use nix::sys::signal::Signal;

use crate::common::*;

const HOME: &str = "/job/eaudit";

fn launch() -> Collector {
    // BCC compiles against Debian 13's own headers: the guest's kernel has none.
    let link = "[ -e $(uname -r) ] || ln -s $(ls | head -n 1) $(uname -r)";
    assert!(
        command_of(["sh", "-c", link])
            .current_dir("/lib/modules")
            .status()
            .unwrap()
            .success()
    );
    let mut command = Command::new("eaudit");
    command.args(["--with-aegis", "-r", "1", "-m", "@", "-c", "protected.cap"]);
    let collector = Collector::start(command.env("EAUDIT_HOME", HOME), "Logprinter:").unwrap();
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
    assert_lossless_now(flood(&collector));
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
        .env("EAUDIT_HOME", HOME)
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8_lossy(&printed.stdout),
        "64\n",
        "{printed:?}"
    );
    fs::remove_file("/tmp/protected.cap").unwrap();

    // It takes minutes to start, so the control is also L10's eAudit.
    let (mut eaudit, sinsp) = (launch(), crate::plugin_floods::sinsp(&[]));
    crate::eaudit::assert_both_protected(&eaudit, &sinsp, flood);
    drop(sinsp);
    assert_control_loses(&eaudit, flood);
    assert!(interrupt(&mut eaudit.child) > 0);
}

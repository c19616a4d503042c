//! The daemon, started by systemd for its first client.

use std::fs;
use std::process::Command;

use aegis_feed::SOCKET_PATH;
use aegis_rig::{Child, is_anything_attached};
use nix::sys::signal::Signal;

use crate::common::*;
use crate::plugin::host;

/// Listens as the shipped socket unit does, and becomes the daemon when a client comes.
fn listen(flags: &[&str]) -> Child {
    let unit = include_str!("../../../packaging/systemd/aegis.socket");
    let path = unit
        .lines()
        .find_map(|line| line.strip_prefix("ListenSequentialPacket="));
    let mut command = Command::new("systemd-socket-activate");
    command.args(["--seqpacket", "--listen", path.unwrap(), "aegis", "run"]);
    let mut child = Child::spawn(command.args(flags)).unwrap();
    child.wait_for_output("Listening").unwrap();
    child
}

#[test]
fn systemd_accepts_the_shipped_units() {
    let folder = tempfile::tempdir().unwrap();
    let units = [
        (
            "aegis.socket",
            include_str!("../../../packaging/systemd/aegis.socket"),
        ),
        (
            "aegis.service",
            include_str!("../../../packaging/systemd/aegis.service"),
        ),
    ];
    for (name, text) in units {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let script =
        "mount --bind /job/bin /usr/local/bin && systemd-analyze --man=no verify ./aegis.*";
    let mut verify = command_of(["unshare", "--mount", "sh", "-c", script]);
    let verdict = verify.current_dir(&folder).output().unwrap();
    assert!(
        verdict.status.success() && verdict.stderr.is_empty(),
        "{verdict:?}"
    );
}

#[test]
fn a_least_privileged_collector_has_systemd_start_the_daemon() {
    let mut daemon = listen(&["--no-discover"]);
    let by_hand = aegis(&["run"]).output().unwrap();
    assert!(String::from_utf8_lossy(&by_hand.stderr).contains("systemctl start aegis"));
    assert!(!is_anything_attached());

    let capabilities = "--bounding-set=-all,+bpf,+perfmon,+sys_resource,+sys_ptrace";
    let collector = host(&["setpriv", capabilities], r#"{"required": true}"#);
    println!();
    assert_lossless_now(quick_flood(&collector));
    daemon.signal(Signal::SIGINT).unwrap();
    daemon.finish().unwrap();
    // The socket is systemd's to remove.
    fs::remove_file(SOCKET_PATH).unwrap();
    assert_control_loses(&collector, quick_flood);
}

#[test]
fn a_daemon_that_cannot_run_tells_the_client_that_woke_it_why() {
    fs::write("/tmp/mistake.toml", "queues = 9\n").unwrap();
    let mut daemon = listen(&["--config", "/tmp/mistake.toml"]);
    let collector = host(&[], "{}");
    let log = lines_with(&collector.child, "aegis: ");
    assert!(
        matches!(&log[..], [line] if line.contains("/tmp/mistake.toml:1: `queues`")),
        "{log:?}"
    );
    assert_eq!(daemon.wait().unwrap().code(), Some(1));
    fs::remove_file(SOCKET_PATH).unwrap();
}
